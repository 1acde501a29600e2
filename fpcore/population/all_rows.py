"""Making an answer from a subsample of the unobserved rows exact, by sums over all of them."""

from typing import Protocol

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.estimate import Results
from fpcore.population.cdf import GroupedMixture
from fpcore.population.quantities import Quantity

_KNOTS = 129


class AllRows(Protocol):
    """The sums over a streamed population, of which a subsample is in memory."""

    def value(self, quantity: Quantity) -> Floats:
        """Return the model's estimate of a quantity in each domain."""

    def unobserved_masses(self, at: Floats) -> Floats:
        """Return the expected mass of unobserved units up to thresholds of shape (domains, k)."""


class MissedMass:
    """The mass up to each threshold in all rows, minus that in the subsample.

    It is small and smooth, so one pass finds it at some knots, and lines join those. The knots are
    the `thresholds` that will be asked for, and quantiles of the observed `response`.
    """

    def __init__(
        self, all_rows: AllRows, subsample: GroupedMixture, response: Floats, thresholds: Floats
    ) -> None:
        reach = subsample.reach()
        quantiles = np.quantile(response, np.linspace(0, 1, _KNOTS))
        beyond = np.ptp(response) * 2.0 ** np.arange(-6, 3)
        knots = [quantiles, quantiles[0] - beyond, quantiles[-1] + beyond, [-reach, reach]]
        self._knots = np.unique(np.concatenate([*knots, thresholds[np.isfinite(thresholds)]]))
        at = np.tile(self._knots, (len(subsample.offsets) - 1, 1))
        self._values = all_rows.unobserved_masses(at) - subsample.mixture(at)

    def __call__(self, at: Floats, domains: Integers) -> Floats:
        """Return the missed mass at thresholds in these domains. The two arrays broadcast."""
        knots = self._knots
        positions = np.interp(at, knots, np.arange(len(knots)))
        left = np.minimum(positions.astype(np.intp), max(len(knots) - 2, 0))
        right = np.minimum(left + 1, len(knots) - 1)
        rise = self._values[domains, right] - self._values[domains, left]
        return np.asarray(self._values[domains, left] + (positions - left) * rise)


def moved_to(from_all_rows: Floats, rough: Results, limits: tuple[float, float]) -> Results:
    """Return the estimates from all rows, with the subsample's errors and intervals around them."""
    estimates = from_all_rows.reshape(rough.estimate.shape)
    moved = rough.shifted(estimates - rough.estimate).clipped(*limits)
    return moved._replace(estimate=estimates)
