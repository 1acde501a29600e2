"""Comparisons of sampled units within their areas, which ignore the areas' sampling rates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpcore._types import Floats, Integers
from fpcore.solvers.latent.effects import indicators
from fpcore.solvers.latent.model import distinct

_ROUNDING = 1e-9
_COINCIDENCE = 0.01  # the largest probability at which equal weights count as a design's own


def area_means(values: Floats, areas: Integers) -> Floats:
    """Return the mean of each area's rows. Every area must have a row."""
    sizes = np.bincount(areas)
    totals = indicators(areas, len(sizes)).T @ values
    return np.asarray((totals.T / sizes).T)


def centred(values: Floats, areas: Integers) -> Floats:
    """Return each row less the mean of its area."""
    return np.asarray(values - area_means(values, areas)[areas])


@dataclass(frozen=True, eq=False)
class Contrasts:
    """A design's columns, centred within areas, for least squares with an intercept per area.

    `root @ root.T` is a generalised inverse of the centred columns' cross-product, and `rank` is
    its rank. A column that is constant within every area is `absorbed`, and its slope is 0.
    """

    columns: Floats
    root: Floats
    rank: int
    absorbed: NDArray[np.bool_]

    @classmethod
    def of(cls, design: Floats, areas: Integers, used: Floats) -> "Contrasts":
        """Return the contrasts, in which each row's cross-product counts `used` times."""
        overall = design - design.mean(axis=0)
        columns = centred(overall, areas)
        lengths = np.sqrt(used @ columns**2)
        absorbed = lengths <= _ROUNDING * np.sqrt(used @ overall**2)
        scales = np.divide(1, lengths, np.zeros(len(lengths)), where=~absorbed)
        standard = columns * scales
        eigenvalues, axes = np.linalg.eigh(standard.T @ (used[:, np.newaxis] * standard))
        kept = eigenvalues > _ROUNDING
        root = (axes[:, kept] / np.sqrt(eigenvalues[kept])) @ axes[:, kept].T
        return cls(columns, scales[:, np.newaxis] * root, int(kept.sum()), absorbed)

    def slopes(self, weighted_response: Floats) -> Floats:
        """Return the least squares slopes of a response, already multiplied by `used`."""
        return np.asarray(self.root @ (self.root.T @ (self.columns.T @ weighted_response)))


def equal_probability_areas(
    weights: Floats, response: Floats, areas: Integers
) -> NDArray[np.bool_]:
    """Return whether each area's units were evidently sampled with equal probabilities.

    Such an area has one weight and several responses, and too many units for that to be a
    coincidence among the weights that the other areas have.
    """
    sizes = np.bincount(areas)
    first, member = distinct([areas, np.log(weights).round(9)])
    has_one_weight = np.bincount(areas[first]) == 1
    has_one_response = np.bincount(areas[distinct([areas, response])[0]]) == 1
    # Among the areas with several weights, this finds the share of pairs whose weights are equal.
    ties = np.bincount(member)[~has_one_weight[areas[first]]]
    others = sizes[~has_one_weight]
    tie_probability = (ties @ (ties - 1)) / max(others @ (others - 1), 1)
    is_no_coincidence = tie_probability ** (sizes - 1) < _COINCIDENCE
    return np.asarray(has_one_weight & ~has_one_response & is_no_coincidence)
