"""Posterior means, standard deviations and central intervals. Draws run along the first axis."""

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from fpcore._types import Floats, Integers
from fpcore.estimate import Results

_ENTRIES_PER_BATCH = 2**20


def of_draws(draws: Floats, level: float) -> Results:
    lower, upper = np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=0, method="weibull")
    return Results(*moments(draws, np.zeros(1)), lower, upper)


def moments(means: Floats, sds: Floats) -> tuple[Floats, Floats]:
    """The mean and sd of an equal mixture of laws. Equal means give exactly their value."""
    mean = means[0] + (means - means[0]).mean(axis=0)
    return mean, np.sqrt(np.mean((means - mean) ** 2, axis=0) + np.mean(sds**2, axis=0))


def of_normals(means: Floats, sds: Floats, level: float) -> Results:
    """For each column of (laws, k), as an equal mixture of normal laws."""
    step = max(_ENTRIES_PER_BATCH // len(means), 1)
    parts = np.empty((4, means.shape[1]))
    for start in range(0, means.shape[1], step):
        columns = slice(start, start + step)
        parts[:, columns] = _of_normals(means[:, columns], sds[:, columns], level)
    return Results(*parts)


def _of_normals(means: Floats, sds: Floats, level: float) -> Results:
    mean, sd = moments(means, sds)
    units = np.where(sd > 0, sd, 1.0)
    centres, spreads = ((means - mean) / units).T, np.maximum(sds / units, 1e-9).T

    def excess(x: Floats, columns: Integers, share: Floats) -> Floats:
        scores = (x[..., np.newaxis] - centres[columns]) / spreads[columns]
        return np.asarray(special.ndtr(scores).mean(axis=-1) - share)

    limits = []
    for share in (0.5 - level / 2, 0.5 + level / 2):
        each = centres + special.ndtri(share) * spreads
        bracket = each.min(axis=1) - 1e-6, each.max(axis=1) + 1e-6
        arguments = np.arange(len(mean)), np.full(len(mean), share)
        root = elementwise.find_root(excess, bracket, args=arguments, tolerances={"xatol": 1e-7})
        limits.append(mean + sd * root.x)
    return Results(mean, sd, *limits)


def slices(values: Floats, count: int) -> Floats:
    """The means of `count` equal slices of the sorted values: few numbers with the right mean."""
    edges = np.arange(count + 1) * len(values) // count
    sums = np.add.reduceat(np.sort(values, axis=0), edges[:-1], axis=0)
    return np.asarray((sums.T / np.diff(edges)).T)
