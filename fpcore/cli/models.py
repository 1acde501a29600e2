"""The models that `--model` names."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from importlib import import_module
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from fpcore.cli.options import names
from fpcore.covariance import FAMILIES
from fpcore.errors import InputError

if TYPE_CHECKING:
    from fpcore.models.base import Fit


class Model(NamedTuple):
    """A class within `fpcore`, with the options that it needs and the others that it takes."""

    path: str
    needs: tuple[str, ...] = ()
    takes: tuple[str, ...] = ()

    @property
    def is_drawn(self) -> bool:
        return "chains" in self.takes


_FIELD, _RUN = ("crs", "covariance"), ("chains", "warmup")
MODELS = {
    "kriging": Model("Kriging", ("coords",), (*_FIELD, "strata")),
    "regression": Model("Regression", (), ("strata", "variance_power")),
    "residual-kriging": Model(
        "ResidualKriging", ("coords",), (*_FIELD, "strata", "scaling", "variance_power")
    ),
    "two-stage": Model("bayes.TwoStage", ("region",), _RUN),
    "spatial": Model("bayes.Spatial", ("coords",), (*_FIELD, *_RUN)),
    "two-stage-spatial": Model("bayes.TwoStageSpatial", ("region", "coords"), (*_FIELD, *_RUN)),
    "regional-spatial": Model("bayes.RegionalSpatial", ("region", "coords"), (*_FIELD, *_RUN)),
}
OF_MODELS = {name for model in MODELS.values() for name in (*model.needs, *model.takes)}


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("models").add_argument
    add("--model", choices=MODELS, help="default: kriging, unless a design is described")
    add("--covariance", choices=FAMILIES, help="default: exponential")
    add("--variance-power", type=float, metavar="P", help="the variance goes as the mean to this")
    add("--scaling", help="of the residuals: none, homogeneous or heterogeneous")
    add("--region", type=names, metavar="COLUMN", help="the first stage of a two-stage sample")
    add("--chains", type=int, help="of a posterior (default: 2), which each keep --draws")
    add("--warmup", type=int, help="draws that each chain discards")


def chosen(options: Namespace) -> Model:
    return MODELS[options.model or "kriging"]


def fit(table: object, options: Namespace, others: tuple[str, ...]) -> Fit:
    """`others` are the options of designs."""
    name, model = options.model or "kriging", chosen(options)
    given = {key: v for key in (*OF_MODELS, *others) if (v := getattr(options, key)) is not None}
    for key in sorted(given.keys() - {*model.needs, *model.takes}):
        raise InputError(f"The model {name} does not take {flag(key)}.")
    for key in (key for key in model.needs if key not in given):
        raise InputError(f"Give {flag(key)} for {name}, or --weights for a design-based estimate.")
    if (
        name == "residual-kriging"
        and "variance_power" in given
        and options.scaling != "heterogeneous"
    ):
        raise InputError(
            "Residual kriging uses --variance-power with --scaling heterogeneous only."
        )
    if "covariance" in given:
        given["covariance"] = FAMILIES[given["covariance"]]()
        if model.is_drawn and options.covariance == "matern":
            given["covariance"] = replace(given["covariance"], smoothness=1.5)
    run = {key: given.pop(key) for key in _RUN if key in given}
    if model.is_drawn:
        run |= {"rng": options.seed} | ({} if options.draws is None else {"draws": options.draws})
    made: Any = attrgetter(model.path)(import_module("fpcore"))
    return cast("Fit", made(options.formula, **given).fit(table, **run))


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
