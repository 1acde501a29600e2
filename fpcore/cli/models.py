"""The models that `--model` names."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from fpcore.covariance import FAMILIES
from fpcore.errors import InputError

if TYPE_CHECKING:
    from fpcore.models.base import Fit


def _kriging(table: object, settings: dict[str, Any]) -> Fit:
    from fpcore.models.kriging import Kriging

    return Kriging(**settings).fit(table)


def _regression(table: object, settings: dict[str, Any]) -> Fit:
    from fpcore.models.regression import Regression

    return Regression(**settings).fit(table)


def _residual_kriging(table: object, settings: dict[str, Any]) -> Fit:
    from fpcore.models.residual_kriging import ResidualKriging

    if "variance_power" in settings and settings.get("scaling") != "heterogeneous":
        raise InputError(
            "Residual kriging uses --variance-power with --scaling heterogeneous only."
        )
    return ResidualKriging(**settings).fit(table)


_SPATIAL = "coords", "crs", "covariance"

# How to fit each, and the options that it takes. It needs --coords and --region if it takes them.
MODELS: dict[str, tuple[Callable[[object, dict[str, Any]], Fit], tuple[str, ...]]] = {
    "kriging": (_kriging, (*_SPATIAL, "strata")),
    "regression": (_regression, ("strata", "variance_power")),
    "residual-kriging": (_residual_kriging, (*_SPATIAL, "strata", "scaling", "variance_power")),
}
OF_MODELS = {name for _, names in MODELS.values() for name in names}
_REQUIRED = "coords", "region"


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("models").add_argument
    add("--model", choices=MODELS, help="default: kriging, unless a design is described")
    add("--covariance", choices=FAMILIES, help="default: exponential")
    add("--variance-power", type=float, metavar="P", help="the variance goes as the mean to this")
    add("--scaling", help="of the residuals: none, homogeneous or heterogeneous")


def fit(table: object, options: Namespace, others: tuple[str, ...]) -> Fit:
    """`others` are the options of designs."""
    name = options.model or "kriging"
    fitter, taken = MODELS[name]
    given = {key: v for key in (*OF_MODELS, *others) if (v := getattr(options, key)) is not None}
    for key in sorted(given.keys() - taken):
        raise InputError(f"The model {name} does not take {flag(key)}.")
    for key in (key for key in _REQUIRED if key in taken and key not in given):
        raise InputError(f"Give {flag(key)} for {name}, or --weights for a design-based estimate.")
    if "covariance" in given:
        given["covariance"] = FAMILIES[given["covariance"]]()
    return fitter(table, given | {"formula": options.formula})


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
