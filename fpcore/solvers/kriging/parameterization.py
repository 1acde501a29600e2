"""Coordinates for the free covariance parameters, in which the likelihood is close to quadratic.

Distances are in units of the sample's spacing, and the response has variance 1. Data pin down the
rise of the semivariogram over that spacing far better than the partial sill or the range, so the
partial sill enters as that rise, the signal. Variances stay linear, so that a step can reach zero.
"""

from collections.abc import Iterator
from itertools import product
from math import atan2, cos, degrees, exp, hypot, inf, log, pi, radians, sin

import numpy as np

from fpcore._types import Floats
from fpcore.covariance import Covariance, Gaussian, Spherical, parameters, with_parameters
from fpcore.kernels.kernel import Kernel

NUGGET_FLOOR = 1e-10  # times the partial sill, where a zero nugget may be singular
LEAST_SIGNAL = 1e-9
LEAST_RATIO = 0.01
SMOOTHNESS_LIMITS = 0.1, 10.0
LONGEST_RANGE = 1000.0  # times the extent of the sample
SHORTEST_RANGE = 0.02  # times its spacing

_GEOMETRY = "range", "angle", "ratio", "u", "v"
_LONGEST_STEPS = {"range": 1.5, "angle": 0.6, "ratio": 0.7, "u": 0.7, "v": 0.7, "smoothness": 0.7}


