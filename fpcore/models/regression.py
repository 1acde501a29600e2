"""Regression with independent errors: REG1 and REG2 of Weaver (1996)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, Literal, cast, overload

import numpy as np
import pandas as pd

from fpcore._docstrings import shared_parameters
from fpcore._types import Floats
from fpcore.errors import InputError, check_choice, check_number, warn
from fpcore.models.stratified import StratifiedFit, fit_strata
from fpcore.models.summary import Summary, coefficient_table
from fpcore.models.transforms import (
    TransformableFit,
    choose_transform,
    describe_transform,
    least_squares_likelihood,
    log_jacobian,
    method_suffix,
    on_model_scale,
)
from fpcore.predictive.prediction_errors import PredictionErrors
from fpcore.predictive.response import BoxCox
from fpcore.predictive.transform_choice import Transform
from fpcore.predictive.transformed import Stratum
from fpcore.solvers.linear.variance_power import LARGEST_POWER, PowerFit, PowerPredictor
from fpcore.tables.formula import Observations, observe
from fpcore.tables.labels import By
from fpcore.tables.table import Table

# To a type checker, the model is generic in what `fit` returns, which depends on `strata`.
if TYPE_CHECKING:
    from typing_extensions import TypeVar

    FitT = TypeVar("FitT", covariant=True, default="RegressionFit | StratifiedFit[RegressionFit]")
else:
    from typing import TypeVar

    FitT = TypeVar("FitT", covariant=True)


@shared_parameters
@dataclass(frozen=True)
class Regression(Generic[FitT]):
    """A linear regression with independent errors, fitted by ordinary least squares.

    The model is y = Xβ + e, with Var(e) = variance × (Xβ)^variance_power (Weaver 1996,
    section 1.5).

    Parameters
    ----------
    {formula}
    strata : str or sequence of str, optional
        Columns whose labels define strata. Each stratum gets an independent fit.
    variance_power : float or None, default 0
        The power of the mean to which the variance is proportional, from 0 to 4. With None, it
        is estimated by regressing the log squared residuals on the log fitted values.
    errors : {"normal", "empirical"}, default "normal"
        The errors' distribution in CDFs and quantiles. ``"empirical"`` is that of the
        standardised residuals.
    {transform}

    Examples
    --------
    >>> import fpcore as fp
    >>> stands = {"area": [1, 2, 3, 4, 5, 6], "volume": [11, 19, 32, 38, None, None]}
    >>> fit = fp.Regression("volume ~ area").fit(stands)
    >>> total = fit.population().total()
    >>> print(f"{total.estimate:.1f} ± {total.se:.1f}")
    206.4 ± 6.5
    """

    formula: str
    _: KW_ONLY
    strata: By = None
    variance_power: float | None = 0
    errors: Literal["normal", "empirical"] = "normal"
    transform: Transform | None = None
    shift: float = 0.0
    power: float | None = None

    if TYPE_CHECKING:

        @overload
        def __init__(
            self: "Regression[RegressionFit]",
            formula: str,
            *,
            variance_power: float | None = 0,
            errors: Literal["normal", "empirical"] = "normal",
            strata: None = None,
            transform: Transform | None = None,
            shift: float = 0.0,
            power: float | None = None,
        ) -> None: ...

        @overload
        def __init__(
            self: "Regression[StratifiedFit[RegressionFit]]",
            formula: str,
            *,
            variance_power: float | None = 0,
            errors: Literal["normal", "empirical"] = "normal",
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
        RegressionFit or StratifiedFit
            With `strata`, the result is a `StratifiedFit` that holds a `RegressionFit` for each.
        """
        return cast(FitT, self._restore(Table.of(table), None))

    def _restore(
        self, table: Table, state: object
    ) -> "RegressionFit | StratifiedFit[RegressionFit]":
        """Fit the model. Least squares is quick, so a saved `state` holds only a Box-Cox power."""
        if self.transform is not None and self.variance_power != 0:
            raise InputError(
                "A transform already lets the variance change with the mean. Leave out "
                "variance_power= or transform=."
            )

        def log_likelihoods(transform: BoxCox) -> list[float]:
            fits = self._fit_strata(table, allow_census=True, transform=transform).fits
            return [fit._profile_likelihood() for fit in fits.values()]

        saved_power = state["power"] if isinstance(state, dict) else None
        transform = choose_transform(self, table, log_likelihoods, saved_power=saved_power)
        if self.strata is None:
            return self._fit(table, transform)
        return self._fit_strata(table, allow_census=True, transform=transform)

    def _fit_strata(
        self, table: Table, allow_census: bool, transform: BoxCox | None = None
    ) -> "StratifiedFit[RegressionFit]":
        """Fit each stratum by itself. Without `strata`, all rows form one stratum."""
        fit = partial(self._fit, transform=transform)
        return fit_strata(self.formula, table, self.strata, fit, allow_census=allow_census)

    def _fit(self, table: Table, transform: BoxCox | None) -> "RegressionFit":
        """Fit one regression to all observed rows of a table, or of one stratum."""
        check_choice("errors", self.errors, ("normal", "empirical"))
        power = self.variance_power
        if power is not None:
            power = check_number("variance_power", power, 0, LARGEST_POWER)
        data = observe(self.formula, table)
        power_fit = PowerFit.of(
            data.design,
            on_model_scale(data.response, transform),
            names=data.encoding.names,
            power=power,
            has_empirical_errors=self.errors == "empirical",
            offset=data.offset,
        )
        _warn_of_floor(power_fit, power_fit.fitted, "observed units")
        return RegressionFit(self, data, power_fit, transform)


