"""Time a simulation study beside plain SciPy, and compare the precision of two variants of GRTS."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

import fpcore as fp
from fpcore.kernels.selection import addresses

from ..workloads import read_shared
from .timing import HEADER, Rows, best_times, speedup_row

COORDS = ["x", "y"]


def reml_in_scipy(distances: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the REML estimates of the range and of the nugget over the partial sill.

    The mean is constant and the covariance exponential. `distances` has shape (n, n).
    """
    n = len(y)
    columns = np.column_stack([np.ones(n), y])

    def deviance(log_parameters: np.ndarray) -> float:
        """Return -2 times the restricted log-likelihood, with the partial sill profiled out."""
        covariance_range, nugget_ratio = np.exp(log_parameters)
        covariance = np.exp(-distances / covariance_range) + nugget_ratio * np.eye(n)
        factor = linalg.cholesky(covariance, lower=True)
        whitened = linalg.solve_triangular(factor, columns, lower=True)
        products = whitened.T @ whitened
        log_determinant = 2 * np.log(factor.diagonal()).sum()
        residual_squares = products[1, 1] - products[0, 1] ** 2 / products[0, 0]
        return log_determinant + np.log(products[0, 0]) + (n - 1) * np.log(residual_squares)

    # The one start has a range of an eighth of the sample's extent, and a nugget ratio of 1.
    start = np.array([np.log(distances.max() / 8), 0])
    bounds = optimize.Bounds(start - 8, start + 8)
    optimum = optimize.minimize(deviance, start, method="L-BFGS-B", bounds=bounds, tol=1e-5)
    covariance_range, nugget_ratio = np.exp(optimum.x)
    return covariance_range, nugget_ratio


def kriged_in_scipy(distances: np.ndarray, rows: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the block kriging estimate of the population mean, and its standard error.

    `distances` has shape (N, N), and `y` holds the responses of the sampled `rows`.
    """
    n = len(y)
    sampled = np.ix_(rows, rows)
    covariance_range, nugget_ratio = reml_in_scipy(distances[sampled], y)
    # V is the covariance matrix of all N units, over the partial sill.
    v = np.exp(distances / -covariance_range)
    v.flat[:: len(v) + 1] += nugget_ratio

    # The columns are 1, y, and c, which is each observation's covariance with the population mean.
    columns = np.column_stack([np.ones(n), y, v[rows].mean(axis=1)])
    products = columns.T @ linalg.solve(v[sampled], columns, assume_a="pos")
    one_one, one_y, one_c = products[0]
    y_y, y_c = products[1, 1:]
    c_c = products[2, 2]

    intercept = one_y / one_one
    partial_sill = (y_y - intercept * one_y) / (n - 1)
    weight_on_intercept = 1 - one_c
    estimate = y_c + weight_on_intercept * intercept
    variance = partial_sill * (v.mean() - c_c + weight_on_intercept**2 / one_one)
    return estimate, np.sqrt(variance)


def compare() -> Rows:
    """Time a trial of the lakes study beside its two krigings in SciPy, and on two workers."""
    yield HEADER
    n = 100
    trials = 2000
    scipy_trials = 100
    lakes = read_shared("nla2012_lakes.csv").dropna(subset="zmmi")
    distances = cdist(lakes[COORDS], lakes[COORDS])
    y = lakes.zmmi.to_numpy()
    rng = np.random.default_rng(0)

    def in_scipy() -> None:
        # A trial kriges two samples. Matrices this small are quickest on one thread.
        with fp.threads(1):
            for _ in range(2 * scipy_trials):
                rows = rng.choice(len(y), n, replace=False)
                kriged_in_scipy(distances, rows, y[rows])

    study = partial(fp.simulate.compare, lakes, "zmmi", COORDS, n=n, trials=trials, rng=1)
    one_worker, two_workers, scipy_seconds = best_times(
        partial(study, workers=1), partial(study, workers=2), in_scipy, rounds=3
    )
    yield speedup_row(
        "One lakes trial, n = 100",
        one_worker / trials,
        "its two krigings in SciPy",
        scipy_seconds / scipy_trials,
    )
    yield speedup_row("2,000 trials, two workers", two_workers, "one worker", one_worker)


def grts_variants(trials: int = 20_000) -> Rows:
    """Compare the RMSE of the lakes' mean under two variants of GRTS with that of Dumelle et al.

    fpcore's variant samples systematically along the GRTS order. The other, which spreads a sample
    less evenly, applies the pivotal method to an order that stops at coarse cells.
    """
    yield "Variable", "n", "Systematic", "Pivotal, in coarse cells", "The paper"
    paper = read_shared("dumelle_lakes_results.csv")
    rng = np.random.default_rng(0)
    for _, scenario in paper[paper.approach == "GRTS-DB"].iterrows():
        n = scenario.n
        lakes = read_shared("nla2012_lakes.csv").dropna(subset=scenario.response)
        locations = lakes[COORDS]
        # The response is centred, so that a sample's mean is its error.
        y = (lakes[scenario.response] - lakes[scenario.response].mean()).to_numpy()

        orders = _coarse_orders(locations, n, trials, rng)
        pivotal_errors = _pivotal_totals(y[orders], n, rng) / n
        draw = partial(fp.sampling.grts, locations, n, coords=COORDS, rng=rng)
        systematic_errors = [y[draw().rows].mean() for _ in range(trials)]

        systematic = np.sqrt(np.mean(np.square(systematic_errors)))
        pivotal = np.sqrt(np.mean(np.square(pivotal_errors)))
        yield (
            scenario.response,
            str(n),
            f"{systematic:.3f}",
            f"{pivotal:.3f}",
            f"{scenario.rmse:.3f}",
        )


def _coarse_orders(
    locations: pd.DataFrame, n: int, trials: int, rng: np.random.Generator
) -> np.ndarray:
    """Return random GRTS orders of the units, of shape (trials, units).

    Cells are divided only until none expects more than one of the n sampled units. Within a cell,
    the order is random.
    """
    size = len(locations)
    extent = np.ptp(locations, axis=0).max() + 1
    in_unit_square = (locations - locations.min()).to_numpy() / extent
    for depth in range(1, 20):
        cells = (in_unit_square * 2**depth).astype(np.int64)
        _, cell_sizes = np.unique(cells, axis=0, return_counts=True)
        if cell_sizes.max() * n <= size:
            break
    return np.array(
        [np.argsort(addresses(cells, depth, seed) + rng.random(size)) for seed in range(trials)]
    )


def _pivotal_totals(values: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Return the sum of a sample of n from each row of `values`, of shape (trials, units).

    This is the ordered pivotal method with equal inclusion probabilities. One undecided unit meets
    the next in the row. If their probabilities add up to 1 or more, the winner is selected and the
    loser carries on with the excess. Otherwise the winner carries on with the sum.
    """
    trials, size = values.shape
    probability = n / size
    totals = np.zeros(trials)
    undecided = values[:, 0]
    carried = probability
    for challenger in values.T[1:]:
        carried += probability
        uniform = rng.random(trials)
        # The margin keeps rounding from losing the last selection.
        if carried >= 1 - 1e-9:
            undecided_wins = uniform < (1 - probability) / (2 - carried)
            totals += np.where(undecided_wins, undecided, challenger)
            undecided = np.where(undecided_wins, challenger, undecided)
            carried -= 1
        else:
            undecided_wins = uniform < 1 - probability / carried
            undecided = np.where(undecided_wins, undecided, challenger)
    return totals
