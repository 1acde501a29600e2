"""Coordinates for the free covariance parameters, in which the likelihood is close to quadratic.

The response is standardised, and distances are in units of the sample's spacing. Data determine the
rise of the semivariogram over one spacing far better than the partial sill or the range, so the
partial sill enters as that rise, which is called the signal. Variances are not transformed, so that
a step can reach zero. A vector x has those of these coordinates that are free, in this order:

- `share`, which is nugget / (nugget + signal), if both variances are free;
- otherwise `nugget` or `signal`, if one of them is;
- `range`, which is log(range / spacing);
- `u` and `v`, which are −log(ratio) times the cosine and the sine of twice the angle, if the whole
  anisotropy is free. Unlike the angle, they are well defined at isotropy;
- otherwise `angle` in radians, or `ratio` as a logarithm;
- `smoothness`, as a logarithm.
"""

from dataclasses import replace
from itertools import product
from math import atan2, cos, degrees, exp, hypot, inf, log, pi, radians, sin

import numpy as np

from fpcore._types import Floats
from fpcore.covariance import Covariance, Gaussian, Spherical, parameters, with_parameters
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.neighbors import NeighborSearch, bounds, repeated
from fpcore.solvers.base import System

# Where a nugget of zero may be singular, it gains this share of the partial sill.
NUGGET_FLOOR = 1e-10
LEAST_SIGNAL = 1e-9
LEAST_RATIO = 0.01
SMOOTHNESS_LIMITS = (0.1, 10.0)
LONGEST_RANGE = 1000.0  # This is a multiple of the sample's extent.
SHORTEST_RANGE = 0.02  # This is a multiple of the sample's spacing.

_GEOMETRY = ("range", "angle", "ratio", "u", "v")
_LOGARITHMIC: tuple[str, ...] = ("ratio", "smoothness")
_LONGEST_STEPS = {"range": 1.5, "angle": 0.6, "ratio": 0.7, "u": 0.7, "v": 0.7, "smoothness": 0.7}
_TYPICAL_SMOOTHNESS = 0.75  # The signal is defined by this smoothness if the true one is free.

# Starts have these nugget fractions and angles, a slight anisotropy and a smoothness of 0.8.
_START_FRACTIONS = (0.03, 0.3, 0.8, 0.98)
_START_ANGLES = (0, pi / 4, pi / 2, 3 * pi / 4)
_START_SHAPE = {"ratio": -0.3, "u": 0.01, "v": 0.0, "smoothness": -0.2}

# The spacing is measured at about 500 points. Above 20,000 points, these lie in 20 patches.
_SPACING_PROBES = 500
_PATCHES_FROM = 20_000
_PATCHES = 20
_PATCH_SIZE = 500