@dataclass(frozen=True, eq=False, repr=False)
class RegressionFit(TransformableFit):
    """A fitted regression, as `Regression.fit` returns it.

    Its attribute `model` is the `Regression` that was fitted.
    """

    model: Regression[Any]
    _data: Observations
    _power_fit: PowerFit
    _transform: BoxCox | None = None

    @property
    def coefficients(self) -> "pd.Series[float]":
        """The ordinary least squares estimates of β, by term."""
        return pd.Series(self._power_fit.trend.coefficients, self._data.encoding.names)

    @property
    def standard_errors(self) -> "pd.Series[float]":
        """The standard errors of the coefficients, under the fitted variance function."""
        errors = np.linalg.norm(self._power_fit.covariance_root, axis=1)
        return pd.Series(errors, self._data.encoding.names)

    @property
    def variance(self) -> float:
        """The error variance of a unit whose mean is 1, and of every unit if the power is 0."""
        typical_sd, power = self._power_fit.variance_function
        return float((typical_sd / self._power_fit.typical_mean ** (power / 2)) ** 2)

    @property
    def variance_power(self) -> float:
        """The power of the mean to which the variance is proportional, as given or estimated."""
        return self._power_fit.variance_function.power

    def summary(self) -> Summary:
        """Describe the coefficients and the variance function.

        Returns
        -------
        str
            Text that prints without quotes.
        """
        power = f" × mean^{self.variance_power:.3g}" if self.variance_power else ""
        lines = [
            f"Regression of {self.model.formula} on {len(self._data.response):,} observations",
            *describe_transform(self._transform),
            "",
            coefficient_table(self.coefficients, self.standard_errors),
            "",
            f"Variance {self.variance:.6g}{power}",
        ]
        return Summary("\n".join(lines))

    @property
    def _name(self) -> str:
        return f"regression{method_suffix(self._transform)}"

    def _profile_likelihood(self) -> float:
        """Return the restricted log-likelihood of the response, by which powers are compared."""
        n, p = self._data.design.shape
        jacobian = log_jacobian(self._data.response, self._transform, n - p)
        return least_squares_likelihood(self._power_fit.residuals, p) + jacobian

    def _predict(self, table: Table) -> tuple[Floats, Floats]:
        """Return the prediction of a new unit at each row, and its mean squared error."""
        design = self._data.encoding.design(table)
        mean = self._power_fit.trend.mean(design) + self._data.encoding.offset(table)
        _warn_of_floor(self._power_fit, mean, f"rows of {table.role}")
        trend_variance = np.square(design @ self._power_fit.covariance_root).sum(axis=1)
        return mean, self._power_fit.sd(mean) ** 2 + trend_variance

    def _model_predictor(self, table: Table, counts: Floats) -> PowerPredictor:
        """Return the predictor of unobserved rows, each of which stands for `counts` units."""
        encoding = self._data.encoding
        design = encoding.design(table)
        predictor = PowerPredictor(self._power_fit, design, encoding.offset(table), counts)
        _warn_of_floor(self._power_fit, predictor.distributions().mean, "unobserved rows")
        return predictor

    def _error_strata(self, table: Table) -> list[Stratum]:
        errors = partial(self._prediction_errors, table)
        return [Stratum(slice(None), slice(None), errors, self._leverages)]

    def _prediction_errors(self, table: Table) -> PredictionErrors:
        """Return the parts of the prediction errors of a table's rows, on the model's scale."""
        n, p = self._data.design.shape
        loadings = self._data.encoding.design(table) @ self._power_fit.covariance_root
        return PredictionErrors(
            loadings=loadings,
            excess=np.square(loadings).sum(axis=1),
            freedom=n - p,
            is_trend_omitted=True,
        )

    def _leverages(self) -> Floats:
        return np.asarray(np.square(self._power_fit.orthonormal_design).sum(axis=1))


def _warn_of_floor(fit: PowerFit, means: Floats, what: str) -> None:
    """Warn of means that are too low for a variance that is a power of the mean."""
    typical_sd, power = fit.variance_function
    if typical_sd == 0 or power == 0:
        return
    count = np.count_nonzero(means < fit.floor)
    if count:
        warn(
            f"The fitted mean is negative or near 0 for {count:,} {what}. Their variance is that "
            f"of the mean {fit.floor:.3g}. Consider variance_power=0."
        )
