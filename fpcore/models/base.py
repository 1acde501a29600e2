"""What every fit offers."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.errors import InputError
from fpcore.estimate import Estimate, check_level, normal_parts, tabulate
from fpcore.models.summary import Summary
from fpcore.population import Population
from fpcore.population.predictor import Predictor
from fpcore.population.units import list_units
from fpcore.tables.formula import Responses
from fpcore.tables.labels import By
from fpcore.tables.table import Table


class Fit(ABC):
    _data: Responses
    _population: ClassVar[type[Population]] = Population

    @property
    @abstractmethod
    def coefficients(self) -> "pd.Series[float]": ...

    @property
    def converged(self) -> bool:
        return True

    @abstractmethod
    def summary(self) -> Summary: ...

    def predict(self, table: object, *, level: float = 0.95) -> Estimate:
        """The response of a new unit at each row. Its standard error includes the unit's noise."""
        level, rows = check_level(level), Table.of(table, "the table to predict")
        return tabulate(self._predictions(rows, level), self._name, level, rows.index(), None)

    def population(
        self,
        frame: object = None,
        *,
        id: str | None = None,
        nonsample: object = None,
        means: object = None,
        counts: str | None = None,
    ) -> Population:
        """Joins the fit to a population's units.

        Without arguments they are the rows of the table that was fitted. A `frame` lists every
        unit, and its column `id` finds the observed ones. A `nonsample` lists only the others, and
        a row of it stands for `counts` units that are alike.
        """
        if means is not None:
            raise InputError(
                f"{self._name.capitalize()} needs each unit's location and covariates, which "
                "domain means lack. Give a frame or nonsample=."
            )
        data = self._data
        units = list_units(data.sample, data.nonsample, frame, id, nonsample, counts)
        predictor = self._predictor(units.nonsample, units.counts)
        return self._population(units, data.response, predictor, self._method, self._strata)

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    @abstractmethod
    def _name(self) -> str: ...

    @property
    def _strata(self) -> By:
        return None

    def _predict(self, table: Table) -> tuple[Floats, Floats]:
        """Values and their mean squared errors."""
        mean, sd = self._predictor(table, np.ones(len(table))).laws().moments()
        return mean, sd**2

    def _predictions(self, table: Table, level: float) -> list[Floats]:
        return normal_parts(*self._predict(table), level)

    @abstractmethod
    def _predictor(self, table: Table, counts: Floats) -> Predictor: ...

    def _method(self, domains: int) -> str:
        """Its name for the totals of so many domains."""
        return self._name
