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
    def has_chains(self) -> bool:
        """Return whether the model can be fitted by Markov chain Monte Carlo."""
        return "chains" in self.takes


_FIELD = ("crs", "covariance")
_CHAINS = ("chains", "warmup")
_AREAS = "adjacency", "spatial", *_CHAINS
MODELS = {
    "kriging": Model("Kriging", ("coords",), (*_FIELD, "strata")),
    "regression": Model("Regression", (), ("strata", "variance_power")),
    "residual-kriging": Model(
        "ResidualKriging", ("coords",), (*_FIELD, "strata", "scaling", "variance_power")
    ),
    "two-stage": Model("bayes.TwoStage", ("region",), _CHAINS),
    "spatial": Model("bayes.Spatial", ("coords",), (*_FIELD, *_CHAINS)),
    "two-stage-spatial": Model("bayes.TwoStageSpatial", ("region", "coords"), (*_FIELD, *_CHAINS)),
    "regional-spatial": Model("bayes.RegionalSpatial", ("region", "coords"), (*_FIELD, *_CHAINS)),
    "nested-error": Model(
        "smallarea.NestedError",
        ("area",),
        ("weights", "adjustment", "fitting", "transform", "shift", *_CHAINS),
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
MODEL_OPTIONS = {name for model in MODELS.values() for name in (*model.needs, *model.takes)}


def configure(parser: ArgumentParser) -> None:
    """Add the options that choose a model and set its arguments."""
    add = parser.add_argument_group("models").add_argument
    add(
        "--model",
        choices=MODELS,
        metavar="MODEL",
        help="The model is one of %(choices)s. The default is kriging, unless the other options "
        "describe a design.",
    )
    add(
        "--weights",
        metavar="COLUMN",
        help="The column of survey weights, for a design or a small-area model.",
    )
    add(
        "--covariance",
        choices=FAMILIES,
        help="The family of the spatial covariance. The default is exponential.",
    )
    add(
        "--variance-power",
        type=float,
        metavar="P",
        help="Make the error variance proportional to this power of the mean.",
    )
    add(
        "--scaling",
        help="For residual-kriging, say how residuals are standardised: homogeneous (the "
        "default), heterogeneous or none. For pseudo-likelihood, say how the weights are "
        "rescaled, such as effective.",
    )
    add(
        "--region",
        type=names,
        metavar="COLUMNS",
        help="The columns that identify the regions, which are the first stage of a two-stage "
        "sample.",
    )
    add(
        "--chains",
        type=int,
        help="The number of chains of a Bayesian model, each of which keeps --draws draws. The "
        "default is 2.",
    )
    add("--warmup", type=int, help="The number of draws that each chain discards at its start.")
    add = parser.add_argument_group("small-area models").add_argument
    add(
        "--area",
        type=names,
        metavar="COLUMNS",
        help="The columns whose labels define the small areas.",
    )
    add(
        "--family",
        help="The response's distribution is gaussian (the default), or bernoulli for 0 and 1.",
    )
    add(
        "--fitting",
        help="Fit by reml, ml or bayes. The choices and the default depend on the model.",
    )
    add(
        "--adjustment",
        help="Say how nested-error uses the --weights: you-rao, augmented or "
        "pfeffermann-sverchkov.",
    )
    add(
        "--transform",
        help="Model the log or the box-cox transform of the response. Results stay on the "
        "response's own scale.",
    )
    add("--shift", type=float, help="Add this constant to the response before the --transform.")
    add(
        "--groups",
        type=names,
        metavar="COLUMNS",
        help="Add a random effect for each of these columns.",
    )
    add(
        "--corrected",
        action="store_true",
        default=None,
        help="Correct the errors of pseudo-likelihood for the effect of the sampling design.",
    )
    add(
        "--smoother",
        help="Say how weight-regression smooths over the weights: gp, a Gaussian process (the "
        "default), or spline.",
    )
    add(
        "--adjacency",
        type=Path,
        metavar="FILE",
        help="A file of two columns, in which each row names a pair of neighbouring areas. It "
        "adds a spatial effect.",
    )
    add(
        "--spatial",
        help="The prior of the spatial effect is car (conditional autoregressive) or icar (its "
        "intrinsic form). It needs --adjacency.",
    )
    add(
        "--time",
        metavar="COLUMN",
        help="The column that numbers the periods with whole numbers, for effective-binomial.",
    )
    add(
        "--demographics",
        type=names,
        metavar="COLUMNS",
        help="The columns that define the demographic groups of the malec model.",
    )


def chosen(options: Namespace) -> Model:
    """Return the model that --model names, which by default is kriging."""
    return MODELS[options.model or "kriging"]


def fit(table: object, options: Namespace, design_options: tuple[str, ...] = ()) -> Fit:
    """Fit the model that the options describe. It refuses `design_options` that it cannot use."""
    model = chosen(options)
    settings = given(options, (*MODEL_OPTIONS, *design_options))
    _check(options.model or "kriging", settings, has_geometry=hasattr(type(table), "crs"))
    if "covariance" in settings:
        settings["covariance"] = FAMILIES[options.covariance]()
        if model.has_chains and options.covariance == "matern":
            # The Bayesian models do not estimate the smoothness.
            settings["covariance"] = replace(settings["covariance"], smoothness=1.5)
    if "fitting" in settings:
        settings["method"] = settings.pop("fitting")
    if "adjacency" in settings:
        settings["adjacency"] = files.read_pairs(options.adjacency, options)

    chain_settings = {name: settings.pop(name) for name in _CHAINS if name in settings}
    if model.has_chains:
        chain_settings["rng"] = options.seed
        if options.draws:
            chain_settings["draws"] = options.draws
    model_class: Any = attrgetter(model.path)(import_module("fpcore"))
    fitted: Fit = model_class(options.formula, **settings).fit(table, **chain_settings)
    _warn_of_fit(fitted, options)
    return fitted


def _warn_of_fit(fitted: Fit, options: Namespace) -> None:
    """Warn of a search that did not converge, and of options that the fit did not use."""
    has_chains = hasattr(fitted, "draws")
    if not has_chains and not fitted.converged:  # Chains give their own warning.
        warn("The fit did not converge.")
    if options.warmup is not None and not has_chains:
        warn("This fit has no chains to warm up, so --warmup was not used. See --fitting bayes.")
    if options.spatial is not None and options.adjacency is None:
        warn("--spatial was not used, because it needs an --adjacency.")


def _check(name: str, settings: dict[str, Any], has_geometry: bool) -> None:
    """Refuse an option that the model does not take, and the lack of one that it needs."""
    model = MODELS[name]
    misplaced = settings.keys() - {*model.needs, *model.takes}
    if misplaced:
        raise InputError(f"The model {name} does not take {flag(min(misplaced))}.")
    for key in model.needs:
        if key not in settings and not (key == "coords" and has_geometry):
            other = ", or --weights for a design-based estimate" if name == "kriging" else ""
            raise InputError(f"Give {flag(key)} for {name}{other}.")
    ignores_power = name == "residual-kriging" and settings.get("scaling") != "heterogeneous"
    if ignores_power and "variance_power" in settings:
        raise InputError(
            "Residual kriging uses --variance-power with --scaling heterogeneous only."
        )
