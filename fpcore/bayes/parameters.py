"""A model's priors and fixed values, with defaults scaled to the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.bayes.data import Setup
from fpcore.errors import InputError, check_number, listing
from fpcore.kernels.neighbors import NeighborSearch, bounds, spatial_order
from fpcore.kernels.vecchia import require_distinct
from fpcore.mcmc.priors import (
    MOST,
    HalfCauchy,
    InverseGamma,
    LogUniform,
    Prior,
    check_names,
    check_range,
)
from fpcore.solvers.regional.layout import Layout
from fpcore.solvers.regional.sampler import Unknowns

_ABSENT = {"nugget": 1.0, "partial_sill": 1.0, "decay": 1.0, "region_variance": 0.0}


@dataclass(frozen=True, eq=False)
class Settings:
    given: dict[str, Any]  # by parameter: a prior, a number, or numbers by region
    unknowns: Unknowns
    scale: InverseGamma | float | None

    @classmethod
    def of(cls, setup: Setup, options: Mapping[str, Any]) -> "Settings":
        layout, has_regions = setup.layout, setup.region is not None
        of_field = ["partial_sill", "decay"] if layout.shape else []
        names = ["nugget", *of_field, *["region_variance"] * has_regions]
        regional = ["nugget"] * (has_regions and options["nuggets"] == "regional")
        regional += of_field * layout.separate
        guesses, defaults = _defaults(layout)
        given, scale = _given(options, names)
        n, p = layout.rows.design.shape
        if n == p and scale == 1 and not given.keys() >= set(names):
            raise InputError(
                f"{n} observations for {p} coefficients leave none to scale the priors. Observe "
                "more units, or give every prior."
            )
        if (
            setup.trend.exact
            and n > p
            and scale == 1
            and not len(layout.prior)
            and given.keys() <= {"decay"}
        ):
            given, scale = dict.fromkeys(names, 1.0) | {"decay": guesses["decay"]}, 0.0

        given = {name: given.get(name, defaults[name]) for name in names}
        priors = {name: check_range(name, v) for name, v in given.items() if isinstance(v, Prior)}
        fixed = {name: np.array([value]) for name, value in _ABSENT.items() if name not in names}
        for name in (name for name in names if name not in priors):
            if _is_by_region(given[name]) and name not in regional:
                raise InputError(f"The regions share one {name} in this model. Give one number.")
            fixed[name] = _values(name, given[name], setup.regions)
        if "nugget" in fixed and not fixed["nugget"].all():
            if layout.shape is None:
                raise InputError("Without a field, the nugget must be above 0.")
            order = spatial_order(layout.rows.points)
            require_distinct(layout.rows.points[order], setup.data.sample.rows[setup.order[order]])
        local = tuple(name for name in regional if name in priors)
        return cls(given, Unknowns(priors, fixed, guesses, local), scale)

    def scaled(self, scales: Floats) -> dict[str, Floats]:
        """The variances that go with draws of the scale."""
        fixed = self.unknowns.fixed
        return {
            name: np.multiply.outer(scales, fixed[name] if _is_by_region(v) else fixed[name][0])
            for name, v in self.given.items()
            if name != "decay"
        }

    def unsampled(self, regions: "pd.Index[Any]") -> dict[str, Floats]:
        by_region = {name: v for name, v in self.given.items() if _is_by_region(v)}
        return {name: _values(name, v, regions) for name, v in by_region.items()}

    def describe(self) -> list[str]:
        by_ratio = not isinstance(self.scale, float)
        lines = [
            f"scale ~ {self.scale or '1 / scale'}, and multiplies a Normal prior's variance"
        ] * by_ratio
        for name, value in self.given.items():
            if isinstance(value, Prior):
                each = ", in each region" * (name in self.unknowns.regional)
                lines.append(f"{name} ~ {value}{each}")
            else:
                number = "a value by region" if _is_by_region(value) else f"{value:.6g}"
                lines.append(f"{name} = {number}{' × scale' * (by_ratio and name != 'decay')}")
        return [f"  {line}" for line in lines]


def _given(options: Mapping[str, Any], names: list[str]) -> tuple[dict[str, Any], Any]:
    """What the caller set, and the scale or its prior."""
    exact, variances = options["ratios"] is not None, [name for name in names if name != "decay"]
    known = check_names("priors", options["priors"], [*_ABSENT, "coefficients", *["scale"] * exact])
    given = {name: value for name, value in known.items() if name in (*names, "scale")}
    if (covariance := options.get("covariance")) is not None:
        numbers = {"nugget": covariance.nugget, "partial_sill": covariance.partial_sill}
        numbers["decay"] = covariance.range and 1 / covariance.range
        for name in (name for name, value in numbers.items() if value is not None):
            if name in given:
                raise InputError(f"The covariance fixes the {name}, so priors cannot set it too.")
            given[name] = numbers[name]
    if not exact:
        return given, 1.0

    if not isinstance(scale := given.pop("scale", None), InverseGamma | None):
        raise InputError(f"priors['scale'] must be an InverseGamma, not {scale!r}.")
    if twice := [name for name in variances if name in given]:
        raise InputError(f"With ratios=, give {listing(twice)} there and nowhere else.")
    given |= {"nugget": 1.0} | check_names("ratios", options["ratios"], variances)
    if free := [name for name in names if name not in given or isinstance(given[name], Prior)]:
        raise InputError(
            f"Exact draws need a number for {listing(free)}: in ratios= for a variance, and in "
            "priors= for the decay."
        )
    return given, scale


def _is_by_region(value: object) -> bool:
    return isinstance(value, Mapping | pd.Series)


def _values(name: str, value: Any, regions: "pd.Index[Any]") -> Floats:
    least = 0.0 if name in ("nugget", "region_variance") else 1 / MOST
    if not _is_by_region(value):
        return np.array([check_number(f"Unless it has a prior, {name}", value, least, MOST)])
    if absent := [region for region in regions if region not in value]:
        raise InputError(f"No {name} is given for the regions {listing(absent)}. Give each one.")
    return np.array([check_number(f"The {name} of {r!r}", value[r], least, MOST) for r in regions])


def _defaults(layout: Layout) -> tuple[dict[str, float], dict[str, Prior]]:
    """Guesses, and priors that are weak around them."""
    residuals, (points, _, regions) = layout.residuals, layout.rows
    n, variance = len(residuals), float(np.mean(residuals**2)) or 1.0
    extent = spacing = 1.0
    if layout.shape is None:
        means = np.bincount(regions, residuals) / np.bincount(regions)
        nugget = np.sum((residuals - means[regions]) ** 2) / max(n - layout.regions, 1)
    else:
        nearest = NeighborSearch(points).nearest(points, 2)
        others = np.where(nearest[:, 0] == np.arange(n), nearest[:, -1], nearest[:, 0])
        nugget = np.mean((residuals - residuals[others]) ** 2) / 4  # half the semivariance
        gaps = np.linalg.norm(points - points[others], axis=1)
        extent = float(np.linalg.norm(bounds(points)[1])) or 1.0
        spacing = float(np.median(gaps[gaps > 0])) if gaps.any() else extent
    noise = float(nugget) if nugget > 1e-12 * variance else variance / 2
    guesses = {"nugget": noise, "partial_sill": variance / 2, "region_variance": variance / 4}
    return guesses | {"decay": 1 / sqrt(spacing * extent)}, {
        "nugget": InverseGamma(2, noise),
        "partial_sill": InverseGamma(2, variance / 2),
        "decay": LogUniform(0.5 / extent, 3 / spacing),
        "region_variance": HalfCauchy(sqrt(variance)),
    }
