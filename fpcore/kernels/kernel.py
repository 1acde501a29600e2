"""A covariance with every parameter known, in the form that the compiled core takes."""

from dataclasses import dataclass, replace
from math import cos, pi, radians, sin, sqrt

import numpy as np

from fpcore._types import Floats
from fpcore.covariance import (
    Covariance,
    Exponential,
    Gaussian,
    Spherical,
    check_covariance,
    parameters,
)
from fpcore.errors import LARGEST, SMALLEST, InputError, check_integer, check_number, listing
from fpcore.kernels import _native
from fpcore.kernels._native import Family
from fpcore.kernels.inputs import EARTH_RADIUS
from fpcore.kernels.matern import matern_tables
from fpcore.kernels.simd import apply_vector_cap
from fpcore.runtime.machine import require_memory, thread_count

_NO_TABLES = np.empty(0)
_FAMILIES = {
    Exponential: Family.EXPONENTIAL,
    Gaussian: Family.GAUSSIAN,
    Spherical: Family.SPHERICAL,
}
_CLOSED_FORMS = {0.5: Family.EXPONENTIAL, 1.5: Family.MATERN32, 2.5: Family.MATERN52}


@dataclass(frozen=True, eq=False)
class Space:
    """Where points lie. Anisotropy turns them about `origin`, which keeps their digits."""

    origin: Floats
    globe: bool = False

    @classmethod
    def around(cls, points: Floats, globe: bool = False) -> "Space":
        return cls(points[0].copy() if len(points) else np.zeros(points.shape[1]), globe)


@dataclass(frozen=True)
class Taper:
    """A Wendland function that is zero from `radius` on, and 2 × `order` times differentiable."""

    radius: float
    order: int = 1

    def __post_init__(self) -> None:
        check_number("radius", self.radius, SMALLEST, LARGEST)
        check_integer("The taper's order", self.order, 0, 2)

    def reach(self, space: Space) -> float:
        """The radius as a straight line. Beyond the antipodes, the line just grows on."""
        if not space.globe:
            return self.radius
        half_angle = self.radius / (2 * EARTH_RADIUS)
        return 2 * EARTH_RADIUS * (sin(half_angle) if half_angle < pi / 2 else half_angle * 2 / pi)


class Kernel:
    """Evaluates a covariance at points that `place` has made isotropic.

    `varying` names the parameters whose derivatives will be asked for. A kernel that is `factored`
    rounds correlations below about 1e-35 to zero: their products would be denormal, and slow.
    """

    def __init__(
        self,
        covariance: Covariance,
        space: Space,
        varying: frozenset[str] = frozenset(),
        factored: bool = False,
        taper: Taper | None = None,
    ) -> None:
        apply_vector_cap()
        values = _known_parameters(covariance, space)
        self.covariance, self.space, self.varying = covariance, space, varying
        self.partial_sill, self.range = values["partial_sill"], values["range"]
        self.nugget = values.get("nugget", 0.0)
        self._angle, self._ratio = radians(values.get("angle", 0)), values.get("ratio", 1.0)
        self._smoothness = nu = values.get("smoothness", 0.5)

        by_smoothness = "smoothness" in varying
        self.family = _FAMILIES.get(type(covariance)) or (
            Family.TABLE if by_smoothness else _CLOSED_FORMS.get(nu, Family.TABLE)
        )
        tabulated = self.family == Family.TABLE
        tables = matern_tables(nu, bool(varying) + by_smoothness) if tabulated else _NO_TABLES
        # Of the arc, the smooth families are not positive definite: they take the chord.
        on_arcs = space.globe and self.family != Family.GAUSSIAN and nu <= 0.5 and not by_smoothness
        turning = bool(varying & {"angle", "ratio"})
        self.derivatives = (
            *("partial_sill", "nugget", "range"),
            *(("angle", "ratio") if turning else ()),
            *(("smoothness",) if by_smoothness else ()),
        )
        self.native = _native.Correlation(
            self.family,
            sqrt(2 * nu) / self.range,
            80 + 4 * nu if factored else _native.MAX_HORIZON,
            EARTH_RADIUS if on_arcs else 0.0,
            taper.reach(space) if taper else 0.0,
            taper.order if taper else 0,
            turning,
            self._ratio - 1 / self._ratio,
            tables,
        )

    @property
    def support(self) -> float:
        """The distance beyond which the correlation is below 1e-14."""
        nu = self._smoothness
        reach = {Family.SPHERICAL: 1.0, Family.GAUSSIAN: 5.7}
        return self.range * reach.get(self.family, (31.5 + 4 * nu) / sqrt(2 * nu))

    def isotropic(self) -> "Kernel":
        """The same covariance, for points that are already placed."""
        return Kernel(replace(self.covariance, anisotropy=None), self.space, factored=True)

    def place(self, points: Floats) -> Floats:
        if self.covariance.anisotropy is None:
            return points
        c, s = cos(self._angle), sin(self._angle)
        x, y = (points - self.space.origin).T
        return np.column_stack([c * x + s * y, (c * y - s * x) / self._ratio])

    def correlations(self, a: Floats, b: Floats) -> Floats:
        return pairwise(self.native, a, b)

    def among(self, layouts: list[Floats]) -> Floats:
        """The correlations within each of some sets of points, unchecked, as upper triangles."""
        return _native.upper_matrices(self.native, layouts)

    def matrix(self, a: Floats, b: Floats | None = None) -> Floats:
        """Covariances between different units, or without `b` among the units of `a`."""
        out = self.correlations(a, a if b is None else b)
        if self.partial_sill != 1:
            out *= self.partial_sill
        if b is None:
            out.flat[:: len(a) + 1] += self.nugget
        return out

    def derivative_matrices(self, points: Floats) -> Floats:
        """Upper triangles of the correlation, and of its derivatives from the range on."""
        out = np.zeros((1 + self.native.derivatives, len(points), len(points)))
        _native.derivative_matrices(self.native, points, out, thread_count())
        return out


def distance_function(globe: bool) -> _native.Correlation:
    apply_vector_cap()
    radius = EARTH_RADIUS if globe else 0.0
    return _native.Correlation(Family.DISTANCE, 1.0, 1.0, radius, 0.0, 0, False, 0.0, _NO_TABLES)


def pairwise(function: _native.Correlation, a: Floats, b: Floats) -> Floats:
    what = f"A {len(a):,} × {len(b):,} matrix"
    require_memory(8 * len(a) * len(b), what, "Work in chunks, or use covariance_sum.")
    return _native.matrix(function, a, b, thread_count())


def check_geometry(covariance: Covariance, space: Space) -> None:
    if covariance.anisotropy is not None and len(space.origin) != 2:
        raise InputError(
            "Anisotropy needs two planar coordinates. Project the points, or leave it out."
        )


def _known_parameters(covariance: Covariance, space: Space) -> dict[str, float]:
    check_covariance(covariance)
    check_geometry(covariance, space)
    values = parameters(covariance)
    if unknown := [name for name, value in values.items() if value is None and name != "nugget"]:
        raise InputError(f"Give the covariance a number for {listing(unknown)}.")
    return {name: value for name, value in values.items() if value is not None}


def require_nugget(covariance: Covariance) -> None:
    if covariance.nugget is None:
        raise InputError("Give the covariance a number for 'nugget', which may be 0.")
