"""One model, fitted separately in each stratum."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, gathering_warnings, listing, name_rows, warn
from fpcore.estimate import Results
from fpcore.models.base import Fit
from fpcore.models.leave_one_out import tabulate_left_out
from fpcore.models.stratified_predictor import CensusPredictor, StratifiedPredictor
from fpcore.models.summary import Summary
from fpcore.models.transforms import TransformableFit, on_model_scale
from fpcore.predictive.predictor import Predictor
from fpcore.predictive.response import BoxCox
from fpcore.predictive.transformed import Stratum
from fpcore.solvers.linear.trend import InestimableError
from fpcore.tables import labels
from fpcore.tables.formula import Responses, read_responses
from fpcore.tables.labels import By
from fpcore.tables.table import Table

if TYPE_CHECKING:
    from fpcore.models.kriging import Kriging
    from fpcore.models.regression import Regression

F = TypeVar("F", bound=TransformableFit)

# So few observations may not suffice even to build the columns of a spline or a polynomial.
_FEW_OBSERVATIONS = 4


class Unfitted(NamedTuple):
    """A stratum that is too small to fit, but in which the table has no unit to predict."""

    label: Any
    reason: str

    def __str__(self) -> str:
        return f"The stratum {listing([self.label])} has no model: {self.reason}"


@dataclass(frozen=True, eq=False, repr=False)
class StratifiedFit(TransformableFit, Generic[F]):
    """A model that was fitted separately in each stratum, as `fit` returns it given `strata`.

    Its attribute `fits` maps each stratum's label to that stratum's own fit. A stratum that is
    wholly observed and too small to fit adds its values to totals, and has no entry in `fits`.

    Examples
    --------
    >>> import fpcore as fp
    >>> plots = {"zone": list("aaaabbbb"), "count": [1, 2, 3, None, 10, 20, 30, None]}
    >>> fit = fp.Regression("count ~ 1", strata="zone").fit(plots)
    >>> round(fit.fits["b"].variance, 1)
    100.0
    >>> round(fit.population().total().estimate, 1)
    88.0
    """

    fits: Mapping[Any, F]
    _data: Responses
    _by: By
    _parts: Sequence[F | Unfitted]  # every sampled stratum, in the order of `_rows_by_stratum`

    @property
    def coefficients(self) -> "pd.Series[float]":
        """The estimated coefficients, indexed by stratum and then by term."""
        by_stratum = {label: fit.coefficients for label, fit in self.fits.items()}
        return pd.Series(pd.concat(by_stratum), dtype=float)

    @property
    def converged(self) -> bool:
        """Whether the fit converged in every stratum."""
        return all(fit.converged for fit in self.fits.values())

    def summary(self) -> Summary:
        """Describe each stratum's fit in turn.

        Returns
        -------
        str
            Text that prints without quotes.
        """
        parts = [f"Stratum {listing([label])}\n{fit.summary()}" for label, fit in self.fits.items()]
        parts += [str(part) for part in self._parts if isinstance(part, Unfitted)]
        return Summary("\n\n".join(parts))

    def leave_one_out(self) -> pd.DataFrame:
        """Predict each observation by kriging from the others of its stratum.

        Returns
        -------
        pandas.DataFrame
            A row for each observation, in the table's order, with the columns `observed`,
            `predicted`, `residual` and `se`, which is the residual's standard error.
        """
        errors, variances = np.full((2, len(self._data.response)), np.nan)
        for part, rows in zip(self._parts, self._rows_by_stratum(self._data.sample), strict=True):
            if not isinstance(part, Unfitted):
                errors[rows], variances[rows] = part._leave_one_out()
        return tabulate_left_out(self._data, errors, variances)

    @property
    def _name(self) -> str:
        return f"{self._first_fit._name} by stratum"

    @property
    def _first_fit(self) -> F:
        return next(iter(self.fits.values()))

    @property
    def _transform(self) -> BoxCox | None:  # type: ignore[override]
        """The transform, which all strata share."""
        return self._first_fit._transform

    @property
    def _strata(self) -> By:
        return self._by

    @property
    def model(self) -> "Kriging | Regression":
        """The model that was fitted in each stratum."""
        model: Kriging | Regression = self._first_fit._settings
        return model

    def _model_state(self) -> Any:
        """Return what a saved fit holds for each stratum."""
        return [None if isinstance(part, Unfitted) else part._model_state() for part in self._parts]

    def _method(self, domains: int) -> str:
        """Return the label for `Estimate.method`. The longest carries any stratum's caveat."""
        methods = [fit._method(domains) for fit in self.fits.values()]
        return f"{max(methods, key=len)} by stratum"

    def _predictions(self, table: Table, level: float) -> Results:
        """Return each row's prediction and interval under its stratum's fit."""
        columns = np.full((len(Results._fields), len(table)), np.nan)
        for part, rows in zip(self._parts, self._rows_by_stratum(table), strict=True):
            if not isinstance(part, Unfitted):
                columns[:, rows] = part._predictions(table.take(rows), level)
            elif len(rows):
                warn(f"The prediction is NaN in {name_rows(table.rows[rows])}. {part}")
        return Results(*columns)

    def _model_predictor(self, table: Table, counts: Floats) -> StratifiedPredictor:
        """Return the predictor of unobserved rows, each of which stands for `counts` units."""
        observed = self._rows_by_stratum(self._data.sample)
        unobserved = self._rows_by_stratum(table)
        predictors: list[Predictor] = []
        for part, sample_rows, rows in zip(self._parts, observed, unobserved, strict=True):
            if not isinstance(part, Unfitted):
                predictors.append(part._model_predictor(table.take(rows), counts[rows]))
            elif len(rows):
                raise InputError(f"Nothing can predict {name_rows(table.rows[rows])}. {part}")
            else:
                response = on_model_scale(self._data.response[sample_rows], self._transform)
                predictors.append(CensusPredictor(response))
        return StratifiedPredictor(predictors, observed, unobserved)

    def _error_strata(self, table: Table) -> list[Stratum]:
        observed = self._rows_by_stratum(self._data.sample)
        unobserved = self._rows_by_stratum(table)
        return [
            stratum._replace(rows=rows, observed=sample_rows)
            for part, sample_rows, rows in zip(self._parts, observed, unobserved, strict=True)
            if not isinstance(part, Unfitted)
            for stratum in part._error_strata(table.take(rows))
        ]

    def _rows_by_stratum(self, table: Table) -> list[Integers]:
        """Return the positions of each stratum's rows, and refuse rows of an unsampled stratum."""
        if self._by is None:
            return [np.arange(len(table))]
        codes, index = labels.domains([self._data.sample, table], self._by)
        sample_codes, codes = np.split(codes, [len(self._data.sample)])
        is_unsampled = ~np.isin(codes, sample_codes)
        unsampled = index[np.unique(codes[is_unsampled])]
        table.refuse(
            is_unsampled,
            f"No observed unit is in the stratum {listing(unsampled)} named",
            "Merge it with another, or observe it.",
        )
        return labels.split(codes, len(index))


