"""What every fit offers."""

from abc import ABC, abstractmethod
from html import escape
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from fpcore._types import FileName, Floats
from fpcore.errors import InputError
from fpcore.estimate import Estimate, Results, check_level, html_table, tabulate
from fpcore.files.partitions import Partitions, is_partitioned
from fpcore.intervals import normal_interval
from fpcore.models.saving import save
from fpcore.models.streamed_kriging import StreamedKriging
from fpcore.models.summary import Summary
from fpcore.population import Population
from fpcore.population.guards import check_population
from fpcore.population.in_memory import InMemoryPopulation
from fpcore.population.inputs import ModelInputs
from fpcore.population.streaming.population import StreamedPopulation
from fpcore.population.streaming.stream import Stream
from fpcore.population.units import Units, list_units
from fpcore.predictive.predictor import Predictor
from fpcore.runtime.executors import check_executor
from fpcore.solvers.kriging.process import Process
from fpcore.tables.formula import Responses
from fpcore.tables.labels import By, names_in
from fpcore.tables.table import Table, matches


class Fit(ABC):
    _data: Responses
    _in_memory: ClassVar[type[InMemoryPopulation]] = InMemoryPopulation
    _streamed: ClassVar[type[StreamedPopulation]] = StreamedPopulation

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
        predictions = self._predictions(rows, level)
        ModelInputs.of(self._settings, self._data.sample).warn_of_sentinels(rows)
        return tabulate(predictions, self._name, level, rows.index(), None)

    def population(
        self,
        frame: object = None,
        *,
        id: str | None = None,
        nonsample: object = None,
        means: object = None,
        counts: str | None = None,
        executor: Any = None,
        scratch: str | None = None,
    ) -> Population:
        """Joins the fit to a population's units.

        Without arguments they are the rows of the table that was fitted. A `frame` lists every
        unit, and its column `id` finds the observed ones. A `nonsample` lists only the others, and
        a row of it stands for `counts` units that are alike.

        A `nonsample` that is Parquet files, an iterator of tables or a Dask DataFrame is read in
        parts, on the `executor` if there is one. Its workers must all see the folder `scratch`.
        """
        if means is not None:
            raise InputError(
                f"{self._name.capitalize()} needs each unit's location and covariates, which "
                "domain means lack. Give a frame or nonsample=."
            )
        data = self._data
        if (parts := partitions_of(frame, id, nonsample, executor, scratch)) is None:
            return self._joined(
                list_units(data.sample, data.nonsample, frame, id, nonsample, counts)
            )
        process = self._kriging
        stream = Stream(
            fit=self,
            partitions=parts,
            columns=self._columns,
            counts=counts,
            executor=executor,
            scratch=scratch,
            exact_totals=None if process is None else StreamedKriging(process),
        )
        return self._streamed(stream)

    def save(self, path: FileName) -> None:
        """Writes the fit and its sample, but no nonsample, for `fp.load`."""
        sample = self._data.sample
        save(
            path, self._settings, sample, len(self._data.nonsample) + sample.omitted, self._state()
        )

    def _repr_html_(self) -> str:
        """The summary's first line, its table, and then all of it."""
        text = str(self.summary())
        table = getattr(self, "parameters", None)
        if table is None:
            table = self.coefficients.to_frame("estimate")
            table = (
                table.assign(se=errors)
                if (errors := getattr(self, "standard_errors", None)) is not None
                else table
            )
        return (
            html_table(text.partition("\n")[0], table)
            + f"<details><pre>{escape(text)}</pre></details>"
        )

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    @abstractmethod
    def _name(self) -> str: ...

    @property
    def _strata(self) -> By:
        return None

    @property
    def _settings(self) -> Any:
        """The model, as a file holds it."""
        return self.model  # type: ignore[attr-defined]

    def _state(self) -> Any:
        """What the model's `_restore` needs besides the sample."""
        return None

    def _checks(self) -> tuple[Floats, Floats]:
        """The observations' fitted values and standardised residuals."""
        sample = self._data.sample
        predictor = self._predictor(sample.take(sample.rows[:0]), np.ones(0))
        return predictor.sample_distributions().checks(self._data.response)

    @property
    def _columns(self) -> list[str]:
        """Those of the sample that the model may need."""
        model = self._settings
        named = {n for value in vars(model).values() for n in names_in(value) if isinstance(n, str)}
        named |= set(ModelInputs.of(model, self._data.sample).columns)
        sample = self._data.sample
        return [name for name in (*sample.names, *sample.index_names) if matches(name, named)]

    @property
    def _kriging(self) -> Process | None:
        """The one process that predicts every unit, if there is one."""
        return None

    def _joined(self, units: Units) -> InMemoryPopulation:
        predictor = self._predictor(units.nonsample, units.counts)
        check_population(self._settings, units, self._data.response, predictor)
        return self._in_memory(units, self._data.response, predictor, self._method, self._strata)

    def _predict(self, table: Table) -> tuple[Floats, Floats]:
        """Values and their mean squared errors."""
        mean, sd = self._predictor(table, np.ones(len(table))).distributions().moments()
        return mean, sd**2

    def _predictions(self, table: Table, level: float) -> Results:
        return normal_interval(*self._predict(table), level)

    @abstractmethod
    def _predictor(self, table: Table, counts: Floats) -> Predictor: ...

    def _method(self, domains: int) -> str:
        """Its name for the totals of so many domains."""
        return self._name


def partitions_of(
    frame: object, id: str | None, nonsample: object, executor: Any, scratch: str | None
) -> Partitions | None:
    """None for a population in memory."""
    check_executor(executor)
    if is_partitioned(frame):
        raise InputError(
            "A frame must be one table in memory. Give its unobserved units as nonsample=."
        )
    if not is_partitioned(nonsample):
        if executor is not None or scratch is not None:
            raise InputError("executor= and scratch= are for a nonsample that is read in parts.")
        return None
    if frame is not None or id is not None:
        raise InputError("Give either a frame of all units or the nonsample, not both.")
    return Partitions(nonsample, scratch)
