"""One model, fitted apart in each stratum."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, gathering_warnings, listing, name_rows, warn
from fpcore.models.base import Fit
from fpcore.models.leave_one_out import tabulate_left_out
from fpcore.models.stratified_predictor import CensusPredictor, StratifiedPredictor
from fpcore.models.summary import Summary
from fpcore.predictive.predictor import Predictor
from fpcore.solvers.linear.trend import InestimableError
from fpcore.tables import labels
from fpcore.tables.formula import Responses, read_responses
from fpcore.tables.labels import By
from fpcore.tables.table import Table

F = TypeVar("F", bound=Fit)

_FEW = 4  # observations, which may be too few even to build a spline or a polynomial


class Unfitted(NamedTuple):
    """A stratum that is too small to fit, but in which the table has no unit to predict."""

    label: Any
    reason: str

    def __str__(self) -> str:
        return f"The stratum {listing([self.label])} has no model: {self.reason}"


@dataclass(frozen=True, eq=False, repr=False)
class StratifiedFit(Fit, Generic[F]):
    """The result of a model with `strata`. `fits` maps each stratum to its own fit.

    A stratum that is wholly observed and too small to fit adds its values to totals, and has no
    entry in `fits`.
    """

    fits: Mapping[Any, F]
    _data: Responses
    _by: By
    _parts: Sequence[F | Unfitted]  # every stratum, in the order of `_places`

    @property
    def coefficients(self) -> "pd.Series[float]":
        """By stratum and term."""
        each = {label: fit.coefficients for label, fit in self.fits.items()}
        return pd.Series(pd.concat(each), dtype=float)

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.fits.values())

    def summary(self) -> Summary:
        parts = [f"Stratum {listing([label])}\n{fit.summary()}" for label, fit in self.fits.items()]
        parts += [str(part) for part in self._parts if isinstance(part, Unfitted)]
        return Summary("\n\n".join(parts))

    def leave_one_out(self) -> pd.DataFrame:
        """Return each observation against its kriging from the others of its stratum.

        The columns are those of `KrigingFit.leave_one_out`, and the rows are in the table's order.
        """
        errors, variances = np.full((2, len(self._data.response)), np.nan)
        for part, rows in zip(self._parts, self._places(self._data.sample), strict=True):
            if isinstance(part, Unfitted):
                continue
            if part._kriging is None:
                raise InputError("leave_one_out() is for fits of fp.Kriging.")
            errors[rows], variances[rows] = part._kriging.leave_one_out()
        return tabulate_left_out(self._data, errors, variances)

    @property
    def _name(self) -> str:
        return f"{next(iter(self.fits.values()))._name} by stratum"

    @property
    def _strata(self) -> By:
        return self._by

    @property
    def model(self) -> Any:
        return next(iter(self.fits.values()))._settings

    def _state(self) -> Any:
        return [None if isinstance(part, Unfitted) else part._state() for part in self._parts]

    def _method(self, domains: int) -> str:
        return f"{max((fit._method(domains) for fit in self.fits.values()), key=len)} by stratum"

    def _predict(self, table: Table) -> tuple[Floats, Floats]:
        values, variances = np.full((2, len(table)), np.nan)
        for part, rows in zip(self._parts, self._places(table), strict=True):
            if not isinstance(part, Unfitted):
                values[rows], variances[rows] = part._predict(table.take(rows))
            elif len(rows):
                warn(f"The prediction is NaN in {name_rows(table.rows[rows])}. {part}")
        return values, variances

    def _predictor(self, table: Table, counts: Floats) -> StratifiedPredictor:
        observed = self._places(self._data.sample)
        unobserved = self._places(table)
        predictors: list[Predictor] = []
        for part, seen, rows in zip(self._parts, observed, unobserved, strict=True):
            if not isinstance(part, Unfitted):
                predictors.append(part._predictor(table.take(rows), counts[rows]))
            elif len(rows):
                raise InputError(f"Nothing can predict {name_rows(table.rows[rows])}. {part}")
            else:
                predictors.append(CensusPredictor(self._data.response[seen]))
        return StratifiedPredictor(predictors, observed, unobserved)

    def _places(self, table: Table) -> list[Integers]:
        """The positions of each stratum's rows."""
        if self._by is None:
            return [np.arange(len(table))]
        codes, index = labels.domains([self._data.sample, table], self._by)
        known, codes = np.split(codes, [len(self._data.sample)])
        unknown = ~np.isin(codes, known)
        table.refuse(
            unknown,
            f"No observed unit is in the stratum {listing(index[np.unique(codes[unknown])])} named",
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
        size = len(observed[code])
        label = index[code : code + 1].tolist()[0]
        where = "" if by is None else f"In the stratum {listing([label])}: "
        try:
            with gathering_warnings() as messages:
                fits[label] = fit(table.take(members[code]))
        except InputError as error:
            is_small = isinstance(error, InestimableError) or size <= _FEW
            is_last_hope = not fits and code == sampled[-1]
            if not (allow_census and is_small and size == len(members[code])) or is_last_hope:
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
