"""Choosing the transform of a model's response, and carrying a fit's results back from it."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fpcore._types import Floats
from fpcore.errors import InputError, gathering_warnings
from fpcore.estimate import Results
from fpcore.models.base import Fit
from fpcore.population.transformed import TransformedPopulation
from fpcore.predictive.predictor import Predictor
from fpcore.predictive.response import BoxCox
from fpcore.predictive.transform_choice import CEILING, POWERS, TransformSettings, best_power
from fpcore.predictive.transformed import Stratum, TransformedPredictor
from fpcore.tables.formula_parser import parse_model
from fpcore.tables.responses import Responses, read_responses
from fpcore.tables.table import Table

_TOLERANCE = 5e-4  # of the search for a power, each step of which is a whole fit
# If y^power is typically below this, subtracting 1 from it would lose too many digits.
_LEAST_POWER_OF_Y = 1e-4


def choose_transform(
    model: Any,
    table: Table,
    log_likelihoods: Callable[[BoxCox], Sequence[float]],
    *,
    is_scale_fixed: bool = False,
    saved_power: float | None = None,
) -> BoxCox | None:
    """Return the transform that a model's settings ask for, and estimate its power if need be.

    `log_likelihoods` fits the model under a transform, and returns each stratum's log-likelihood
    with the Jacobian. `is_scale_fixed` says that some setting is in the transform's units.
    """
    settings = TransformSettings.of(model.transform, model.shift, model.power)
    if settings is None:
        return None
    data = read_responses(model.formula, table)
    require_positive(data, settings.shift)
    formula = parse_model(model.formula, table)
    has_intercept = any(str(term) == "1" for term in formula.terms)
    may_rescale = has_intercept and not formula.offsets and not is_scale_fixed

    def transform_at(power: float) -> BoxCox:
        return _box_cox(data.response, power, settings.shift, may_rescale)

    def deviance(power: float) -> float:
        with gathering_warnings():  # The final fit gives those that matter.
            found = np.array(log_likelihoods(transform_at(power)))
        return -2 * float(found[np.isfinite(found)].sum())  # An exact fit favours no power.

    power = saved_power if settings.power is None else settings.power
    if power is None:
        power = best_power(deviance, POWERS, _TOLERANCE) if np.ptp(data.response) else 1.0
    return transform_at(power)


def require_positive(data: Responses, shift: float) -> None:
    """Refuse a response that has no transform."""
    data.sample.refuse(
        data.response + shift <= 0,
        "The response plus shift is not positive",
        f"Give a shift above {0.0 - data.response.min():g} with shift=, or use no transform.",
    )


def _box_cox(response: Floats, power: float, shift: float, may_rescale: bool) -> BoxCox:
    """Return the transform of that power, truncated to suit the sample.

    It is of y + shift itself, unless digits would be lost and the model does not depend on units.
    """
    shifted = response + shift
    transform = BoxCox(power, shift, is_nonnegative=bool(response.min() >= 0))
    if power < 0:
        transform = replace(transform, ceiling=CEILING * float(shifted.max()))
    geometric_mean = float(np.exp(np.mean(np.log(shifted))))
    if may_rescale and power * np.log(geometric_mean) < np.log(_LEAST_POWER_OF_Y):
        transform = replace(transform, unit=geometric_mean)
    return transform


def on_model_scale(response: Floats, transform: BoxCox | None) -> Floats:
    """Return the response's transform, or the response itself if there is none."""
    return response if transform is None else transform.to_model(response)


def log_jacobian(response: Floats, transform: BoxCox | None, contrasts: int) -> float:
    """Return what a log-likelihood of the transform lacks to be one of the response.

    A restricted likelihood is of n − p `contrasts`, and takes that share of the Jacobian (Box and
    Cox 1964, section 4). Comparisons between transforms then do not depend on the response's unit.
    """
    return 0.0 if transform is None else contrasts * float(transform.log_slopes(response).mean())


def least_squares_likelihood(residuals: Floats, coefficients: int) -> float:
    """Return the restricted log-likelihood of independent errors, but for a constant."""
    squares = float(residuals @ residuals)
    return -(len(residuals) - coefficients) / 2 * float(np.log(squares)) if squares else np.inf


def describe_transform(transform: BoxCox | None) -> list[str]:
    """Return a summary's lines about the transform."""
    if transform is None:
        return []
    return [*transform.describe(), "The parameters are on that scale, and results on that of y."]


def method_suffix(transform: BoxCox | None) -> str:
    """Return what `Estimate.method` adds to a model's name under a transform."""
    if transform is None:
        return ""
    return " with a Box-Cox transform" if transform.power else " with a log transform"


class TransformableFit(Fit):
    """A fit of a linear model, which may be of a transform of the response."""

    _transform: BoxCox | None

    @property
    def power(self) -> float | None:
        """The power of the Box-Cox transform: 0 for the logarithm, and None without a transform."""
        return None if self._transform is None else self._transform.power

    @abstractmethod
    def _model_predictor(self, table: Table, counts: Floats) -> Predictor:
        """Return the predictor of a table's rows on the model's scale."""

    @abstractmethod
    def _error_strata(self, table: Table) -> list[Stratum]:
        """Return the parts of a table's rows whose prediction errors are independent."""

    def _model_state(self) -> Any:
        """Return what restores the fit once its transform is known."""
        return None

    def _leave_one_out(self) -> tuple[Floats, Floats]:
        """Return each observation less its prediction from the others, and the variance of that."""
        raise InputError("leave_one_out() is for fits of fp.Kriging.")

    def _state(self) -> Any:
        state = self._model_state()
        return state if self._transform is None else {"power": self.power, "fits": state}

    @property
    def _in_memory(self) -> Any:  # type: ignore[override]
        return super()._in_memory if self._transform is None else TransformedPopulation

    def _predictor(self, table: Table, counts: Floats) -> Predictor:
        inner = self._model_predictor(table, counts)
        if self._transform is None:
            return inner
        return TransformedPredictor(inner, self._transform, counts, self._error_strata(table))

    def _predictions(self, table: Table, level: float) -> Results:
        if self._transform is None:
            return super()._predictions(table, level)
        predictor = self._predictor(table, np.ones(len(table)))
        assert isinstance(predictor, TransformedPredictor)
        return predictor.predictions(level)
