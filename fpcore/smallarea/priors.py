"""The priors of a mixed model: their defaults, and checks of those that a user gives."""

from collections.abc import Mapping, Sequence
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from fpcore._types import Floats
from fpcore.errors import check_number
from fpcore.mcmc.priors import (
    MOST,
    HalfCauchy,
    Prior,
    Root,
    Uniform,
    UniformSd,
    check_names,
    check_range,
    coefficient_priors,
)
from fpcore.predictive.response import Response
from fpcore.solvers.latent.model import Component
from fpcore.solvers.linear.trend import Trend

# The defaults on the logit scale are those of Parker, Janicki and Holan (2019, equation 27).
LOGIT_COEFFICIENT_SD = sqrt(10)
_LOGIT_EFFECT_SCALE = 5

_CORRELATIONS = "spatial_correlation", "autocorrelation"
# Every model accepts these names, so that one mapping of priors can serve several models.
_STANDARD_NAMES = (
    *_CORRELATIONS,
    "unit_variance",
    "area_variance",
    "spatial_variance",
    "weight_variance",
    "weight_range",
    "coefficients",
)


class Hyperprior(NamedTuple):
    """What the sampler needs to know of one variance, correlation or range."""

    prior: Prior | float  # a number fixes the parameter
    start: float  # where the search for the posterior's mode starts


def given_priors(priors: Mapping[str, object] | None, parameters: list[str]) -> Mapping[str, Any]:
    """Return the user's priors by name, and refuse a name that no small-area model has."""
    return check_names("priors", priors, dict.fromkeys([*parameters, *_STANDARD_NAMES]))


def coefficient_prior(
    given: object, names: list[str], trend: Trend, response_model: Response
) -> Floats:
    """Return normal priors on β as pseudo-observations [X y] of variance 1, in the trend's basis.

    The shape is (p, p + 1). A flat prior, the default for a normal response, is a row of zeros.
    """
    means, inverse_sds = coefficient_priors(given, names)
    rows = np.column_stack([trend.basis, means - trend.coefficients]) * inverse_sds[:, np.newaxis]
    if not response_model.is_normal:
        is_flat = inverse_sds == 0
        rows[is_flat] = np.eye(len(names), len(names) + 1)[is_flat] / LOGIT_COEFFICIENT_SD
    return np.asarray(rows)


def hyperprior(
    name: str,
    given: Mapping[str, Any],
    components: Sequence[Component],
    response_model: Response,
    spread: float,
) -> Hyperprior:
    """Return a parameter's given prior or else its default. `spread` is the residuals' scale."""
    default = _default(name, components, response_model, spread)
    return Hyperprior(_checked(name, given.get(name, default.prior)), default.start)


def _default(
    name: str, components: Sequence[Component], response_model: Response, spread: float
) -> Hyperprior:
    """Return the default prior of a parameter, with a rough guess at its value."""
    if name in _CORRELATIONS:
        return Hyperprior(Uniform(-1, 1), start=0.3)
    if name == "weight_range":
        weights = next(each.levels for each in components if name in each.parameters)
        sd = float(np.std(weights))
        return Hyperprior(HalfCauchy(sd), start=sd)
    start = spread**2 if name == "unit_variance" else spread**2 * 0.2
    if name == "area_variance" and response_model.is_transformed:
        # Under a heavy-tailed prior, an unsampled area would have no mean on the data's scale.
        return Hyperprior(UniformSd(0, 2 * spread), start)
    scale = spread if response_model.is_normal else _LOGIT_EFFECT_SCALE
    return Hyperprior(HalfCauchy(scale), start)


def _checked(name: str, value: object) -> Prior | float:
    """Return a prior or a fixed value, if it lies within the parameter's range."""
    if name in _CORRELATIONS:
        if isinstance(value, Prior):
            return check_range(name, value, -1, 1)
        return check_number(name, value, -1 + 1e-9, 1 - 1e-9)
    if isinstance(value, HalfCauchy) and name == "weight_range":
        # `HalfCauchy` describes the root of a variance, and here it must describe the range itself.
        return Root(value)
    if isinstance(value, Prior):
        return check_range(name, value)
    return check_number(f"Unless it has a prior, {name}", value, 1 / MOST, MOST)