class Parameterization:
    """Maps a vector to a covariance. If `profiled`, that covariance lacks a common factor.

    A taper ends at `reach`. `floor` times the partial sill is added to an estimated nugget.
    """

    def __init__(
        self, template: Covariance, spacing: float, extent: float, reach: float, floor: float
    ) -> None:
        self._taper_rise = spacing / reach
        self._template, self.spacing, self.extent = template, spacing, extent
        self.widest = log(2 * extent / spacing)  # the longest range that data can tell from others
        self._floor = floor if template.nugget is None else 0.0
        self._given = given = parameters(template)
        self.free = frozenset(name for name, value in given.items() if value is None)
        self.profiled = is_profiled(template)
        smoothness = inf if isinstance(template, Gaussian) else given.get("smoothness", 0.5)
        self._power = min(2 * (smoothness or 0.75), 2)

        limits: dict[str, tuple[float, float]] = {}
        if self.free >= {"partial_sill", "nugget"}:
            limits["share"] = 0, 1 - LEAST_SIGNAL
        elif "nugget" in self.free:
            limits["nugget"] = 0, inf
        elif "partial_sill" in self.free and not self.profiled:
            limits["signal"] = LEAST_SIGNAL * min(template.nugget or 1, 1), inf
        if "range" in self.free:
            limits["range"] = log(SHORTEST_RANGE), log(LONGEST_RANGE * extent / spacing)
        if self.free >= {"angle", "ratio"}:  # as −log(ratio) × (cos, sin) of twice the angle
            limits["u"] = limits["v"] = log(LEAST_RATIO), -log(LEAST_RATIO)
        elif "angle" in self.free:
            limits["angle"] = -2 * pi, 2 * pi
        elif "ratio" in self.free:
            limits["ratio"] = log(LEAST_RATIO), 0
        if "smoothness" in self.free:
            limits["smoothness"] = log(SMOOTHNESS_LIMITS[0]), log(SMOOTHNESS_LIMITS[1])
        self.names = list(limits)
        self.lower, self.upper = np.reshape(list(limits.values()), (-1, 2)).T
        self.longest_steps = np.array([_LONGEST_STEPS.get(name, inf) for name in self.names])
        # The spherical correlation has a kink at its range, which ripples the likelihood.
        self.is_rippled = isinstance(template, Spherical)
        # The positions of the coordinates along which the likelihood may have many optima.
        self.rugged: list[int] = []
        if self.is_rippled or self.free & {"angle", "ratio"}:
            self.rugged = [k for k, name in enumerate(self.names) if name in _GEOMETRY]

    def covariance(self, x: Floats) -> Covariance:
        at = dict(zip(self.names, x.tolist(), strict=True))
        values: dict[str, float] = {
            name: exp(at[name]) for name in ("ratio", "smoothness") if name in at
        }
        if "range" in at:
            values["range"] = self.spacing * exp(at["range"])
        if "u" in at:
            values["ratio"] = exp(-hypot(at["u"], at["v"]))
            at["angle"] = atan2(at["v"], at["u"]) / 2
        if "angle" in at:
            values["angle"] = degrees(at["angle"]) % 180
        if "partial_sill" in self.free:
            signal = at.get("signal", 1 - at.get("share", 0))
            values["partial_sill"] = signal * self.sill_per_signal(at.get("range"))
        if "nugget" in self.free:
            sill = values.get("partial_sill") or self._given["partial_sill"] or 0.0
            values["nugget"] = at.get("share", at.get("nugget", 0)) + self._floor * sill
        return with_parameters(self._template, **values)

    def locate(self, covariance: Covariance) -> Floats:
        """The inverse of `covariance`, within the limits."""
        values = {name: value or 0.0 for name, value in parameters(covariance).items()}
        at: dict[str, float] = {
            name: log(values[name]) for name in ("ratio", "smoothness") if name in values
        }
        at["range"], at["nugget"] = log(values["range"] / self.spacing), values["nugget"]
        at["signal"] = values["partial_sill"] / self.sill_per_signal(at["range"])
        at["share"] = at["nugget"] / (at["nugget"] + at["signal"])
        if "angle" in values:
            at["angle"] = angle = radians(values["angle"])
            at["u"], at["v"] = -at["ratio"] * cos(2 * angle), -at["ratio"] * sin(2 * angle)
        return np.clip([at[name] for name in self.names], self.lower, self.upper)

    def jacobian(self, x: Floats, kernel: Kernel) -> Floats:
        """The derivatives of the parameters of `Terms` (rows) by the coordinates (columns)."""
        at = dict(zip(self.names, x.tolist(), strict=True))
        per_signal = self.sill_per_signal(at.get("range"))
        effects = {name: {name: 1.0} for name in self.names}
        effects["share"] = {"nugget": 1.0, "partial_sill": -per_signal}
        effects["signal"] = {"partial_sill": per_signal}
        if self.free >= {"partial_sill", "range"}:
            growth = self._power * (1 - 1 / per_signal) / (1 + self._taper_rise * exp(at["range"]))
            effects["range"]["partial_sill"] = kernel.partial_sill * growth
        if "u" in at:
            u, v, length = at["u"], at["v"], max(hypot(at["u"], at["v"]), 1e-100)
            effects["u"] = {"angle": -v / (2 * length**2), "ratio": -u / length}
            effects["v"] = {"angle": u / (2 * length**2), "ratio": -v / length}
        jacobian = np.array(
            [[effects[name].get(row, 0.0) for name in self.names] for row in kernel.derivatives]
        )
        jacobian[1] += self._floor * jacobian[0]
        return jacobian

    def starts(self, ranges: int) -> Iterator[list[Floats]]:
        """For each of several ascending ranges, a few points that differ in the rest."""
        for log_range in np.linspace(-2, self.widest, ranges) if "range" in self.free else [None]:
            per_signal = self.sill_per_signal(log_range)
            points = []
            for share, angle in product((0.03, 0.3, 0.8, 0.98), (0, pi / 4, pi / 2, 3 * pi / 4)):
                signal = (1 - share) / per_signal
                at = {"share": share / (share + signal), "nugget": share, "signal": signal}
                at |= {"range": log_range or 0, "angle": angle, "ratio": -0.3, "u": 0.01, "v": 0.0}
                points.append(tuple(at.get(name, -0.2) for name in self.names))
            yield [np.clip(point, self.lower, self.upper) for point in dict.fromkeys(points)]

    def point(self, fraction: float, log_range: float, angle: float, log_ratio: float) -> Floats:
        """Return the point whose nugget is this fraction of the variance, with this geometry.

        The range is in spacings and the angle in radians. Values of fixed parameters are ignored.
        """
        signal = (1 - fraction) / self.sill_per_signal(log_range if "range" in self.free else None)
        at = {
            "share": fraction / (fraction + signal),
            "nugget": fraction,
            "signal": signal,
            "range": log_range,
            "angle": angle,
            "ratio": log_ratio,
            "u": -log_ratio * cos(2 * angle),
            "v": -log_ratio * sin(2 * angle),
            "smoothness": 0.0,
        }
        return np.clip([at[name] for name in self.names], self.lower, self.upper)

    def sill_per_signal(self, log_range: float | None) -> float:
        if log_range is None:
            log_range = log((self._template.range or self.spacing) / self.spacing)
        return float(1 + (exp(-log_range) + self._taper_rise) ** -self._power)


def is_profiled(template: Covariance) -> bool:
    """Whether the two variances are free up to a common factor, which has a closed form."""
    return {template.partial_sill, template.nugget} in ({None}, {None, 0})
