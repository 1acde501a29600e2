"""The four models of Chan-Golston, Banerjee and Handcock (2020, section IV)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cache
from textwrap import dedent, indent
from typing import Any, ClassVar, Literal, TypeVar

from fpcore._docstrings import shared_parameters
from fpcore._types import Seed
from fpcore.bayes.data import ModelData
from fpcore.bayes.fit import RegionalFit
from fpcore.bayes.parameters import Parameters
from fpcore.covariance import Covariance, Exponential
from fpcore.errors import check_choice
from fpcore.mcmc.chains import Run, State
from fpcore.models.posterior import Draws
from fpcore.models.transforms import choose_transform, least_squares_likelihood, log_jacobian
from fpcore.predictive.response import BoxCox
from fpcore.predictive.transform_choice import Transform
from fpcore.solvers.base import Solver
from fpcore.solvers.linear.trend import Trend
from fpcore.solvers.regional.conjugate import conjugate
from fpcore.solvers.regional.sampler import sample
from fpcore.tables.formula import observe
from fpcore.tables.labels import By
from fpcore.tables.table import Table

T = TypeVar("T")

_DESCRIPTIONS = {
    "priors": """
        priors : dict, optional
            It maps "nugget", "partial_sill", "decay" and "region_variance" to a prior, or to a
            number that fixes the parameter, and "coefficients" to a `Normal` or a dict of them by
            term. The decay is 1 / range. A parameter that differs between regions may be fixed by a
            dict of numbers by region. Coefficients that are left out have flat priors, and other
            parameters have weak ones that are scaled to the data. Those that the model lacks are
            ignored, so one dict serves all four models.
        ratios : dict, optional
            It fixes each variance as a multiple of one unknown "scale", whose `InverseGamma` prior
            may be given in `priors`. The draws are then exact and independent, and the variance of
            a `Normal` prior is a multiple of the scale too.
        """,
    "field": """
        covariance : Covariance, default Exponential()
            The field's covariance family. The parameters that it gives are fixed. Any smoothness or
            anisotropy must be given as numbers.
        solver : {"auto"}, Dense or Vecchia, default "auto"
            How the likelihood is computed. ``"auto"`` is `Dense()` for up to 600 observations under
            one field, or 65 in each of separate fields, and `Vecchia()` for more.
        """,
    "nuggets": """
        nuggets : {"regional", "common"}, default "regional"
            Whether each region has its own noise variance, or all share one.
        """,
}


def _documented(model: T) -> T:
    """Fill in the descriptions of parameters that the models share, in a model's docstring."""
    if model.__doc__:
        # From Python 3.13, the compiler strips a docstring's margin.
        margin = "    " if "\n    Parameters" in model.__doc__ else ""
        for name, text in _DESCRIPTIONS.items():
            description = indent(dedent(text), margin).strip()
            model.__doc__ = model.__doc__.replace(f"{{{name}}}", description)
    return shared_parameters(model)


@dataclass(frozen=True, eq=False)
class RegionalModel:
    """The settings and the fitting that the four models share."""

    formula: str
    _: KW_ONLY
    priors: Mapping[str, Any] | None = None
    ratios: Mapping[str, Any] | None = None
    transform: Transform | None = None
    shift: float = 0.0
    power: float | None = None

    _title: ClassVar[str]
    _separate: ClassVar[bool] = False  # whether the regions are independent given β

    @shared_parameters
    def fit(
        self,
        table: object,
        *,
        draws: int = 1000,
        chains: int = 2,
        warmup: int = 300,
        rng: Seed = None,
    ) -> RegionalFit:
        """Draw from the posterior, given the rows that have a response.

        The other rows are the nonsample. A warning says so if the chains have not mixed well.

        Parameters
        ----------
        {table}
        draws : int, default 1000
            How many draws each chain keeps.
        chains : int, default 2
            How many chains to run.
        warmup : int, default 300
            How many draws each chain discards at first, while it tunes itself.
        {rng}

        Returns
        -------
        RegionalFit
            The posterior.
        """
        return self._fit(Table.of(table), Run.of(draws, chains, warmup, rng))

    def _restore(self, table: Table, state: dict[str, Any]) -> RegionalFit:
        run = Run(**{name: value for name, value in state.items() if name != "power"})
        return self._fit(table, run, state.get("power"))

    def _choose_transform(self, table: Table, saved_power: float | None) -> BoxCox | None:
        """Return the transform. A power is estimated as if the errors were independent."""
        observed = cache(lambda: observe(self.formula, table))

        def log_likelihoods(transform: BoxCox) -> list[float]:
            data = observed()
            n, p = data.design.shape
            values = transform.to_model(data.response) - data.offset
            trend = Trend.of(data.design, values, data.encoding.names)
            likelihood = least_squares_likelihood(values - trend.mean(data.design), p)
            return [likelihood + log_jacobian(data.response, transform, n - p)]

        covariance = getattr(self, "covariance", None)
        has_fixed_variance = any(
            getattr(covariance, name, 0) for name in ("partial_sill", "nugget")
        )
        return choose_transform(
            self,
            table,
            log_likelihoods,
            is_scale_fixed=bool(self.priors) or has_fixed_variance,
            saved_power=saved_power,
        )

    def _fit(self, table: Table, run: Run, saved_power: float | None = None) -> RegionalFit:
        """Fit by MCMC if any covariance parameter has a prior, and otherwise in closed form."""
        options = vars(self)
        check_choice("nuggets", options.get("nuggets", "common"), ("regional", "common"))
        transform = self._choose_transform(table, saved_power)
        data = ModelData.of(table, options, self._separate, transform)
        parameters = Parameters.of(data, options)
        unknowns = parameters.unknowns
        if unknowns.priors:
            posterior, chains = sample(data.layout, unknowns, run)
        else:
            posterior, chains = conjugate(data.layout, unknowns.fixed, parameters.scale, run)
            chains |= parameters.variances_at(chains["scale"])

        values = run.saved or _with_original_coefficients(chains, data)
        labels = {name: data.regions for name, array in values.items() if array.ndim == 3}
        draws = Draws(values, labels | {"coefficients": data.terms})
        if unknowns.priors:
            draws.check()
        return RegionalFit(self, data, parameters, posterior, draws, run)


