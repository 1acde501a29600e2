"""Posterior means, standard deviations and central intervals. Draws run along the first axis."""

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from fpcore._types import Floats, Integers
from fpcore.estimate import Results

_ENTRIES_PER_BATCH = 2**20


def of_draws(draws: Floats, level: float) -> Results:
    """Return the mean, the standard deviation and the central interval of posterior draws."""
    mean, sd = moments(draws, np.zeros(1))
    lower, upper = np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=0, method="weibull")
    return Results(mean, sd, lower, upper)


def moments(means: Floats, sds: Floats) -> tuple[Floats, Floats]:
    """Return the mean and sd of an equally weighted mixture, from those of its components."""
    # Averaging the differences from the first makes equal means give exactly their value.
    mean = means[0] + (means - means[0]).mean(axis=0)
    between = np.mean((means - mean) ** 2, axis=0)
    within = np.mean(sds**2, axis=0)
    return mean, np.sqrt(between + within)


def of_normals(means: Floats, sds: Floats, level: float) -> Results:
    """Summarise k equally weighted mixtures of normals, given as arrays (components, k)."""
    components, k = means.shape
    batch_size = max(_ENTRIES_PER_BATCH // components, 1)
    results = Results(np.empty(k), np.empty(k), np.empty(k), np.empty(k))
    for start in range(0, k, batch_size):
        columns = slice(start, start + batch_size)
        batch = _summarize_mixtures(means[:, columns], sds[:, columns], level)
        for whole, part in zip(results, batch, strict=True):
            whole[columns] = part
    return results


def _summarize_mixtures(means: Floats, sds: Floats, level: float) -> Results:
    """Summarise one batch of normal mixtures, finding the limits as roots of their CDFs."""
    mean, sd = moments(means, sds)
    # Each mixture is standardised, so that one tolerance serves them all.
    scales = np.where(sd > 0, sd, 1.0)
    centres = ((means - mean) / scales).T
    spreads = np.maximum(sds / scales, 1e-9).T

    def cdf_excess(x: Floats, columns: Integers, share: Floats) -> Floats:
        scores = (x[..., np.newaxis] - centres[columns]) / spreads[columns]
        return np.asarray(special.ndtr(scores).mean(axis=-1) - share)

    def quantile(share: float) -> Floats:
        # A mixture's quantile lies among those of its components.
        of_components = centres + special.ndtri(share) * spreads
        bracket = of_components.min(axis=1) - 1e-6, of_components.max(axis=1) + 1e-6
        root = elementwise.find_root(
            cdf_excess,
            bracket,
            args=(np.arange(len(mean)), np.full(len(mean), share)),
            tolerances={"xatol": 1e-7},
        )
        return np.asarray(mean + sd * root.x)

    return Results(mean, sd, quantile(0.5 - level / 2), quantile(0.5 + level / 2))


def slices(values: Floats, count: int) -> Floats:
    """Return the means of `count` equal slices of the sorted values.

    These few numbers stand for the whole distribution, and keep its mean.
    """
    edges = np.arange(count + 1) * len(values) // count
    sums = np.add.reduceat(np.sort(values, axis=0), edges[:-1], axis=0)
    return np.asarray((sums.T / np.diff(edges)).T)
