"""Time a dense fit beside a Cholesky factorisation, and block kriging as it grows."""

from functools import partial

import numpy as np
from scipy.linalg import lapack

import fpcore as fp

from ..workloads import COORDS, COVARIANCE, model, points, population, read_shared
from .kernels import best_chunk, chunked_sum
from .timing import HEADER, Job, Rows, best_times, cost_row

NUMPY_SUMS = "NumPy's n × N sums alone"


def compare_reml() -> Rows:
    """Time a REML fit to 1,000 observations, in Cholesky factorisations of that size."""
    yield HEADER
    matrix = fp.kernels.covariance_matrix(COVARIANCE, points(1000))
    # One factorisation is too quick to time well, so five are timed together.
    copies = [matrix.T.copy("F") for _ in range(5)]

    def factor_copies() -> None:
        for copy in copies:
            lapack.dpotrf(copy, lower=1, overwrite_a=1, clean=0)

    canopy = read_shared("bcef_canopy.csv.gz").sample(1000, random_state=0)
    fits = {
        "simulated": partial(model().fit, population(units=1000, observed=1000)),
        "canopy": partial(fp.Kriging("height ~ cover", COORDS).fit, canopy),
    }
    for name, fit in fits.items():
        rounds = []
        for _ in range(7):
            # LAPACK overwrites the copies, so they are restored outside the timing.
            for copy in copies:
                copy[:] = matrix
            rounds.append(best_times(fit, factor_copies, rounds=1))
        fit_seconds, copies_seconds = np.min(rounds, axis=0)
        cholesky_seconds = copies_seconds / len(copies)
        work = f"REML, n = 1,000, {name}"
        yield cost_row(work, fit_seconds, "one Cholesky factorisation", cholesky_seconds)


def numpy_sums(units: int, observed: int) -> Job:
    """Return a job in which NumPy sums each observation's covariances with all the units.

    Exact block kriging needs these n × N terms for its estimate alone, before any standard error.
    """
    locations = points(units)
    sampled = locations[:observed]
    return partial(chunked_sum, locations, np.ones(units), sampled, best_chunk(sampled))


def _mean(fit: fp.KrigingFit, by: str | None = None) -> fp.Estimate:
    """Estimate the mean from a new population object, so that nothing cached is reused."""
    return fit.population().mean(by=by)


def compare() -> Rows:
    """Time a kriged mean from n = 1,000 as N and the domains grow."""
    yield HEADER
    small_fit = model().fit(population(units=10**5, observed=1000))
    medium_fit = model().fit(population(units=10**6, observed=1000))
    large_fit = model().fit(population(units=10**7, observed=1000))

    def ten_small_means() -> None:
        # A single one could fit within a quiet spell of the machine, and seem too quick.
        for _ in range(10):
            _mean(small_fit)

    ten_small, medium, large, compact, scattered = best_times(
        ten_small_means,
        partial(_mean, medium_fit),
        partial(_mean, large_fit),
        partial(_mean, medium_fit, by="compact"),
        partial(_mean, medium_fit, by="scattered"),
        rounds=2,
    )
    work = "Mean and standard error, N = 1,000,000"
    yield cost_row(work, medium, "N = 100,000", ten_small / 10)
    yield cost_row("N = 10,000,000", large, "N = 1,000,000", medium)
    yield cost_row("1,000 compact domains", compact, "one domain", medium)
    yield cost_row("1,000 scattered domains", scattered, "one domain", medium)