class Parameterization:
    """The map from a vector of coordinates to a covariance, for the free parameters of a template.

    `spacing` is the typical distance between neighbours, and `extent` that across the sample. A
    taper ends at `reach`. `floor` times the partial sill is added to an estimated nugget. If the
    template is `profiled`, the covariances lack the common factor of their variances.
    """

    def __init__(
        self, template: Covariance, spacing: float, extent: float, reach: float, floor: float
    ) -> None:
        self._template = template
        self.spacing = spacing
        self.extent = extent
        self.free = frozenset(name for name, value in parameters(template).items() if value is None)
        self.profiled = is_profiled(template)
        # Data can hardly tell apart the ranges beyond this coordinate, at twice the extent.
        self.longest_log_range = log(2 * extent / spacing)
        self.floor = floor if template.nugget is None else 0.0
        self._taper_rise = spacing / reach
        # Near the origin, the semivariogram grows as this power of the distance.
        self.power = min(2 * (_smoothness(template) or _TYPICAL_SMOOTHNESS), 2)

        limits = self._limits()
        self.names = list(limits)
        self.lower, self.upper = np.reshape(list(limits.values()), (-1, 2)).T
        self.longest_steps = np.array([_LONGEST_STEPS.get(name, inf) for name in self.names])
        # The spherical correlation has a kink at its range, which ripples the likelihood.
        self.is_rippled = isinstance(template, Spherical)
        # These are the positions of the coordinates along which there may be many local optima.
        self.multimodal: list[int] = []
        if self.is_rippled or self.free & {"angle", "ratio"}:
            self.multimodal = [k for k, name in enumerate(self.names) if name in _GEOMETRY]

    def _limits(self) -> dict[str, tuple[float, float]]:
        """Return the free coordinates in order, each with its lower and upper limit."""
        limits: dict[str, tuple[float, float]] = {}
        if self.free >= {"partial_sill", "nugget"}:
            limits["share"] = (0, 1 - LEAST_SIGNAL)
        elif "nugget" in self.free:
            limits["nugget"] = (0, inf)
        elif "partial_sill" in self.free and not self.profiled:
            limits["signal"] = (LEAST_SIGNAL * min(self._template.nugget or 1, 1), inf)
        if "range" in self.free:
            limits["range"] = (log(SHORTEST_RANGE), log(LONGEST_RANGE * self.extent / self.spacing))
        if self.free >= {"angle", "ratio"}:
            limits["u"] = (log(LEAST_RATIO), -log(LEAST_RATIO))
            limits["v"] = limits["u"]
        elif "angle" in self.free:
            limits["angle"] = (-2 * pi, 2 * pi)
        elif "ratio" in self.free:
            limits["ratio"] = (log(LEAST_RATIO), 0)
        if "smoothness" in self.free:
            limits["smoothness"] = (log(SMOOTHNESS_LIMITS[0]), log(SMOOTHNESS_LIMITS[1]))
        return limits

    def named(self, x: Floats) -> dict[str, float]:
        """Return the coordinates of x by name."""
        return dict(zip(self.names, x.tolist(), strict=True))

    def _vector(self, coordinates: dict[str, float]) -> Floats:
        """Return the free ones of some named coordinates as a vector, within the limits."""
        return np.clip([coordinates[name] for name in self.names], self.lower, self.upper)

    def covariance(self, x: Floats) -> Covariance:
        """Return the template with its free parameters set from the coordinates x."""
        at = self.named(x)
        values = {name: exp(at[name]) for name in _LOGARITHMIC if name in at}
        if "range" in at:
            values["range"] = self.spacing * exp(at["range"])
        if "u" in at:
            values["ratio"] = exp(-hypot(at["u"], at["v"]))
            at["angle"] = atan2(at["v"], at["u"]) / 2
        if "angle" in at:
            values["angle"] = degrees(at["angle"]) % 180

        # Where the scale is profiled out, the signal and the nugget sum to 1.
        share = at.get("share", 0)
        sill = self._template.partial_sill or 0.0
        if "partial_sill" in self.free:
            sill = at.get("signal", 1 - share) * self.sill_per_signal(at.get("range"))
            values["partial_sill"] = sill
        if "nugget" in self.free:
            values["nugget"] = at.get("nugget", share) + self.floor * sill
        return with_parameters(self._template, **values)

    def coordinates(self, covariance: Covariance) -> Floats:
        """Return the vector within the limits that is nearest to giving this covariance."""
        values = {name: value or 0.0 for name, value in parameters(covariance).items()}
        at = {name: log(values[name]) for name in _LOGARITHMIC if name in values}
        at["range"] = log(values["range"] / self.spacing)
        at["nugget"] = values["nugget"]
        at["signal"] = values["partial_sill"] / self.sill_per_signal(at["range"])
        at["share"] = at["nugget"] / (at["nugget"] + at["signal"])
        if "angle" in values:
            at["angle"] = radians(values["angle"])
            at["u"] = -at["ratio"] * cos(2 * at["angle"])
            at["v"] = -at["ratio"] * sin(2 * at["angle"])
        return self._vector(at)

    def jacobian(self, x: Floats, kernel: Kernel) -> Floats:
        """Return the derivatives of the parameters of `Terms` (rows) by the coordinates (columns).

        The kernel is that of the covariance at x.
        """
        at = self.named(x)
        sill_per_signal = self.sill_per_signal(at.get("range"))
        # effects[coordinate][parameter] is the parameter's derivative by the coordinate.
        effects = {name: {name: 1.0} for name in self.names}
        effects["share"] = {"nugget": 1.0, "partial_sill": -sill_per_signal}
        effects["signal"] = {"partial_sill": sill_per_signal}
        if self.free >= {"partial_sill", "range"}:
            # At a fixed signal, the partial sill grows with the range at this elasticity.
            taper_effect = 1 + self._taper_rise * exp(at["range"])
            elasticity = self.power * (1 - 1 / sill_per_signal) / taper_effect
            effects["range"]["partial_sill"] = kernel.partial_sill * elasticity
        if "u" in at:
            u = at["u"]
            v = at["v"]
            length = max(hypot(u, v), 1e-100)
            effects["u"] = {"angle": -v / (2 * length**2), "ratio": -u / length}
            effects["v"] = {"angle": u / (2 * length**2), "ratio": -v / length}
        jacobian = np.array(
            [[effects[name].get(row, 0.0) for name in self.names] for row in kernel.derivatives]
        )
        jacobian[1] += self.floor * jacobian[0]  # The nugget's floor follows the partial sill.
        return jacobian

    def starts(self, ranges: int) -> Floats:
        """Return a few different starting points for each of so many ascending ranges.

        The shape is (ranges, variants, coordinates), with only one range if that is fixed.
        """
        log_ranges: list[float | None] = [None]
        if "range" in self.free:
            log_ranges = np.linspace(-2, self.longest_log_range, ranges).tolist()
        has_variance = bool({"share", "nugget", "signal"}.intersection(self.names))
        fractions = _START_FRACTIONS if has_variance else _START_FRACTIONS[:1]
        angles = _START_ANGLES if "angle" in self.names else _START_ANGLES[:1]
        points = []
        for log_range, fraction, angle in product(log_ranges, fractions, angles):
            at = self._variance_coordinates(fraction, log_range) | _START_SHAPE
            at |= {"range": log_range or 0, "angle": angle}
            points.append([at[name] for name in self.names])
        within_limits = np.clip(points, self.lower, self.upper)
        return within_limits.reshape(len(log_ranges), -1, len(self.names))

    def point(self, fraction: float, log_range: float, angle: float, log_ratio: float) -> Floats:
        """Return the point whose nugget is this fraction of the variance, with this geometry.

        The range is in spacings and the angle in radians. Values of fixed parameters are ignored.
        """
        variances = self._variance_coordinates(
            fraction, log_range if "range" in self.free else None
        )
        shape = {
            "range": log_range,
            "angle": angle,
            "ratio": log_ratio,
            "u": -log_ratio * cos(2 * angle),
            "v": -log_ratio * sin(2 * angle),
            "smoothness": 0.0,
        }
        return self._vector(variances | shape)

    def _variance_coordinates(self, fraction: float, log_range: float | None) -> dict[str, float]:
        """Return the coordinates of a sill of 1, of which the nugget is this fraction."""
        signal = (1 - fraction) / self.sill_per_signal(log_range)
        return {"share": fraction / (fraction + signal), "nugget": fraction, "signal": signal}

    def sill_per_signal(self, log_range: float | None) -> float:
        """Return roughly the partial sill over the semivariogram's rise across one spacing.

        It is 1 for a short range, and grows as a power of a long one. None is the template's range.
        """
        if log_range is None:
            log_range = log((self._template.range or self.spacing) / self.spacing)
        return float(1 + (exp(-log_range) + self._taper_rise) ** -self.power)


