"""Intervals for proportions and quantiles."""

import numpy as np
from scipy import special

from fpcore._types import Floats, Integers
from fpcore.design.base import Members


def student(freedom: Integers, level: float) -> Floats:
    return np.asarray(special.stdtrit(freedom, 0.5 + level / 2), dtype=float)[:, None]


def korn_graubard(
    shares: Floats,
    variances: Floats,
    kish: Floats,
    freedom: Integers,
    counts: Integers,
    level: float,
) -> tuple[Floats, Floats]:
    """Clopper-Pearson limits at the effective sample size (Korn and Graubard 1998).

    A share of 0 or 1 has no variance to give that size, so Kish's stands in.
    """
    p = np.clip(shares, 0, 1)
    known = (variances > 1e-24) & (p > 1e-12) & (p < 1 - 1e-12) & np.isfinite(variances)
    sizes = np.where(known, p * (1 - p) / np.where(known, variances, 1), kish[:, None])
    sizes *= np.minimum(student(np.maximum(counts - 1, 1), level) / student(freedom, level), 1) ** 2
    hits, misses, tail = sizes * p, sizes * (1 - p), (1 - level) / 2
    lower = special.betaincinv(np.maximum(hits, 1e-300), misses + 1, tail)
    upper = 1 - special.betaincinv(np.maximum(misses, 1e-300), hits + 1, tail)
    return np.minimum(lower, p), np.maximum(upper, p)


class Quantiles:
    """The least value at which a domain's weighted distribution function reaches a share."""

    def __init__(self, values: Floats, weights: Floats, members: Members) -> None:
        order = np.lexsort((values, members.domains))
        self._steps = []
        for rows in np.split(order, np.cumsum(np.bincount(members.domains))[:-1]):
            mass = np.cumsum(weights[rows])
            self._steps.append((values[rows], np.maximum.accumulate(mass / mass[-1])))

    def __call__(self, shares: Floats) -> Floats:
        """(domains, k) from the same."""
        return np.array(
            [
                values[np.searchsorted(heights[:-1], wanted - 1e-12)]
                for (values, heights), wanted in zip(self._steps, shares, strict=True)
            ]
        )
