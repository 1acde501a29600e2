"""The dense fit beside a Cholesky factorisation, and block kriging beside NumPy's sums."""

from functools import partial

import numpy as np
from scipy.linalg import lapack

import fpcore as fp

from ..workloads import COVARIANCE, model, points, population, shared
from .kernels import best_chunk, chunked_sum
from .timing import HEADER, Rows, cost, memory, race


def compare_reml() -> Rows:
    yield HEADER
    matrix = fp.kernels.covariance_matrix(COVARIANCE, points(1000))
    copies = [matrix.T.copy("F") for _ in range(5)]

    def factor_five() -> None:
        for copy in copies:
            lapack.dpotrf(copy, lower=1, overwrite_a=1, clean=0)

    canopy = shared("bcef_canopy.csv.gz").sample(1000, random_state=0)
    fits = {
        "simulated": partial(model().fit, population(1000, 1000)),
        "canopy": partial(fp.Kriging("height ~ cover", ("x", "y")).fit, canopy),
    }
    for name, fit in fits.items():
        rounds = []
        for _ in range(7):
            for copy in copies:
                copy[:] = matrix
            rounds.append(race(fit, factor_five, rounds=1))
        ours, five = np.min(rounds, axis=0)
        yield cost(f"REML, n = 1,000, {name}", ours, "one Cholesky factorisation", five / 5)


def _mean(fit: fp.KrigingFit, by: str | None = None) -> fp.Estimate:
    return fit.population().mean(by=by)


def _whole_job(units: int) -> None:
    _mean(model().fit(population(units, 1000)))


def compare() -> Rows:
    yield HEADER
    fits = [model().fit(population(units, 1000)) for units in (10**5, 10**6, 10**7)]
    where = points(10**6)
    sums = partial(chunked_sum, where, np.ones(10**6), where[:1000], best_chunk(where[:1000]))
    # The smallest is repeated: alone, it could fit within one quiet spell and seem too quick.
    means = [lambda: [_mean(fits[0]) for _ in range(10)], *(partial(_mean, f) for f in fits[1:])]
    domains = [partial(_mean, fits[1], by) for by in ("compact", "scattered")]
    small, one, large, compact, scattered, theirs = race(*means, *domains, sums, rounds=2)
    work = "Mean and standard error, N = 1,000,000"
    yield cost(work, one, "NumPy's n × N sums alone", theirs)
    yield cost(work, one, "N = 100,000", small / 10)
    yield cost("N = 10,000,000", large, "N = 1,000,000", one)
    yield cost("1,000 compact domains", compact, "one domain", one)
    yield cost("1,000 scattered domains", scattered, "one domain", one)
    yield memory("Peak memory of the process, N = 1,000,000", _whole_job, 10**6)
