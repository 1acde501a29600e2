"""Expectations of functions h of a normal response, summed over groups of units.

A mixture of normal distributions has a smooth distribution function F. So ∫ h dF needs F only at a
few nodes, with weights that integrate h against the spline through them. h itself may jump.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import NamedTuple, Protocol

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.sparse.linalg import spsolve

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.kernels.cdf import Mixture, moments_pay
from fpcore.kernels.groups import group_totals

Function = Callable[[Floats], Floats]

_DEGREE = 5  # of the spline through F
_NODES_PER_SD = 4
_MOST_NODES = 2**13
# h is integrated against the spline in this many steps, or more, which place its jumps finely.
_LEAST_STEPS = 2**16
_STEPS_PER_NODE = 64
_VARIANCE_GRID = 257  # the points at which a unit's variance is tabulated


class ExpectedSums(Protocol):
    """The expected sums of some functions h over groups of rows."""

    def __call__(self, mean: Floats, sd: Floats, mass: Floats, offsets: Integers) -> Floats:
        """Return Σ mass × E h(y) for y ~ N(mean, sd²), of shape (groups, functions).

        The first three arguments have an entry for each row. `offsets` says where groups start.
        """


class Expectations(NamedTuple):
    """The expected sums of h and of h²."""

    first: ExpectedSums
    second: ExpectedSums


class Indicator(Protocol):
    """One or more functions h of the response, which is on the model's scale."""

    def values(self, y: Floats) -> Floats:
        """Return h(y), of shape (units, functions)."""

    def expectations(self, low: float, high: float, sd: float) -> Expectations:
        """Return sums that suit distributions within those limits, of about that sd or more."""


@dataclass(frozen=True, eq=False)
class IsBelow:
    """The functions that are 1 at or below each threshold, and 0 above it."""

    at: Floats

    def values(self, y: Floats) -> Floats:
        return np.less_equal.outer(y, self.at).astype(float)

    def expectations(self, low: float, high: float, sd: float) -> Expectations:
        sums = partial(_masses_below, at=self.at, may_approximate=True)
        return Expectations(first=sums, second=sums)


@dataclass(frozen=True, eq=False)
class LognormalMean:
    """The function exp(y) − shift, whose expectation has a closed form."""

    shift: float

    def values(self, y: Floats) -> Floats:
        return np.exp(y)[:, np.newaxis] - self.shift

    def expectations(self, low: float, high: float, sd: float) -> Expectations:
        return Expectations(self._first, self._second)

    def _first(self, mean: Floats, sd: Floats, mass: Floats, offsets: Integers) -> Floats:
        return group_totals(mass[:, np.newaxis] * self.values(mean + sd**2 / 2), offsets)

    def _second(self, mean: Floats, sd: Floats, mass: Floats, offsets: Integers) -> Floats:
        variances = np.exp(2 * mean + sd**2) * np.expm1(sd**2)
        squares = variances[:, np.newaxis] + self.values(mean + sd**2 / 2) ** 2
        return group_totals(mass[:, np.newaxis] * squares, offsets)


@dataclass(frozen=True, eq=False)
class AnyFunction:
    """One function of any form, whose expectation is found by spline quadrature.

    If it `is_bounded`, it does not magnify errors in the tails of F, so a faster F may be used.
    """

    function: Function
    is_bounded: bool = False

    def values(self, y: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self.function(y)
        if not np.isfinite(values).all():
            raise InputError(
                "The function is not finite at every value that the model allows, which may "
                "include negative ones. Define it there too."
            )
        return values[:, np.newaxis]

    def expectations(self, low: float, high: float, sd: float) -> Expectations:
        count = min(ceil(_NODES_PER_SD * (high - low) / sd), _MOST_NODES) + _DEGREE + 1
        nodes = np.linspace(low, high, count)
        knots = make_interp_spline(nodes, nodes, _DEGREE).t
        basis_at_nodes = BSpline.design_matrix(nodes, knots, _DEGREE)

        edges = np.linspace(low, high, max(_LEAST_STEPS, _STEPS_PER_NODE * count))
        basis_at_edges = BSpline.design_matrix(edges, knots, _DEGREE)
        increments = (basis_at_edges[1:] - basis_at_edges[:-1]).T
        h = self.values((edges[1:] + edges[:-1]) / 2)[:, 0]

        def sums_of(integrand: Floats) -> ExpectedSums:
            # The spline's coefficients are linear in F at the nodes, and so is the integral.
            weights = spsolve(basis_at_nodes.T.tocsc(), increments @ integrand)[:, np.newaxis]

            def sums(mean: Floats, sd: Floats, mass: Floats, offsets: Integers) -> Floats:
                below = _masses_below(mean, sd, mass, offsets, nodes, self.is_bounded)
                return np.asarray(below @ weights)

            return sums

        return Expectations(sums_of(h), sums_of(h**2))


def expectations_for(
    indicator: Indicator, centres: Floats, widths: Floats, sd: float
) -> Expectations:
    """Return the indicator's sums for units that lie about `centres`, with the sds `widths`.

    `sd` is that of a unit given its linear predictor. It is 0 if the model fits exactly.
    """
    if not sd:

        def certain(
            mean: Floats, sd: Floats, mass: Floats, offsets: Integers, power: int
        ) -> Floats:
            return group_totals(mass[:, np.newaxis] * indicator.values(mean) ** power, offsets)

        return Expectations(partial(certain, power=1), partial(certain, power=2))
    # Ten standard deviations leave out no mass that matters, even to a function that grows fast.
    low = (centres - 10 * widths).min()
    high = (centres + 10 * widths).max()
    return indicator.expectations(float(low), float(high), sd)


def unit_expectations(sums: ExpectedSums, mean: Floats, sd: float) -> Floats:
    """Return E h(y) for y ~ N(mean, sd²) at each mean, of shape (means, functions)."""
    count = len(mean)
    return sums(mean, np.full(count, sd), np.ones(count), np.arange(count + 1))


def unit_variances(expectations: Expectations, centres: Floats, spread: float, sd: float) -> Floats:
    """Return E Var(h(y) | η) at each centre, of shape (centres, functions).

    Here y ~ N(η, sd²) and η ~ N(centre, spread²). The result is smooth in the centre, so it is
    tabulated by Gauss-Hermite quadrature and interpolated.
    """
    grid = np.linspace(centres.min(), centres.max() + 1e-9 * sd, _VARIANCE_GRID)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    eta = np.add.outer(grid, spread * nodes).ravel()
    first = unit_expectations(expectations.first, eta, sd)
    second = unit_expectations(expectations.second, eta, sd)
    variances = np.maximum(second - first**2, 0).reshape(len(grid), len(nodes), -1)
    table = np.einsum("gzk,z->kg", variances, weights / weights.sum())
    return np.column_stack([np.interp(centres, grid, row) for row in table])


def _masses_below(
    mean: Floats, sd: Floats, mass: Floats, offsets: Integers, at: Floats, may_approximate: bool
) -> Floats:
    """Return each group's Σ mass × Φ((at − mean) / sd), of shape (groups, thresholds)."""
    groups = len(offsets) - 1
    totals = np.zeros((groups, len(at)))
    use_moments = may_approximate and moments_pay(len(mean), groups, len(at))
    for sign in (1, -1):  # The kernel takes no negative mass.
        positive_mass = np.maximum(sign * mass, 0)
        if positive_mass.any():
            mixture = Mixture(mean, sd, positive_mass, offsets, None, use_moments)
            totals += sign * mixture(np.broadcast_to(at, totals.shape))
    return totals
