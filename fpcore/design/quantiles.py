"""Intervals for proportions and quantiles."""

import numpy as np

from fpcore._types import Floats
from fpcore.design.base import Members


class WeightedQuantiles:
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
