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
# The Matérn has a closed form at these smoothnesses, and is tabulated at all others.
_CLOSED_FORMS = {0.5: Family.EXPONENTIAL, 1.5: Family.MATERN32, 2.5: Family.MATERN52}


@dataclass(frozen=True, eq=False)
class Space:
    """The space in which points lie: a line, a plane, a volume or the globe.

    Anisotropy rotates points about `origin`. An origin among the points keeps large coordinates
    from losing their digits.
    """

    origin: Floats
    globe: bool = False

    @classmethod
    def around(cls, points: Floats, globe: bool = False) -> "Space":
        """Return the space whose origin is the first of the points (n, dims)."""
        origin = points[0].copy() if len(points) else np.zeros(points.shape[1])
        return cls(origin, globe)


@dataclass(frozen=True)
class Taper:
    """A taper (Wendland 1995): zero from `radius` on, and 2 × `order` times differentiable."""

    radius: float
    order: int = 1

    def __post_init__(self) -> None:
        check_number("radius", self.radius, SMALLEST, LARGEST)
        check_integer("The taper's order", self.order, 0, 2)

    def reach(self, space: Space) -> float:
        """Return the radius as a straight-line distance, which on the globe is the arc's chord.

        For a radius beyond the antipodes, the result goes on growing in proportion.
        """
        if not space.globe:
            return self.radius
        half_angle = self.radius / (2 * EARTH_RADIUS)
        diameters = sin(half_angle) if half_angle < pi / 2 else half_angle * 2 / pi
        return 2 * EARTH_RADIUS * diameters


class Kernel:
    """Evaluates a covariance with known parameters at placed points.

    Points are placed by `place`, which removes any anisotropy, so that the correlation depends on
    their distance alone.

    `varying` names the parameters whose derivatives will be asked for, and the attribute
    `derivatives` names those that are then computed, in order. Set `factored` if the matrices will
    be factored: correlations below about 1e-35 then become zero, because their products would be
    denormal and slow.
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
        self.covariance = covariance
        self.space = space
        self.varying = varying
        self.partial_sill = values["partial_sill"]
        self.range = values["range"]
        self.nugget = values.get("nugget", 0.0)
        self._angle = radians(values.get("angle", 0))
        self._ratio = values.get("ratio", 1.0)
        # A family without a smoothness takes 1/2, for which the scale √(2ν) / range is 1 / range.
        self._smoothness = values.get("smoothness", 0.5)

        self._smoothness_varies = "smoothness" in varying
        self._anisotropy_varies = bool(varying & {"angle", "ratio"})
        derivatives = ["partial_sill", "nugget", "range"]
        if self._anisotropy_varies:
            derivatives += ["angle", "ratio"]
        if self._smoothness_varies:
            derivatives.append("smoothness")
        self.derivatives = tuple(derivatives)

        self.family = self._choose_family()
        self.native = self._native_correlation(factored, taper)

    def _choose_family(self) -> Family:
        """Return the compiled family. Only a table has a derivative by the Matérn's smoothness."""
        if type(self.covariance) in _FAMILIES:
            return _FAMILIES[type(self.covariance)]
        if self._smoothness_varies:
            return Family.TABLE
        return _CLOSED_FORMS.get(self._smoothness, Family.TABLE)

    def _tables(self) -> Floats:
        """Return the tables of the correlation and of its needed derivatives, if it has any."""
        if self.family != Family.TABLE:
            return _NO_TABLES
        if self._smoothness_varies:
            return matern_tables(self._smoothness, 2)
        return matern_tables(self._smoothness, 1 if self.varying else 0)

    def _native_correlation(self, factored: bool, taper: Taper | None) -> _native.Correlation:
        """Return the correlation for the compiled core. csrc/correlation.hpp has its fields."""
        nu = self._smoothness
        scale = sqrt(2 * nu) / self.range
        horizon = 80 + 4 * nu if factored else _native.MAX_HORIZON
        # Smooth families are not positive definite as functions of the arc (Gneiting 2013), so on
        # the globe they take the chord.
        may_be_smooth = self.family == Family.GAUSSIAN or nu > 0.5 or self._smoothness_varies
        sphere_radius = EARTH_RADIUS if self.space.globe and not may_be_smooth else 0.0
        taper_radius = taper.reach(self.space) if taper else 0.0
        taper_order = taper.order if taper else 0
        twist = self._ratio - 1 / self._ratio
        return _native.Correlation(
            self.family,
            scale,
            horizon,
            sphere_radius,
            taper_radius,
            taper_order,
            self._anisotropy_varies,
            twist,
            self._tables(),
        )

    @property
    def support(self) -> float:
        """The distance beyond which the correlation is below 1e-14."""
        if self.family == Family.SPHERICAL:
            return self.range
        if self.family == Family.GAUSSIAN:
            return self.range * 5.7
        nu = self._smoothness
        return self.range * ((31.5 + 4 * nu) / sqrt(2 * nu))

    def isotropic(self) -> "Kernel":
        """Return the kernel without its anisotropy, for points that are already placed."""
        return Kernel(replace(self.covariance, anisotropy=None), self.space, factored=True)

    def place(self, points: Floats) -> Floats:
        """Return the points (n, dims) in coordinates in which the covariance is isotropic.

        Under anisotropy, the major axis is rotated onto the first axis, and the second is
        stretched.
        """
        if self.covariance.anisotropy is None:
            return points
        cosine = cos(self._angle)
        sine = sin(self._angle)
        x, y = (points - self.space.origin).T
        along_major = cosine * x + sine * y
        along_minor = cosine * y - sine * x
        return np.column_stack([along_major, along_minor / self._ratio])

    def correlations(self, a: Floats, b: Floats) -> Floats:
        """Return the correlations (len(a), len(b)) between two sets of placed points."""
        return pairwise(self.native, a, b)

    def upper_correlations(self, layouts: list[Floats]) -> Floats:
        """Return the correlation matrices (sets, n, n) of several sets of n placed points.

        Only their upper triangles are filled, and there is no check that they fit in memory.
        """
        return _native.upper_matrices(self.native, layouts)

    def matrix(self, a: Floats, b: Floats | None = None) -> Floats:
        """Return the covariances (len(a), len(b)) between different units at placed points.

        Without `b`, return the covariance matrix of the units of `a`, with the nugget on its
        diagonal.
        """
        out = self.correlations(a, a if b is None else b)
        if self.partial_sill != 1:
            out *= self.partial_sill
        if b is None:
            out.flat[:: len(a) + 1] += self.nugget
        return out

    def derivative_matrices(self, points: Floats) -> Floats:
        """Return the upper triangles of the correlation matrix and of its derivatives.

        The shape is (1 + k, n, n), for the k parameters in `derivatives` from the range on.
        """
        out = np.zeros((1 + self.native.derivatives, len(points), len(points)))
        _native.derivative_matrices(self.native, points, out, thread_count())
        return out


