"""Finite-population block kriging (Ver Hoef 2008; Dumelle et al. 2022, section 1.1.3)."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, Literal, cast, overload

import numpy as np
import pandas as pd

from fpcore._docstrings import shared_parameters
from fpcore._types import Floats
from fpcore.covariance import Covariance, Exponential, check_covariance, parameters
from fpcore.errors import InputError, check_choice, warn
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.models.leave_one_out import tabulate_left_out
from fpcore.models.stratified import StratifiedFit, fit_strata
from fpcore.models.summary import Summary, coefficient_table, describe_covariance
from fpcore.models.transformed_kriging import TransformedKrigingPredictor
from fpcore.models.transforms import (
    TransformableFit,
    choose_transform,
    describe_transform,
    log_jacobian,
    method_suffix,
    on_model_scale,
)
from fpcore.predictive.prediction_errors import PredictionErrors
from fpcore.predictive.predictor import Predictor
from fpcore.predictive.response import BoxCox
from fpcore.predictive.transform_choice import Transform
from fpcore.predictive.transformed import Stratum
from fpcore.solvers.base import Solver
from fpcore.solvers.kriging.fitting import fit_process
from fpcore.solvers.kriging.parameterization import is_profiled
from fpcore.solvers.kriging.prediction_errors import generalized_leverages, kriging_errors
from fpcore.solvers.kriging.process import Process
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.formula import Observations, observe
from fpcore.tables.labels import By
from fpcore.tables.table import Table

# A taper biases the estimated covariance unless its radius is at least this many ranges.
_UNBIASED_RANGES = 10

# To a type checker, the model is generic in what `fit` returns, which depends on `strata`.
if TYPE_CHECKING:
    from typing_extensions import TypeVar

    FitT = TypeVar("FitT", covariant=True, default="KrigingFit | StratifiedFit[KrigingFit]")
else:
    from typing import TypeVar

    FitT = TypeVar("FitT", covariant=True)


@shared_parameters
@dataclass(frozen=True)
class Kriging(Generic[FitT]):
    """A spatial linear model, for finite-population block kriging (Ver Hoef 2008).

    The model is y = Xβ + τ + ε. The field τ is a stationary Gaussian process whose variance is the
    partial sill, and ε is independent noise whose variance is the nugget.

    Parameters
    ----------
    {formula}
    {coords}
    covariance : Covariance, default Exponential()
        The covariance family. Parameters that it gives are fixed, and the others are estimated.
    solver : Dense, Vecchia, Tapered or "auto", default "auto"
        How the covariance matrix is factorised. ``"auto"`` is `Dense()` up to 2,000
        observations, and `Vecchia()` beyond.
    method : {"reml", "ml"}, default "reml"
        Whether the covariance is estimated by restricted or by full maximum likelihood.
    {crs}
    strata : str or sequence of str, optional
        Columns whose labels define strata. Each stratum gets an independent fit.
    {transform}

    Examples
    --------
    >>> import numpy as np
    >>> import fpcore as fp
    >>> rng = np.random.default_rng(1)
    >>> x, y, cover = rng.uniform(0, 10, (3, 400))
    >>> height = 5 + cover + np.sin(x) + np.cos(y) + rng.normal(0, 0.5, 400)
    >>> height[100:] = np.nan  # These plots were not observed.
    >>> plots = {"x": x, "y": y, "cover": cover, "height": height}
    >>> fit = fp.Kriging("height ~ cover", ("x", "y")).fit(plots)
    >>> mean = fit.population().mean()
    >>> print(f"{mean.estimate:.2f} ± {mean.se:.2f}")
    10.25 ± 0.05
    """

    formula: str
    coords: str | Sequence[str] | None = None
    _: KW_ONLY
    covariance: Covariance = field(default_factory=Exponential)
    solver: Solver | Literal["auto"] = "auto"
    method: Literal["reml", "ml"] = "reml"
    crs: object = None
    strata: By = None
    transform: Transform | None = None
    shift: float = 0.0
    power: float | None = None

    if TYPE_CHECKING:

        @overload
        def __init__(
            self: "Kriging[KrigingFit]",
            formula: str,
            coords: str | Sequence[str] | None = None,
            *,
            covariance: Covariance = ...,
            solver: Solver | Literal["auto"] = "auto",
            method: Literal["reml", "ml"] = "reml",
            crs: object = None,
            strata: None = None,
            transform: Transform | None = None,
            shift: float = 0.0,
            power: float | None = None,
        ) -> None: ...

        @overload
        def __init__(
            self: "Kriging[StratifiedFit[KrigingFit]]",
            formula: str,
            coords: str | Sequence[str] | None = None,
            *,
            covariance: Covariance = ...,
            solver: Solver | Literal["auto"] = "auto",
            method: Literal["reml", "ml"] = "reml",
            crs: object = None,
            strata: str | Sequence[str],
            transform: Transform | None = None,
            shift: float = 0.0,
            power: float | None = None,
        ) -> None: ...

        def __init__(self, *args: Any, **kwargs: Any) -> None: ...

    def fit(self, table: object) -> FitT:
        """Fit the model to the rows that have a response.

        Parameters
        ----------
        table : DataFrame
            A pandas, Polars, Arrow or GeoPandas table, or a dict of columns. Its rows without a
            response are the population's unobserved units.

        Returns
        -------
        KrigingFit or StratifiedFit
            With `strata`, the result is a `StratifiedFit` that holds a `KrigingFit` for each.
        """
        check_covariance(self.covariance)
        check_choice("method", self.method, ("reml", "ml"))
        check_solver(self.solver)
        return cast(FitT, self._restore(Table.of(table), None))

    def _restore(self, table: Table, state: Any) -> "KrigingFit | StratifiedFit[KrigingFit]":
        """Fit the model, taking the estimates from a saved `state` unless that is None."""
        saved_power = None
        if self.transform is not None and state is not None:
            saved_power = state["power"]
            state = state["fits"]

        def log_likelihoods(transform: BoxCox) -> list[float]:
            fit = self._fit_transformed(table, transform, None)
            fits = fit.fits.values() if isinstance(fit, StratifiedFit) else [fit]
            return [own.log_likelihood for own in fits]

        transform = choose_transform(
            self,
            table,
            log_likelihoods,
            is_scale_fixed=bool(self.covariance.partial_sill or self.covariance.nugget),
            saved_power=saved_power,
        )
        return self._fit_transformed(table, transform, state)

    def _fit_transformed(
        self, table: Table, transform: BoxCox | None, state: Any
    ) -> "KrigingFit | StratifiedFit[KrigingFit]":
        """Fit the whole table or each stratum. All strata share the transform."""
        if self.strata is None:
            return self._fit(table, transform, state)
        states = iter(state or ())

        def fit_stratum(rows: Table) -> KrigingFit:
            return self._fit(rows, transform, next(states, None))

        return fit_strata(self.formula, table, self.strata, fit_stratum, allow_census=True)

    def _fit(self, table: Table, transform: BoxCox | None, saved: Any) -> "KrigingFit":
        """Fit one Gaussian process to all observed rows of a table, or of one stratum."""
        data = observe(self.formula, table)
        coordinates = Coordinates.of(data.sample, self.coords, self.crs)
        process = fit_process(
            on_model_scale(data.response, transform) - data.offset,
            data.design,
            coordinates.points(data.sample),
            self.covariance,
            check_solver(self.solver),
            restricted=self.method == "reml",
            globe=coordinates.globe,
            names=data.encoding.names,
            rows=data.sample.rows,
            saved=saved,
        )
        return KrigingFit(self, data, coordinates, process, transform)


def check_solver(solver: object) -> Solver | None:
    """Return the solver that the user chose, or None for "auto"."""
    if isinstance(solver, Solver):
        return solver
    if solver != "auto":
        raise InputError(
            "solver must be 'auto', fp.Dense(), fp.Vecchia() or fp.Tapered(radius), "
            f"not {solver!r}."
        )
    return None


@dataclass(frozen=True, eq=False, repr=False)
class KrigingFit(TransformableFit):
    """A fitted spatial linear model, as `Kriging.fit` returns it.

    Its attribute `model` is the `Kriging` that was fitted.
    """

    model: Kriging[Any]
    _data: Observations
    _coordinates: Coordinates
    _process: Process
    _transform: BoxCox | None = None

    @property
    def covariance(self) -> Covariance:
        """The fitted covariance, with every parameter filled in."""
        return self._process.covariance

    @property
    def coefficients(self) -> "pd.Series[float]":
        """The generalised least squares estimates of β, by term."""
        estimates, _ = self._process.coefficients()
        return pd.Series(estimates, self._data.encoding.names)

    @property
    def standard_errors(self) -> "pd.Series[float]":
        """The standard errors of the coefficients, taking the fitted covariance as known."""
        _, covariance = self._process.coefficients()
        return pd.Series(np.sqrt(np.diagonal(covariance)), self._data.encoding.names)

    @property
    def log_likelihood(self) -> float:
        """The maximised REML or ML log-likelihood, with its constants.

        It is infinite if the trend fits the observations exactly. Under a transform it includes the
        Jacobian, so it can be compared with that of another transform, or of none.
        """
        n, p = self._data.design.shape
        contrasts = n - p if self.model.method == "reml" else n
        jacobian = log_jacobian(self._data.response, self._transform, contrasts)
        return self._process.log_likelihood + jacobian

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2k − 2 × the log-likelihood.

        The count k is of the estimated covariance parameters and any estimated Box-Cox power, and
        under ML of the coefficients too.
        """
        estimated = list(parameters(self.model.covariance).values()).count(None)
        if self.model.transform == "box-cox" and self.model.power is None:
            estimated += 1
        if self.model.method == "ml":
            estimated += len(self._data.encoding.names)
        return 2 * (estimated - self.log_likelihood)

    @property
    def converged(self) -> bool:
        """Whether the search for the covariance parameters converged."""
        return self._process.converged

    @property
    def boundary(self) -> tuple[str, ...]:
        """The names of the estimated parameters that ended at a limit of the search.

        `summary()` says what each such limit means.
        """
        return self._process.boundary

    @property
    def solver(self) -> Solver:
        """The solver that was used, which shows what ``"auto"`` chose."""
        return self._process.solver

    def summary(self) -> Summary:
        """Describe the coefficients, the covariance and the likelihood.

        Returns
        -------
        str
            Text that prints without quotes.
        """
        model = self.model
        criterion = model.method.upper()
        lines = [
            f"Kriging of {model.formula} on {len(self._data.response):,} observations",
            f"Solver: {self.solver}",
            *describe_transform(self._transform),
            "",
            coefficient_table(self.coefficients, self.standard_errors),
            "",
            *describe_covariance(self._process, model.covariance),
            "",
            f"{criterion} log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}",
        ]
        return Summary("\n".join(lines))

    def leave_one_out(self) -> pd.DataFrame:
        """Predict each observation from the others, under the fitted covariance.

        The only observation of a factor level cannot be predicted, and gets NaN with a warning.

        Returns
        -------
        pandas.DataFrame
            A row for each observation, with the columns `observed`, `predicted`, `residual` and
            `se`, which is the residual's standard error. All are in the response's own units.
        """
        errors, variances = self._leave_one_out()
        return tabulate_left_out(self._data, errors, variances)

    @property
    def _name(self) -> str:
        return f"kriging{method_suffix(self._transform)}"

    @property
    def _kriging(self) -> Process | None:
        """Return the Gaussian process of the response less any offset, unless it is transformed."""
        return self._process if self._transform is None else None

    def _model_state(self) -> Any:
        """Return the estimates that a saved fit holds, so that loading needs no search."""
        return self._process.state()

    def _leave_one_out(self) -> tuple[Floats, Floats]:
        """Return each observation less its prediction from the others, and the variance of that."""
        errors, variances = self._process.leave_one_out()
        if self._transform is None:
            return errors, variances
        no_rows = self._data.sample.take(self._data.sample.rows[:0])
        mean, sd = self._predictor(no_rows, np.ones(0)).left_out_distributions().moments()
        is_unpredicted = np.isnan(errors)
        errors = np.where(is_unpredicted, np.nan, self._data.response - mean)
        return errors, np.where(is_unpredicted, np.nan, sd**2)

    def _predict(self, table: Table) -> tuple[Floats, Floats]:
        """Return the kriging prediction of a new unit at each row, and its mean squared error."""
        encoding = self._data.encoding
        points = self._coordinates.points(table)
        values, variances = self._process.predict(points, encoding.design(table))
        return values + encoding.offset(table), variances

    def _predictor(self, table: Table, counts: Floats) -> Predictor:
        inner = self._model_predictor(table, counts)
        if self._transform is None:
            return inner
        n, p = self._data.design.shape
        return TransformedKrigingPredictor(
            inner=inner,
            transform=self._transform,
            counts=counts,
            strata=self._error_strata(table),
            at_sigma_points=partial(self._at_sigma_points, table, counts),
            scale_freedom=n - p if is_profiled(self.model.covariance) else np.inf,
        )

    def _at_sigma_points(self, table: Table, counts: Floats) -> Iterator[Predictor]:
        """Yield the rows' predictors with the covariance a standard error from its estimate."""
        for moved in self._process.at_sigma_points(self.model.covariance):
            yield replace(self, _process=moved)._predictor(table, counts)

    def _model_predictor(self, table: Table, counts: Floats) -> KrigingPredictor:
        """Return the predictor of unobserved rows, each of which stands for `counts` units."""
        if self._is_taper_too_short():
            warn(
                "The taper is short beside the range, which biases the estimated covariance and "
                "makes standard errors of totals too small. Use fp.Vecchia() or a longer radius."
            )
        encoding = self._data.encoding
        return KrigingPredictor(
            self._process,
            self.model.covariance,
            on_model_scale(self._data.response, self._transform),
            self._coordinates.points(table),
            encoding.design(table),
            counts,
            offset=encoding.offset(table) if encoding.has_offset else None,
            sample_offset=self._data.offset,
        )

    def _error_strata(self, table: Table) -> list[Stratum]:
        errors = partial(self._prediction_errors, table)
        leverages = partial(generalized_leverages, self._process)
        return [Stratum(slice(None), slice(None), errors, leverages)]

    def _prediction_errors(self, table: Table) -> PredictionErrors:
        """Return the parts of the kriging errors of a table's rows, on the model's scale."""
        given = self.model.covariance
        n, p = self._data.design.shape
        freedom = n - p if None in (given.partial_sill, given.nugget) else np.inf
        points = self._coordinates.points(table)
        return kriging_errors(self._process, points, self._data.encoding.design(table), freedom)

    def _is_taper_too_short(self) -> bool:
        """Return whether a taper has biased the estimates of a spatial covariance."""
        is_estimated = None in parameters(self.model.covariance).values()
        if not is_estimated or self.covariance.partial_sill == 0:
            return False
        return self._process.system.reach < _UNBIASED_RANGES * (self.covariance.range or 0)

    def _method(self, domains: int) -> str:
        """Return the label for `Estimate.method`, for totals of so many domains."""
        if self._process.gives_variance_bounds(domains):
            return f"block {self._name} (standard errors are upper bounds)"
        return f"block {self._name}"
