"""A model's priors and fixed values, with defaults that are scaled to the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.bayes.data import ModelData
from fpcore.covariance import Covariance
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

# The solver needs a value for every parameter. These stand in for those that a model lacks.
_PLACEHOLDERS = {"nugget": 1.0, "partial_sill": 1.0, "decay": 1.0, "region_variance": 0.0}


@dataclass(frozen=True, eq=False)
class Parameters:
    """What is assumed about each covariance parameter of a model."""

    settings: dict[str, Any]  # by parameter: a prior, a number, or numbers by region
    unknowns: Unknowns  # the same, as the sampler needs it
    # The factor that multiplies all variances. Under `ratios=` this is its prior, and None means
    # 1 / scale. Otherwise it is 1, or 0 if the trend fits exactly.
    scale: InverseGamma | float | None

    @classmethod
    def of(cls, data: ModelData, options: Mapping[str, Any]) -> "Parameters":
        """Check what a model's options set, and give the other parameters their default priors."""
        layout = data.layout
        names, regional = _parameter_names(data, options)
        guesses, defaults = _defaults(layout)
        given, scale = _given(options, names)
        n, p = layout.rows.design.shape
        if n == p and scale == 1 and not given.keys() >= set(names):
            raise InputError(
                f"{n} observations for {p} coefficients leave none to scale the priors. Observe "
                "more units, or give every prior."
            )
        has_no_assumptions = scale == 1 and not len(layout.prior) and given.keys() <= {"decay"}
        if data.trend.exact and n > p and has_no_assumptions:
            # The default priors are scaled to the residuals, which are zero, so all variances are.
            given = dict.fromkeys(names, 1.0) | {"decay": guesses["decay"]}
            scale = 0.0

        settings = {name: given.get(name, defaults[name]) for name in names}
        priors = {
            name: check_range(name, setting)
            for name, setting in settings.items()
            if isinstance(setting, Prior)
        }
        unknowns = Unknowns(
            priors=priors,
            fixed=_fixed_values(data, settings, regional),
            guesses=guesses,
            regional=tuple(name for name in regional if name in priors),
        )
        return cls(settings, unknowns, scale)

    def variances_at(self, scales: Floats) -> dict[str, Floats]:
        """Return the draws of each variance that go with these draws of the scale."""
        variances = {}
        for name, setting in self.settings.items():
            if name != "decay":
                ratios = self.unknowns.fixed[name]
                ratios = ratios if _is_by_region(setting) else ratios[0]
                variances[name] = np.multiply.outer(scales, ratios)
        return variances

    def of_unsampled(self, regions: "pd.Index[Any]") -> dict[str, Floats]:
        """Return these regions' values of the parameters that are fixed region by region."""
        return {
            name: _checked_values(name, setting, regions)
            for name, setting in self.settings.items()
            if _is_by_region(setting)
        }

    def describe(self) -> list[str]:
        """Return a summary's lines about the priors and the fixed values."""
        has_ratios = not isinstance(self.scale, float)
        lines = []
        if has_ratios:
            prior = self.scale or "1 / scale"
            lines.append(f"  scale ~ {prior}, and multiplies a Normal prior's variance")
        for name, setting in self.settings.items():
            if isinstance(setting, Prior):
                where = ", in each region" if name in self.unknowns.regional else ""
                lines.append(f"  {name} ~ {setting}{where}")
            else:
                value = "a value by region" if _is_by_region(setting) else f"{setting:.6g}"
                factor = " × scale" if has_ratios and name != "decay" else ""
                lines.append(f"  {name} = {value}{factor}")
        return lines


