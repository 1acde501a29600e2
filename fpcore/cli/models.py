"""The models that `--model` names."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Collection
from dataclasses import replace
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from fpcore.cli import files
from fpcore.cli.learners import LEARNERS, learner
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
_TRANSFORM = ("transform", "shift", "power")
_BAYESIAN_FIELD = (*_FIELD, *_TRANSFORM, *_CHAINS)
_AREAS = "adjacency", "spatial", *_CHAINS
MODELS = {
    "kriging": Model("Kriging", ("coords",), (*_FIELD, *_TRANSFORM, "strata")),
    "regression": Model("Regression", (), (*_TRANSFORM, "strata", "variance_power")),
    "residual-kriging": Model(
        "ResidualKriging", ("coords",), (*_FIELD, "strata", "scaling", "variance_power")
    ),
    "cross-fitted": Model("CrossFitted", ("learner",), ("folds",)),
    "two-stage": Model("bayes.TwoStage", ("region",), (*_TRANSFORM, *_CHAINS)),
    "spatial": Model("bayes.Spatial", ("coords",), _BAYESIAN_FIELD),
    "two-stage-spatial": Model("bayes.TwoStageSpatial", ("region", "coords"), _BAYESIAN_FIELD),
    "regional-spatial": Model("bayes.RegionalSpatial", ("region", "coords"), _BAYESIAN_FIELD),
    "nested-error": Model(
        "smallarea.NestedError",
        ("area",),
        ("weights", "adjustment", "fitting", *_TRANSFORM, *_CHAINS),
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


def configure_common(parser: ArgumentParser, choices: Collection[str], model_help: str) -> Any:
    """Add --model and the options of kriging, regression and learners. Return their group."""
    group = parser.add_argument_group("models")
    add = group.add_argument
    add("--model", choices=choices, metavar="MODEL", help=model_help)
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
        "--transform",
        help="Model the log or the box-cox transform of the response. Results stay on the "
        "response's own scale.",
    )
    add("--shift", type=float, help="Add this constant to the response before the --transform.")
    add(
        "--power",
        type=float,
        help="The power of --transform box-cox. Without it, the power is estimated.",
    )
    add(
        "--learner",
        choices=LEARNERS,
        help="Use this learner of scikit-learn as the model, which is then cross-fitted. Its "
        "features are the terms of the --formula.",
    )
    add("--folds", type=int, help="The number of folds for a --learner. The default is 10.")
    return group


def configure(parser: ArgumentParser, weights_help: str) -> None:
    """Add the options that choose any model and set its arguments."""
    add = configure_common(
        parser,
        MODELS,
        "The model is one of %(choices)s. The default is kriging, unless the other options name "
        "a learner or describe a design.",
    ).add_argument
    add("--weights", metavar="COLUMN", help=weights_help)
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


def name_of(options: Namespace) -> str:
    """Return the name of the model, which by default is kriging unless there is a --learner."""
    return str(options.model or ("cross-fitted" if options.learner else "kriging"))


def chosen(options: Namespace) -> Model:
    """Return the model that the options name."""
    return MODELS[name_of(options)]


def require_use_of_draws(options: Namespace) -> None:
    """Refuse --draws in a command that could use it for chains only, if the model has none."""
    if options.draws is not None and not chosen(options).has_chains:
        raise InputError("This model has no chains, so no --draws.")


def fit(table: object, options: Namespace, elsewhere: Collection[str] = ()) -> Fit:
    """Fit the model that the options describe.

    Options that have a use `elsewhere`, as in a design, need not be ones that the model takes.
    """
    model = chosen(options)
    arguments = given(options, _CHAINS)
    if model.has_chains or options.learner:
        arguments["rng"] = options.seed
    if model.has_chains and options.draws:
        arguments["draws"] = options.draws
    fitted: Fit = described(table, options, elsewhere).fit(table, **arguments)
    _warn_of_fit(fitted, options)
    return fitted


def described(table: object, options: Namespace, elsewhere: Collection[str] = ()) -> Any:
    """Return the model that the options describe for this table, before it is fitted."""
    model = chosen(options)
    settings = given(options, MODEL_OPTIONS - ({*elsewhere} - {*model.needs, *model.takes}))
    _check(name_of(options), settings, has_geometry=hasattr(type(table), "crs"))
    if "learner" in settings:
        settings["learner"] = learner(options.learner)
    if "covariance" in settings:
        settings["covariance"] = FAMILIES[options.covariance]()
        if model.has_chains and options.covariance == "matern":
            # The Bayesian models do not estimate the smoothness.
            settings["covariance"] = replace(settings["covariance"], smoothness=1.5)
    if "fitting" in settings:
        settings["method"] = settings.pop("fitting")
    if "adjacency" in settings:
        settings["adjacency"] = files.read_pairs(options.adjacency, options)
    for name in _CHAINS:  # These are arguments of the fit.
        settings.pop(name, None)
    model_class: Any = attrgetter(model.path)(import_module("fpcore"))
    return model_class(options.formula, **settings)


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