def fit_strata(
    formula: str, table: Table, by: By, fit: Callable[[Table], F], *, allow_census: bool = False
) -> StratifiedFit[F]:
    """Fit each stratum that has an observation.

    With `allow_census`, a stratum that is too small to fit is kept without a model if all its rows
    are observed. It is refused only when asked to predict.
    """
    data = read_responses(formula, table)
    codes, index = labels.strata(table, by)
    members = labels.split(codes)
    fits: dict[Any, F] = {}
    parts: list[F | Unfitted] = []
    observed = labels.split(codes[data.sample.rows], len(index))
    sampled = np.unique(codes[data.sample.rows]).tolist()
    for code in sampled:
        sample_size = len(observed[code])
        label = index[code : code + 1].tolist()[0]
        where = "" if by is None else f"In the stratum {listing([label])}: "
        try:
            with gathering_warnings() as messages:
                fits[label] = fit(table.take(members[code]))
        except InputError as error:
            is_small = isinstance(error, InestimableError) or sample_size <= _FEW_OBSERVATIONS
            is_census = sample_size == len(members[code])
            none_can_be_fitted = not fits and code == sampled[-1]
            if none_can_be_fitted or not (allow_census and is_small and is_census):
                raise InputError(f"{where}{error}") from None
            parts.append(Unfitted(label, str(error)))
            continue
        _require_one_scale(fits[label], data.response[observed[code]])
        parts.append(fits[label])
        for message in messages:
            warn(f"{where}{message}")
    return StratifiedFit(fits, data, by, parts)


def _require_one_scale(fit: Fit, response: Floats) -> None:
    """Refuse a stratum whose own response differs from `response`, that of the whole table."""
    if not np.allclose(fit._data.response, response, rtol=1e-12, atol=0):
        raise InputError(
            "The formula's response depends on a summary of the rows, such as their mean, which "
            "would put each stratum on a scale of its own. Compute the response as a column first."
        )