def _parameter_names(data: ModelData, options: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """Return the names of the model's parameters, and of those that differ between regions."""
    names = ["nugget"]
    regional = []
    if data.region is not None and options["nuggets"] == "regional":
        regional.append("nugget")
    if data.layout.has_field:
        names += ["partial_sill", "decay"]
        if data.layout.separate:
            regional += ["partial_sill", "decay"]
    if data.region is not None:
        names.append("region_variance")
    return names, regional


def _given(
    options: Mapping[str, Any], names: list[str]
) -> tuple[dict[str, Any], InverseGamma | float | None]:
    """Return what the user has set for the named parameters, and the scale or its prior."""
    has_ratios = options["ratios"] is not None
    allowed = [*_PLACEHOLDERS, "coefficients"]
    if has_ratios:
        allowed.append("scale")
    priors = check_names("priors", options["priors"], allowed)
    given = {name: setting for name, setting in priors.items() if name in names}
    for name, value in _fixed_by(options.get("covariance")).items():
        if name in given:
            raise InputError(f"The covariance fixes the {name}, so priors cannot set it too.")
        given[name] = value
    if not has_ratios:
        return given, 1.0

    scale = priors.get("scale")
    if not isinstance(scale, InverseGamma | None):
        raise InputError(f"priors['scale'] must be an InverseGamma, not {scale!r}.")
    variances = [name for name in names if name != "decay"]
    given_twice = [name for name in variances if name in given]
    if given_twice:
        raise InputError(f"With ratios=, give {listing(given_twice)} there and nowhere else.")
    given |= {"nugget": 1.0} | check_names("ratios", options["ratios"], variances)
    free = [name for name in names if name not in given or isinstance(given[name], Prior)]
    if free:
        raise InputError(
            f"Exact draws need a number for {listing(free)}: in ratios= for a variance, and in "
            "priors= for the decay."
        )
    return given, scale


def _fixed_by(covariance: Covariance | None) -> dict[str, float]:
    """Return the parameters to which a covariance function gives numbers."""
    if covariance is None:
        return {}
    values = {
        "nugget": covariance.nugget,
        "partial_sill": covariance.partial_sill,
        "decay": 1 / covariance.range if covariance.range else covariance.range,
    }
    return {name: value for name, value in values.items() if value is not None}


def _fixed_values(
    data: ModelData, settings: dict[str, Any], regional: list[str]
) -> dict[str, Floats]:
    """Return the checked values of all parameters that have no prior."""
    fixed = {
        name: np.array([value]) for name, value in _PLACEHOLDERS.items() if name not in settings
    }
    for name, setting in settings.items():
        if isinstance(setting, Prior):
            continue
        if _is_by_region(setting) and name not in regional:
            raise InputError(f"The regions share one {name} in this model. Give one number.")
        fixed[name] = _checked_values(name, setting, data.regions)

    if "nugget" in fixed and not fixed["nugget"].all():
        if not data.layout.has_field:
            raise InputError("Without a field, the nugget must be above 0.")
        # Without noise, two observations at one place make the covariance singular.
        points = data.layout.rows.points
        order = spatial_order(points)
        require_distinct(points[order], data.observations.sample.rows[data.order[order]])
    return fixed


def _is_by_region(setting: object) -> bool:
    return isinstance(setting, Mapping | pd.Series)


def _checked_values(name: str, setting: Any, regions: "pd.Index[Any]") -> Floats:
    """Return a fixed parameter's one value, or its value in each of the regions."""
    least = 0.0 if name in ("nugget", "region_variance") else 1 / MOST
    if not _is_by_region(setting):
        return np.array([check_number(f"Unless it has a prior, {name}", setting, least, MOST)])
    absent = [region for region in regions if region not in setting]
    if absent:
        raise InputError(f"No {name} is given for the regions {listing(absent)}. Give each one.")
    return np.array(
        [check_number(f"The {name} of {label!r}", setting[label], least, MOST) for label in regions]
    )


def _defaults(layout: Layout) -> tuple[dict[str, float], dict[str, Prior]]:
    """Return a guess of each parameter from the residuals, and a weak prior around it."""
    residuals = layout.residuals
    points = layout.rows.points
    variance = float(np.mean(residuals**2)) or 1.0
    if layout.has_field:
        two_nearest = NeighborSearch(points).nearest(points, 2)
        is_itself = two_nearest[:, 0] == np.arange(layout.size)
        nearest = np.where(is_itself, two_nearest[:, -1], two_nearest[:, 0])
        # The guess is half the semivariance between nearest neighbours.
        nugget = float(np.mean((residuals - residuals[nearest]) ** 2) / 4)
        distances = np.linalg.norm(points - points[nearest], axis=1)
        extent = float(np.linalg.norm(bounds(points)[1])) or 1.0
        spacing = float(np.median(distances[distances > 0])) if distances.any() else extent
    else:
        regions = layout.rows.regions
        means = np.bincount(regions, residuals) / np.bincount(regions)
        within = np.sum((residuals - means[regions]) ** 2)
        nugget = float(within / max(layout.size - layout.regions, 1))
        extent = 1.0
        spacing = 1.0
    if nugget <= 1e-12 * variance:
        nugget = variance / 2

    guesses = {
        "nugget": nugget,
        "partial_sill": variance / 2,
        "region_variance": variance / 4,
        "decay": 1 / sqrt(spacing * extent),
    }
    # An inverse gamma of shape 2 has its scale as its mean, and an infinite variance. The range
    # lies between a third of the units' spacing and twice the sample's extent.
    priors: dict[str, Prior] = {
        "nugget": InverseGamma(2, nugget),
        "partial_sill": InverseGamma(2, variance / 2),
        "decay": LogUniform(0.5 / extent, 3 / spacing),
        "region_variance": HalfCauchy(sqrt(variance)),
    }
    return guesses, priors
