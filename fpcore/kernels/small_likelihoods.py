"""Fisher scoring within bounds, and the criterion of a small sample, from the compiled core.

csrc/scoring.cpp describes the scoring, and csrc/vector/reml.hpp the criterion.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats
from fpcore.kernels import _native
from fpcore.kernels.kernel import Kernel, distance_function
from fpcore.kernels.vecchia import SingularError, Terms


class Limits(NamedTuple):
    """The limits of a descent. Each array has an entry for each coordinate."""

    lower: Floats
    upper: Floats
    longest_steps: Floats
    most_iterations: int

    def native(self) -> _native.Limits:
        """Return the limits in the form that the compiled core takes."""
        return _native.Limits(
            self.lower.tolist(),
            self.upper.tolist(),
            self.longest_steps.tolist(),
            self.most_iterations,
        )


class Quadratic(NamedTuple):
    """A criterion's value, gradient and Hessian at a point."""

    value: float
    gradient: Floats
    hessian: Floats


class Optimum(NamedTuple):
    """Where a descent ended, and the criterion there."""

    x: Floats
    value: float
    converged: bool


def descend(
    quadratic: Callable[[Floats], Quadratic], limits: Limits, observations: int, start: Floats
) -> Optimum:
    """Return the local minimum of a criterion that Fisher scoring reaches from `start`.

    The criterion raises SingularError where it has no value. So does this, if that is at the start.
    """

    def in_lists(x: list[float]) -> tuple[float, list[float], list[float]] | None:
        try:
            value, gradient, hessian = quadratic(np.array(x))
        except SingularError:
            return None
        return value, gradient.tolist(), hessian.ravel().tolist()

    return _optimum(_native.descend(in_lists, limits.native(), observations, start.tolist()))


class SmallCriterion:
    """The profiled REML or ML criterion of a small sample. One thread at a time may use it.

    Its coordinates are the `share` and the `range` of solvers/kriging/parameterization.py, which
    also gives `power` and `floor`. The kernel's range must be the sample's spacing, and it must be
    made for derivatives by the range. `columns` (n, p + 1) holds the design and the response.
    """

    def __init__(
        self,
        kernel: Kernel,
        points: Floats,
        columns: Floats,
        *,
        restricted: bool,
        power: float,
        floor: float,
    ) -> None:
        self._kernel = kernel  # The compiled object reads this one's tables.
        self._observations = len(points)
        self._native = _native.SmallObjective(
            kernel.native, kernel.place(points), columns, restricted, power, floor
        )

    def values(self, points: Floats) -> Floats:
        """Return the criterion at points (count, 2), or infinity where it is singular."""
        return self._native.values(points)

    def descend(self, limits: Limits, start: Floats) -> Optimum:
        """Return the local minimum that Fisher scoring reaches, or raise SingularError."""
        return _optimum(self._native.descend(limits.native(), start.tolist()))

    def terms(self, x: Floats, partial_sill: float) -> Terms:
        """Return log |Σ| and Z'Σ⁻¹Z at x, for the covariance that has this partial sill."""
        found = self._native.terms(*x.tolist())
        if found is None:
            raise SingularError
        logdet, gram = found
        n = self._observations
        return Terms(n, logdet + n * float(np.log(partial_sill)), gram / partial_sill)


def _optimum(found: tuple[list[float], float, bool] | None) -> Optimum:
    if found is None:
        raise SingularError
    x, value, converged = found
    return Optimum(np.array(x), value, converged)


def small_distances(points: Floats, globe: bool) -> Floats:
    """Return the matrix of distances among a few points, computed on one thread."""
    return _native.matrix(distance_function(globe), points, points, 1)
