"""The models that `--model` names."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from fpcore.cli import files
from fpcore.cli.options import flag, given, names
from fpcore.covariance import FAMILIES
from fpcore.errors import InputError, warn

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
_AREAS = "adjacency", "spatial", *_RUN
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
    "nested-error": Model(
        "smallarea.NestedError",
        ("area",),
        ("weights", "adjustment", "fitting", "transform", "shift", *_RUN),
    ),
    "pseudo-likelihood": Model(
        "smallarea.PseudoLikelihood",
        ("area",),
        ("weights", "family", "scaling", "groups", "corrected", "fitting", *_AREAS),
    ),
    "weight-regression": Model(
        "smallarea.WeightRegression", ("area", "weights"), ("family", "smoother", *_AREAS)
    ),
    "joint": Model("smallarea.JointModel", ("area", "weights"), ("family", *_AREAS)),
    "effective-binomial": Model(
        "smallarea.EffectiveBinomial", ("area", "weights"), ("time", *_AREAS)
    ),
    "malec": Model("smallarea.Malec", ("area", "weights"), ("demographics", *_AREAS)),
}
OF_MODELS = {name for model in MODELS.values() for name in (*model.needs, *model.takes)}


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("models").add_argument
    add("--model", choices=MODELS, help="default: kriging, unless a design is described")
    add("--weights", metavar="COLUMN", help="survey weights, also of a design")
    add("--covariance", choices=FAMILIES, help="default: exponential")
    add("--variance-power", type=float, metavar="P", help="the variance goes as the mean to this")
    add(
        "--scaling",
        help="of residuals (as homogeneous), or of weights (as effective)",
    )
    add("--region", type=names, metavar="COLUMN", help="the first stage of a two-stage sample")
    add("--chains", type=int, help="of a posterior (default: 2), which each keep --draws")
    add("--warmup", type=int, help="draws that each chain discards")
    add = parser.add_argument_group("small-area models").add_argument
    add("--area", type=names, metavar="COLUMN")
    add("--family", help="gaussian (default) or bernoulli")
    add("--fitting", help="reml, ml or bayes")
    add("--adjustment", help="for --weights: you-rao, augmented or pfeffermann-sverchkov")
    add("--transform", help="log or box-cox, of the response plus --shift")
    add("--shift", type=float)
    add("--groups", type=names, metavar="COLUMN", help="each adds a random effect")
    add("--corrected", action="store_true", default=None, help="for the design's effect on errors")
    add("--smoother", help="gp (default) or spline")
    add("--adjacency", type=Path, metavar="FILE", help="two columns of neighbouring areas")
    add("--spatial", help="car or icar")
    add("--time", metavar="COLUMN", help="whole periods")
    add("--demographics", type=names, metavar="COLUMN")


def chosen(options: Namespace) -> Model:
    return MODELS[options.model or "kriging"]


def fit(table: object, options: Namespace, others: tuple[str, ...] = ()) -> Fit:
    """`others` are the options of designs."""
    model, settings = chosen(options), given(options, (*OF_MODELS, *others))
    _check(options.model or "kriging", settings, hasattr(type(table), "crs"))
    if "covariance" in settings:
        settings["covariance"] = FAMILIES[options.covariance]()
        if model.is_drawn and options.covariance == "matern":
            settings["covariance"] = replace(settings["covariance"], smoothness=1.5)
    if "fitting" in settings:
        settings["method"] = settings.pop("fitting")
    if "adjacency" in settings:
        settings["adjacency"] = files.read_pairs(options.adjacency, options)
    run = {key: settings.pop(key) for key in _RUN if key in settings}
    if model.is_drawn:
        run |= {"rng": options.seed} | ({"draws": options.draws} if options.draws else {})
    made: Any = attrgetter(model.path)(import_module("fpcore"))
    fitted: Fit = made(options.formula, **settings).fit(table, **run)
    if not hasattr(fitted, "draws") and not fitted.converged:  # chains have their own warning
        warn("The fit did not converge.")
    if options.warmup is not None and not hasattr(fitted, "draws"):
        warn("This fit has no chains to warm up, so --warmup was not used. See --fitting bayes.")
    if options.spatial is not None and options.adjacency is None:
        warn("--spatial was not used, because it needs an --adjacency.")
    return fitted


def _check(name: str, settings: dict[str, Any], has_points: bool) -> None:
    model = MODELS[name]
    for key in sorted(settings.keys() - {*model.needs, *model.takes}):
        raise InputError(f"The model {name} does not take {flag(key)}.")
    for key in model.needs:
        if key not in settings and not (key == "coords" and has_points):
            other = ", or --weights for a design-based estimate" if name == "kriging" else ""
            raise InputError(f"Give {flag(key)} for {name}{other}.")
    unused = name == "residual-kriging" and settings.get("scaling") != "heterogeneous"
    if unused and "variance_power" in settings:
        raise InputError(
            "Residual kriging uses --variance-power with --scaling heterogeneous only."
        )