def _with_original_coefficients(chains: State, data: ModelData) -> State:
    """Return the chains with the coefficients first, rotated back to those of the formula."""
    coefficients = data.trend.coefficients + chains["coefficients"] @ data.trend.basis.T
    others = {name: values for name, values in chains.items() if name != "coefficients"}
    return {"coefficients": coefficients} | others


@dataclass(frozen=True, eq=False, kw_only=True)
class _FieldModel(RegionalModel):
    """The settings of a model that has a spatial field."""

    covariance: Covariance = field(default_factory=Exponential)
    solver: Solver | Literal["auto"] = "auto"
    crs: Any = None


@_documented
@dataclass(frozen=True, eq=False)
class TwoStage(RegionalModel):
    """The Bayesian model y = Xβ + a region effect + noise, for a two-stage sample.

    The region effects are independent and normal. Regions with no observed unit are predicted too.

    Parameters
    ----------
    {formula}
    region : str or sequence of str, optional
        The columns whose labels define the regions. Without them, this is the model of a simple
        random sample.
    {priors}
    {transform}
    {nuggets}

    Examples
    --------
    >>> import fpcore as fp
    >>> frame = {"y": [3, 4, None, 9, 8, None, 5, 7, None], "zone": list("aaabbbccc")}
    >>> model = fp.bayes.TwoStage("y ~ 1", "zone", ratios={"region_variance": 4})
    >>> model.fit(frame, rng=0).population().mean(by="zone").estimate.round(2)
    array([3.59, 8.41, 6.  ])
    """

    region: By = None
    _: KW_ONLY
    nuggets: Literal["regional", "common"] = "regional"

    _title = "two-stage"
    _separate = True


@_documented
@dataclass(frozen=True, eq=False)
class Spatial(_FieldModel):
    """The Bayesian model y = Xβ + a spatial field + noise.

    This is the model of `Kriging`, with the uncertainty of the covariance carried into all results.

    Parameters
    ----------
    {formula}
    {coords}
    {priors}
    {transform}
    {field}
    {crs}

    Examples
    --------
    >>> import fpcore as fp
    >>> frame = {"x": range(9), "y": [1, 2, None, 4, 5, 6, None, 8, 9]}
    >>> model = fp.bayes.Spatial("y ~ 1", "x", priors={"decay": 0.2}, ratios={"partial_sill": 9})
    >>> round(model.fit(frame, rng=0).population().total().estimate, 1)
    45.0
    """

    coords: By = None

    _title = "spatial"


@_documented
@dataclass(frozen=True, eq=False)
class TwoStageSpatial(_FieldModel):
    """The Bayesian model y = Xβ + a region effect + one spatial field + noise.

    The field runs across the borders of the regions.

    Parameters
    ----------
    {formula}
    region : str or sequence of str
        The columns whose labels define the regions.
    {coords}
    {priors}
    {transform}
    {field}
    {crs}
    {nuggets}
    """

    region: By = None
    coords: By = None
    _: KW_ONLY
    nuggets: Literal["regional", "common"] = "regional"

    _title = "two-stage spatial"


@_documented
@dataclass(frozen=True, eq=False)
class RegionalSpatial(_FieldModel):
    """The Bayesian model y = Xβ + a region effect + the region's own spatial field + noise.

    The regions' fields are independent, and each has its own partial sill and decay.

    Parameters
    ----------
    {formula}
    region : str or sequence of str
        The columns whose labels define the regions.
    {coords}
    {priors}
    {transform}
    {field}
    {crs}
    {nuggets}
    """

    region: By = None
    coords: By = None
    _: KW_ONLY
    nuggets: Literal["regional", "common"] = "regional"

    _title = "regional spatial"
    _separate = True
