"""Quantiles of the distribution function that a weighted sample estimates."""

import numpy as np

from fpcore._types import Floats
from fpcore.design.base import Members

_ROUNDING = 1e-12  # A step that falls short of a share by this much still reaches it.


class WeightedQuantiles:
    """The inverse of each domain's weighted distribution function."""

    def __init__(self, values: Floats, weights: Floats, members: Members) -> None:
        order = np.lexsort((values, members.domains))
        domain_ends = np.cumsum(members.counts())
        self._steps = []
        for rows in np.split(order, domain_ends[:-1]):
            cumulative = np.cumsum(weights[rows])
            # Calibrated weights can be negative, and a distribution function must not fall.
            cdf = np.maximum.accumulate(cumulative / cumulative[-1])
            self._steps.append((values[rows], cdf))

    def __call__(self, shares: Floats) -> Floats:
        """Return the least value at which the distribution function reaches each share.

        The shares and the result both have the shape (domains, k).
        """
        quantiles = []
        for (values, cdf), domain_shares in zip(self._steps, shares, strict=True):
            positions = np.searchsorted(cdf[:-1], domain_shares - _ROUNDING)
            quantiles.append(values[positions])
        return np.array(quantiles)