def distance_function(globe: bool) -> _native.Correlation:
    """Return the stand-in for a correlation that makes the kernels compute distances.

    On the globe they are great-circle distances in km.
    """
    apply_vector_cap()
    radius = EARTH_RADIUS if globe else 0.0
    return _native.Correlation(Family.DISTANCE, 1.0, 1.0, radius, 0.0, 0, False, 0.0, _NO_TABLES)


def pairwise(function: _native.Correlation, a: Floats, b: Floats) -> Floats:
    """Return a correlation or distance for every pair of points, of shape (len(a), len(b)).

    The compiled kernel is `matrix` in csrc/vector/matrices.hpp.
    """
    what = f"A {len(a):,} × {len(b):,} matrix"
    require_memory(8 * len(a) * len(b), what, "Work in chunks, or use covariance_sum.")
    return _native.matrix(function, a, b, thread_count())


def check_geometry(covariance: Covariance, space: Space) -> None:
    """Refuse an anisotropic covariance unless the points lie in a plane."""
    if covariance.anisotropy is not None and len(space.origin) != 2:
        raise InputError(
            "Anisotropy needs two planar coordinates. Project the points, or leave it out."
        )


def _known_parameters(covariance: Covariance, space: Space) -> dict[str, float]:
    """Return the covariance's parameters by name. All but the nugget must have been given."""
    check_covariance(covariance)
    check_geometry(covariance, space)
    values = parameters(covariance)
    unknown = [name for name, value in values.items() if value is None and name != "nugget"]
    if unknown:
        raise InputError(f"Give the covariance a number for {listing(unknown)}.")
    return {name: value for name, value in values.items() if value is not None}


def require_nugget(covariance: Covariance) -> None:
    """Refuse a covariance whose nugget is left to be estimated."""
    if covariance.nugget is None:
        raise InputError("Give the covariance a number for 'nugget', which may be 0.")
