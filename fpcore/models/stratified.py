"""One model, fitted apart in each stratum."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, listing
from fpcore.models.base import Fit
from fpcore.models.summary import Summary
from fpcore.population.stratified import Stratified, scatter
from fpcore.tables import labels
from fpcore.tables.formula import Responses, read_responses
from fpcore.tables.labels import By
from fpcore.tables.table import Table

F = TypeVar("F", bound=Fit)


@dataclass(frozen=True, eq=False, repr=False)
class StratifiedFit(Fit, Generic[F]):
    """The result of a model with `strata`. `fits` maps each stratum to its own fit."""

    fits: Mapping[Any, F]
    _data: Responses
    _by: By

    @property
    def coefficients(self) -> "pd.Series[float]":
        """By stratum and term."""
        each = {label: fit.coefficients for label, fit in self.fits.items()}
        return pd.Series(pd.concat(each), dtype=float)

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.fits.values())

    def summary(self) -> Summary:
        parts = (f"Stratum {listing([label])}\n{fit.summary()}" for label, fit in self.fits.items())
        return Summary("\n\n".join(parts))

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
        return [fit._state() for fit in self.fits.values()]

    def _method(self, domains: int) -> str:
        return f"{max((fit._method(domains) for fit in self.fits.values()), key=len)} by stratum"

    def _predict(self, table: Table) -> tuple[Floats, Floats]:
        places = self._places(table)
        each = zip(self.fits.values(), places, strict=True)
        values, variances = scatter([np.array(f._predict(table.take(r))) for f, r in each], places)
        return values, variances

    def _predictor(self, table: Table, counts: Floats) -> Stratified:
        places = self._places(table)
        each = zip(self.fits.values(), places, strict=True)
        parts = [fit._predictor(table.take(rows), counts[rows]) for fit, rows in each]
        return Stratified(parts, self._places(self._data.sample), places)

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


def fit_strata(formula: str, table: Table, by: By, fit: Callable[[Table], F]) -> StratifiedFit[F]:
    data, (codes, index) = read_responses(formula, table), labels.strata(table, by)
    fits, members = {}, labels.split(codes)
    for code in np.unique(codes[data.sample.rows]).tolist():
        label = index[code : code + 1].tolist()[0]
        try:
            fits[label] = fit(table.take(members[code]))
        except InputError as error:
            if by is None:
                raise
            raise InputError(f"In the stratum {listing([label])}: {error}") from None
    return StratifiedFit(fits, data, by)