def parameterize(system: System, template: Covariance) -> Parameterization:
    """Return the coordinates for a template's free parameters that suit a system's sample."""
    points = system.sample.points
    smoothness = _smoothness(template)
    may_be_smooth = smoothness is None or smoothness > 0.5
    may_be_singular = may_be_smooth or len(repeated(points)) > 0
    extent = float(np.linalg.norm(bounds(points)[1])) or 1.0
    return Parameterization(
        template,
        spacing=_spacing(points, extent),
        extent=extent,
        reach=system.reach,
        floor=NUGGET_FLOOR if may_be_singular else 0.0,
    )


def _spacing(points: Floats, extent: float) -> float:
    """Return the median distance to the nearest other location, for points in spatial order."""
    if len(points) > _PATCHES_FROM:
        # In spatial order, a run of points is a compact patch.
        points = points[np.arange(len(points)) % (len(points) // _PATCHES) < _PATCH_SIZE]
    distinct = points[np.append(True, np.diff(points, axis=0).any(axis=1))]
    probes = distinct[:: 1 + len(distinct) // _SPACING_PROBES]
    nearest = distinct[NeighborSearch(distinct).nearest(probes, 2)[:, -1]]
    spacing = float(np.median(np.linalg.norm(nearest - probes, axis=1)))
    return max(spacing, 1e-9 * extent) if spacing else extent


def _smoothness(template: Covariance) -> float | None:
    """Return the Matérn smoothness that a family has at the origin, or None if it is free."""
    if isinstance(template, Gaussian):
        return inf
    return parameters(template).get("smoothness", 0.5)


def is_profiled(template: Covariance) -> bool:
    """Return whether a common factor of the two variances is free, to be profiled out."""
    return {template.partial_sill, template.nugget} in ({None}, {None, 0})


def scale_variances(covariance: Covariance, factor: float) -> Covariance:
    """Return a covariance with both variances multiplied by a factor. A free one stays free."""
    sill = covariance.partial_sill
    nugget = covariance.nugget
    return replace(
        covariance,
        partial_sill=sill * factor if sill else sill,
        nugget=nugget * factor if nugget else nugget,
    )
