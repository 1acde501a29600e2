"""What every fit offers."""

from abc import ABC, abstractmethod
from functools import partial
from html import escape
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from fpcore._docstrings import shared_parameters
from fpcore._types import FileName, Floats, Integers
from fpcore.design import Design
from fpcore.errors import InputError, gathering_warnings
from fpcore.estimate import Estimate, Results, check_level, html_table, tabulate
from fpcore.files.partitions import Partitions, is_partitioned
from fpcore.intervals import normal_interval
from fpcore.models.check import tabulate_checks
from fpcore.models.saving import save
from fpcore.models.streamed_kriging import StreamedKriging
from fpcore.models.summary import Summary
from fpcore.population import Population
from fpcore.population.design_rows import match_design
from fpcore.population.evidence import DefaultMethod, SampleEvidence, StrataSizes
from fpcore.population.guards import check_population
from fpcore.population.in_memory import InMemoryPopulation
from fpcore.population.inputs import ModelInputs
from fpcore.population.matched_design import MatchedDesign
from fpcore.population.response_scale import ResponseScale
from fpcore.population.streaming.population import StreamedPopulation
from fpcore.population.streaming.stream import Stream
from fpcore.population.units import Units, list_units
from fpcore.population.weighted_units import strata_sizes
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
    _default_method: ClassVar[DefaultMethod] = "checked"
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
        scale = ResponseScale.of(self._settings.formula, self._data.sample, self._data.response)
        return tabulate(predictions, scale.labelled(self._name), level, rows.index())

    @shared_parameters
    def population(
        self,
        frame: object = None,
        *,
        id: str | None = None,
        design: Design | None = None,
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
            The column that matches the sample's rows to the frame's, and to the design's.
        {design}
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
        matched = self._matched(design, id)
        fit = self
        if matched is not None and matched.clusters is not None:
            fit = self._given_clusters(matched.clusters)
        frame_id = None if frame is None and design is not None else id
        parts = partitions_of(frame, frame_id, nonsample, executor, scratch)
        if parts is None:
            units = list_units(data.sample, data.nonsample, frame, frame_id, nonsample, counts)
            return fit._joined(units, matched)
        process = self._kriging
        stream = Stream(
            fit=fit,
            partitions=parts,
            columns=self._columns,
            counts=counts,
            executor=executor,
            scratch=scratch,
            exact_totals=None if process is None else StreamedKriging(process),
        )
        return self._streamed(stream, matched)

    @shared_parameters
    def check(
        self,
        *,
        by: By = None,
        weights: str | None = None,
        design: Design | None = None,
        id: str | None = None,
    ) -> pd.DataFrame:
        """Test whether the sample bears the model out, by its leave-one-out predictions.

        The tests are of the errors' shape and of their variance, and with the arguments below, of
        domain effects and of dependence on the survey weights.

        Parameters
        ----------
        by : str or sequence of str, optional
            Columns whose labels define the domains that results are wanted for.
        weights : str, optional
            The sample's column of survey weights.
        design : Design, optional
            How the sample was drawn, which gives the survey weights.
        id : str, optional
            The column that matches the sample's rows to the design's. Without it, they are matched
            by their index labels.

        Returns
        -------
        pandas.DataFrame
            A row for each test, with its p-value, whether it contradicts the model, and the remedy.

        Examples
        --------
        >>> import fpcore as fp
        >>> units = fp.simulate.dumelle_population(size=200, rng=1)
        >>> units["value"] = units["value"] ** 2
        >>> tests = fp.Regression("value ~ x").fit(units).check()
        >>> print(tests.loc["skewness", "contradicts_shares"])
        True
        """
        if design is None and id is not None:
            raise InputError("id= matches the sample's rows to a design's. Give design= too.")
        sample = self._data.sample
        matched = self._matched(design, id)
        evidence = self._evidence(sample, self._predictor_of_sample(), matched, _no_population)
        design_weights = None if matched is None else matched.weights
        return tabulate_checks(evidence.checks, sample, by, weights, design_weights)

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

    def _matched(self, design: object, id: str | None) -> MatchedDesign | None:
        """Return any design that the caller gave, with its rows matched to the observed units."""
        if design is None:
            return None
        return match_design(design, self._settings, self._data.sample, id)

    def _given_clusters(self, clusters: Integers) -> "Fit":
        """Return the fit to use for a sample drawn in these clusters. Only a learner's differs."""
        return self

    def _evidence(
        self,
        sample: Table,
        predictor: Predictor,
        design: MatchedDesign | None,
        strata_sizes: StrataSizes,
    ) -> SampleEvidence:
        """Return what the sample says of the model's errors. `sample` may be a frame's rows."""
        return SampleEvidence(
            sample=sample,
            fitted=self._data.sample,
            formula=self._settings.formula,
            observed=self._data.response,
            predictor=predictor,
            design=design,
            strata_sizes=strata_sizes,
            default_method=self._default_method,
        )

    def _joined(self, units: Units, design: MatchedDesign | None = None) -> InMemoryPopulation:
        """Return the population of units that are listed in memory, once they pass the checks."""
        response = self._data.response
        predictor = self._predictor(units.nonsample, units.counts)
        check_population(self._settings, units, response, predictor)
        sizes = partial(strata_sizes, units, self._strata)
        evidence = self._evidence(units.sample, predictor, design, sizes)
        return self._in_memory(units, response, predictor, self._method, evidence)

    def _predictor_of_sample(self) -> Predictor:
        """Return a predictor of no unobserved row, which still predicts the observed ones."""
        sample = self._data.sample
        with gathering_warnings():  # A population's own predictor gives them.
            return self._predictor(sample.take(sample.rows[:0]), np.ones(0))

    def _checks(self) -> tuple[Floats, Floats]:
        """Return the observations' fitted values and standardised residuals."""
        return self._predictor_of_sample().sample_distributions().checks(self._data.response)

    def _predict(self, table: Table) -> tuple[Floats, Floats]:
        """Return the prediction of each row, and its mean squared error."""
        mean, sd = self._predictor(table, np.ones(len(table))).distributions().moments()
        return mean, sd**2

    def _predictions(self, table: Table, level: float) -> Results:
        """Return the prediction of each row with its interval, which by default is normal."""
        values, variances = self._predict(table)
        return normal_interval(values, variances, level)


def _no_population() -> tuple[Integers, Floats]:
    """Stand in for the sizes of the strata, which the tests of a model never ask for."""
    raise AssertionError("A fit alone has no population.")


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
