"""What every fit offers."""

from abc import ABC, abstractmethod
from html import escape
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from fpcore._docstrings import shared_parameters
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
from fpcore.tables.labels import By, names_in
from fpcore.tables.responses import Responses
from fpcore.tables.table import Table, matches


class Fit(ABC):
    """A model fitted to a sample. It does not change once it is made.

    A subclass supplies `coefficients`, `summary`, `_name` and `_predictor`. Predictions, totals,
    distributions and streaming then follow from the predictor.
    """

    _data: Responses
    _in_memory: ClassVar[type[InMemoryPopulation]] = InMemoryPopulation
    _streamed: ClassVar[type[StreamedPopulation]] = StreamedPopulation

    @property
    @abstractmethod
    def coefficients(self) -> "pd.Series[float]":
        """The estimated coefficients, labelled by term."""

    @property
    def converged(self) -> bool:
        """Whether the search or the chains converged. It is true of a model that needs neither."""
        return True

    @abstractmethod
    def summary(self) -> Summary:
        """Describe the fit in words and tables.

        Returns
        -------
        str
            Text that prints as it is laid out.
        """

    @shared_parameters
    def predict(self, table: object, *, level: float = 0.95) -> Estimate:
        """Predict the response of a new unit at each row of a table.

        Parameters
        ----------
        table : DataFrame
            The rows, with the model's covariates and any coordinates.
        {level}

        Returns
        -------
        Estimate
            One prediction for each row. Its standard error includes the unit's own noise.
        """
        level = check_level(level)
        rows = Table.of(table, "the table to predict")
        predictions = self._predictions(rows, level)
        ModelInputs.of(self._settings, self._data.sample).warn_of_sentinels(rows)
        return tabulate(predictions, self._name, level, rows.index())

    @shared_parameters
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
        """Join the fit to the units of a population.

        Without arguments, the units are the rows of the table that was fitted, and those without a
        response are the unobserved ones.

        Parameters
        ----------
        frame : DataFrame, optional
            A sampling frame, with one row for every unit, observed or not.
        id : str, optional
            The column that matches the sample's rows to the frame's.
        nonsample : DataFrame, path or iterable, optional
            The unobserved units only. Parquet files, an iterator of tables or a Dask DataFrame are
            read in parts, and need not fit in memory.
        means : DataFrame, optional
            The sizes and covariate means of areas. Only small-area models accept this.
        counts : str, optional
            The column that says how many like units each row of the nonsample stands for.
        {executor}
        scratch : str, optional
            A folder for the temporary files of a nonsample that is read in parts. All workers must
            be able to see it.

        Returns
        -------
        Population
            The object that estimates totals, means, shares and quantiles.

        Examples
        --------
        >>> import fpcore as fp
        >>> fit = fp.Regression("y ~ size").fit({"size": [1, 2, 3, 4], "y": [2.1, 3.9, 6.2, 7.8]})
        >>> fit.population(nonsample={"size": [2, 5], "n": [10, 30]}, counts="n")
        <Population of 44 units, 4 of them observed>
        """
        if means is not None:
            raise InputError(
                f"{self._name.capitalize()} needs each unit's location and covariates, which "
                "domain means lack. Give a frame or nonsample=."
            )
        data = self._data
        parts = partitions_of(frame, id, nonsample, executor, scratch)
        if parts is None:
            units = list_units(data.sample, data.nonsample, frame, id, nonsample, counts)
            return self._joined(units)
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
        """Write the fit to a file that `fp.load` opens, in this release or any later one.

        The file holds every column of the sample, but none of the unobserved rows.

        Parameters
        ----------
        path : str or path
            The file to write, by convention with the suffix ``.fpcore``.
        """
        sample = self._data.sample
        omitted = len(self._data.nonsample) + sample.omitted
        save(path, self._settings, sample, omitted, self._state())

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        """Return the summary's first line and a table for a notebook, with the rest folded away."""
        text = str(self.summary())
        table = getattr(self, "parameters", None)
        if table is None:
            table = self.coefficients.to_frame("estimate")
            errors = getattr(self, "standard_errors", None)
            if errors is not None:
                table["se"] = errors
        title = text.partition("\n")[0]
        return f"{html_table(title, table)}<details><pre>{escape(text)}</pre></details>"

    @property
    @abstractmethod
    def _name(self) -> str:
        """What `Estimate.method` and messages call the model."""

    @abstractmethod
    def _predictor(self, table: Table, counts: Floats) -> Predictor:
        """Return the predictor of a table's rows, each of which stands for `counts` units."""

    def _method(self, domains: int) -> str:
        """Return the label for `Estimate.method` of totals in so many domains.

        With many domains, kriging adds that its standard errors are upper bounds.
        """
        return self._name

    @property
    def _strata(self) -> By:
        """The columns of the strata in which the model was fitted apart, if there are any."""
        return None

    @property
    def _kriging(self) -> Process | None:
        """The one Gaussian process that predicts every unit, if there is one."""
        return None

    @property
    def _settings(self) -> Any:
        """The model, in the form in which a file holds it."""
        return self.model  # type: ignore[attr-defined]

    def _state(self) -> Any:
        """Return what the model's `_restore` needs, besides the sample, to make this fit again."""
        return None

    @property
    def _columns(self) -> list[str]:
        """The sample's columns that the model may need from other tables too."""
        sample = self._data.sample
        settings = vars(self._settings).values()
        named = {name for value in settings for name in names_in(value) if isinstance(name, str)}
        named |= set(ModelInputs.of(self._settings, sample).columns)
        return [name for name in (*sample.names, *sample.index_names) if matches(name, named)]

    def _joined(self, units: Units) -> InMemoryPopulation:
        """Return the population of units that are listed in memory, once they pass the checks."""
        response = self._data.response
        predictor = self._predictor(units.nonsample, units.counts)
        check_population(self._settings, units, response, predictor)
        return self._in_memory(units, response, predictor, self._method, self._strata)

    def _checks(self) -> tuple[Floats, Floats]:
        """Return the observations' fitted values and standardised residuals."""
        sample = self._data.sample
        predictor = self._predictor(sample.take(sample.rows[:0]), np.ones(0))
        return predictor.sample_distributions().checks(self._data.response)

    def _predict(self, table: Table) -> tuple[Floats, Floats]:
        """Return the prediction of each row, and its mean squared error."""
        mean, sd = self._predictor(table, np.ones(len(table))).distributions().moments()
        return mean, sd**2

    def _predictions(self, table: Table, level: float) -> Results:
        """Return the prediction of each row with its interval, which by default is normal."""
        values, variances = self._predict(table)
        return normal_interval(values, variances, level)


def partitions_of(
    frame: object, id: str | None, nonsample: object, executor: Any, scratch: str | None
) -> Partitions | None:
    """Return the parts in which the nonsample is read, or None for a population in memory."""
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
