"""Expectations of functions of the response, as weighted sums of its distribution function.

A mixture of normal laws has a smooth F. So ∫ h dF needs F only at a few nodes, with weights that
integrate h against the spline through them. h itself may jump.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import Protocol

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.sparse.linalg import spsolve

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.kernels.cdf import Mixture, moments_pay
from fpcore.kernels.groups import group_totals

Function = Callable[[Floats], Floats]

_DEGREE = 5
_NODES_PER_SD = 4
_MOST_NODES = 2**13
_FINE_STEPS = 2**16


class Sums(Protocol):
    def __call__(self, mean: Floats, sd: Floats, mass: Floats, offsets: Integers) -> Floats:
        """Σ mass × E h(mean + sd e) in each group of rows, with a column for each h."""


class Indicator(Protocol):
    """One or more functions h, of the response on the model's scale."""

    def values(self, y: Floats) -> Floats:
        """(units, functions)"""

    def prepare(self, low: float, high: float, sd: float) -> tuple[Sums, Sums]:
        """For h and h², under laws within those limits and about that wide or wider."""


@dataclass(frozen=True, eq=False)
class IsBelow:
    at: Floats

    def values(self, y: Floats) -> Floats:
        return 1.0 * np.less_equal.outer(y, self.at)

    def prepare(self, low: float, high: float, sd: float) -> tuple[Sums, Sums]:
        return self._sums, self._sums

    def _sums(self, mean: Floats, sd: Floats, mass: Floats, offsets: Integers) -> Floats:
        return _masses(mean, sd, mass, offsets, self.at, True)


@dataclass(frozen=True, eq=False)
class LognormalMean:
    """exp(y) − shift, whose expectation has a closed form."""

    shift: float

    def values(self, y: Floats) -> Floats:
        return np.exp(y)[:, np.newaxis] - self.shift

    def prepare(self, low: float, high: float, sd: float) -> tuple[Sums, Sums]:
        def first(mean: Floats, sd: Floats, mass: Floats, offsets: Integers) -> Floats:
            return group_totals(mass[:, np.newaxis] * self.values(mean + sd**2 / 2), offsets)

        def second(mean: Floats, sd: Floats, mass: Floats, offsets: Integers) -> Floats:
            variances = (np.exp(2 * mean + sd**2) * np.expm1(sd**2))[:, np.newaxis]
            squares = variances + self.values(mean + sd**2 / 2) ** 2
            return group_totals(mass[:, np.newaxis] * squares, offsets)

        return first, second


@dataclass(frozen=True, eq=False)
class AnyFunction:
    function: Function
    is_bounded: bool = False  # so that it bears the error of the moment method in the tails

    def values(self, y: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self.function(y)
        if not np.isfinite(values).all():
            raise InputError(
                "The function is not finite at every value that the model allows, which may "
                "include negative ones. Define it there too."
            )
        return values[:, np.newaxis]

    def prepare(self, low: float, high: float, sd: float) -> tuple[Sums, Sums]:
        count = min(ceil(_NODES_PER_SD * (high - low) / sd), _MOST_NODES) + _DEGREE + 1
        nodes, edges = (
            np.linspace(low, high, count),
            np.linspace(low, high, max(_FINE_STEPS, 64 * count)),
        )
        knots = make_interp_spline(nodes, nodes, _DEGREE).t
        at_nodes, at_edges = (BSpline.design_matrix(x, knots, _DEGREE) for x in (nodes, edges))
        h, steps = self.values((edges[1:] + edges[:-1]) / 2), (at_edges[1:] - at_edges[:-1]).T

        def sums_of(values: Floats) -> Sums:
            weights = spsolve(at_nodes.T.tocsc(), steps @ values[:, 0])[:, np.newaxis]
            return lambda mean, sd, mass, offsets: (
                _masses(mean, sd, mass, offsets, nodes, self.is_bounded) @ weights
            )

        return sums_of(h), sums_of(h**2)


def unit_variances(first: Sums, second: Sums, centres: Floats, spread: float, sd: float) -> Floats:
    """E Var(h | η) of units with this sd, for η ~ N(centre, spread²). It is smooth in that."""
    grid = np.linspace(centres.min(), centres.max() + 1e-9 * sd, 257)
    z, weights = np.polynomial.hermite_e.hermegauss(9)
    mean = np.add.outer(grid, spread * z).ravel()
    distributions = mean, np.full(len(mean), sd), np.ones(len(mean)), np.arange(len(mean) + 1)
    variances = np.maximum(second(*distributions) - first(*distributions) ** 2, 0).reshape(
        len(grid), len(z), -1
    )
    table = np.einsum("gzk,z->kg", variances, weights / weights.sum())
    return np.column_stack([np.interp(centres, grid, row) for row in table])


def _masses(
    mean: Floats, sd: Floats, mass: Floats, offsets: Integers, at: Floats, roughly: bool
) -> Floats:
    """Masses may have either sign."""
    groups, out = len(offsets) - 1, np.zeros((len(offsets) - 1, len(at)))
    moments = roughly and moments_pay(len(mean), groups, len(at))
    for sign in (1, -1):
        if (part := np.maximum(sign * mass, 0)).any():
            out += sign * Mixture(mean, sd, part, offsets, None, moments)(
                np.broadcast_to(at, out.shape)
            )
    return out
