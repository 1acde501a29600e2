"""What the fits of all small-area models share: how they join a population and predict it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from fpcore._docstrings import shared_parameters
from fpcore._types import Floats, Integers
from fpcore.design import Design
from fpcore.errors import InputError
from fpcore.estimate import Estimate, Results, check_level, tabulate
from fpcore.files.partitions import Partitions
from fpcore.mcmc.chains import Run
from fpcore.mcmc.summaries import of_draws
from fpcore.models.base import Fit, partitions_of
from fpcore.population.domain_means import from_means
from fpcore.population.evidence import SampleEvidence, StrataSizes
from fpcore.population.guards import check_population
from fpcore.population.matched_design import MatchedDesign
from fpcore.population.streaming.cells import gathered_cells
from fpcore.population.streaming.stream import Stream
from fpcore.population.units import Units, list_units
from fpcore.population.weighted_units import strata_sizes
from fpcore.predictive.predictor import Predictor
from fpcore.predictive.response import Response
from fpcore.smallarea import area_checks, first_release
from fpcore.smallarea.direct_check import DirectCheck
from fpcore.smallarea.mixed_model_draws import MixedModelDraws
from fpcore.smallarea.model_matrix import ModelMatrix
from fpcore.smallarea.nonsample import CellDistributions, FittedDistributions, NonsampleRule
from fpcore.smallarea.population import SmallAreaPopulation
from fpcore.smallarea.predictor import CellPredictor
from fpcore.smallarea.terms import SpatialTerm
from fpcore.solvers.latent.model import distinct
from fpcore.tables import labels
from fpcore.tables.formula import Observations
from fpcore.tables.table import Table, holds_numbers, matches

if TYPE_CHECKING:
    from fpcore.smallarea.model import SmallAreaModel

_DRAWS_FOR_RESIDUALS = 20  # A residual plot needs only rough fitted values.


class Cells(NamedTuple):
    """A table's rows, gathered into cells whose units have the same predictive distribution."""

    table: Table  # one row of each cell
    design: Floats  # the cells' matrix X
    of_rows: Integers  # the cell of each of the original rows


@dataclass(frozen=True, eq=False, repr=False)
class AreaFit(Fit):
    """A fit that holds draws of a mixed model, and a rule for the unobserved units."""

    model: "SmallAreaModel[Any]"
    _title: str  # the method's name
    _notes: list[str]  # lines for the summary
    _matrix: ModelMatrix
    _drawn: MixedModelDraws
    _rule: NonsampleRule
    _run: Run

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
    ) -> SmallAreaPopulation:
        """Join the fit to the units of a population.

        Give one of `frame`, `nonsample` and `means`. With none, the units are the rows of the table
        that was fitted, and those without a response are the unobserved ones.

        Parameters
        ----------
        frame : DataFrame, optional
            A table of every unit, observed or not.
        id : str, optional
            The column that identifies the observed units in the `frame`, and in the `design`.
        {design}
        nonsample : DataFrame, path or iterator of tables, optional
            The unobserved units alone. Parquet files, an iterator or a Dask DataFrame are read in
            parts, and gathered into cells by the columns of the model.
        means : DataFrame, optional
            A row for each area, or for each cell of like units, with the means of the covariates
            over all its units. Means of unlike units are enough only for totals and means under a
            linear model.
        counts : str, optional
            The column that says how many units a row stands for. In `means` it includes the
            sample, and in `nonsample` it does not.
        {executor}
        scratch : str, optional
            A folder for temporary files, which all workers must see.

        Returns
        -------
        SmallAreaPopulation
            The population, which estimates totals, means, distributions and poverty measures.

        Examples
        --------
        >>> import fpcore as fp
        >>> sample = {"area": list("aaabbbccc"), "y": [1, 2, 3, 5, 6, 4, 9, 8, 7]}
        >>> fit = fp.smallarea.NestedError("y ~ 1", "area").fit(sample)
        >>> sizes = {"area": list("abcd"), "size": [40, 50, 60, 30]}
        >>> fit.population(means=sizes, counts="size").mean(by="area").estimate.round(2)
        array([2.1 , 5.  , 7.89, 5.  ])
        """
        matched = self._matched(design, id)
        if frame is None and design is not None:
            id = None  # It was for the design alone.
        partitions = partitions_of(frame, id, nonsample, executor, scratch)
        if partitions is not None:
            nonsample, counts = self._gather_cells(partitions, counts, executor)
        data = self._data
        is_averaged = False
        if means is None:
            units = list_units(data.sample, data.nonsample, frame, id, nonsample, counts)
        elif counts is None or any(other is not None for other in (frame, id, nonsample)):
            raise InputError("means= goes with counts=, the column of sizes, and nothing else.")
        else:
            units, is_averaged = self._units_from_means(Table.of(means, "the means"), counts)

        predictor = self._predictor(units.nonsample, units.counts)
        self._check_population(units, predictor)
        limitation = self._rule.limitation(units.nonsample)
        if is_averaged:
            limitation = "Means of covariates give totals and means only. Give units or cells."
        evidence = self._evidence(
            units.sample, predictor, matched, partial(strata_sizes, units, None)
        )
        return SmallAreaPopulation(
            units=units,
            response=data.response,
            predictor=predictor,
            evidence=evidence,
            name=self._name,
            limitation=limitation,
            direct_check=DirectCheck.of(self._matrix.sample, units),
        )

    @shared_parameters
    def area_effects(self, *, level: float = 0.95) -> Estimate:
        """Estimate each sampled area's departure from the regression, on the model's scale.

        With an adjacency, it is the sum of the area's independent and spatial effects.

        Parameters
        ----------
        {level}

        Returns
        -------
        Estimate
            An effect for each area, or for each area and period if the model has a `time`.
        """
        level = check_level(level)
        reported = self._drawn.reported()
        if "area_effects" not in reported.effects:
            raise InputError("This model has no areas.")
        index = reported.labels["area_effects"]
        draws = reported.effects["area_effects"]
        if "spatial_effects" in reported.effects:
            nodes = reported.labels["spatial_effects"].get_indexer(index.get_level_values(0))
            draws = draws + reported.effects["spatial_effects"][..., nodes]
        results = of_draws(draws.reshape(-1, len(index)), level)
        return tabulate(results, self._name, level, index)

    @property
    def _data(self) -> Observations:  # type: ignore[override]
        return self._matrix.sample.data

    @property
    def _response_model(self) -> Response:
        return self._matrix.sample.response_model

    @property
    def _name(self) -> str:
        return self._title + first_release.LABEL if self._is_outdated else self._title

    @property
    def _is_outdated(self) -> bool:
        """Whether the first release saved this fit, and a new one would differ from it."""
        return first_release.is_first_release(self._run) and self.model._is_revised

    @property
    def _settings(self) -> Any:
        """The model, with any adjacency in a form that a file can hold."""
        settings: Any = self.model
        for term in self._drawn.terms:
            if isinstance(term, SpatialTerm):
                return replace(settings, adjacency=term.graph.plain())
        return settings

    def _state(self) -> Any:
        """Return the run, with a posterior's draws. Other fits are repeated from the seed."""
        state = self._run.state(getattr(self, "draws", None))
        if first_release.is_first_release(self._run):
            return state
        return state | {"revision": first_release.REVISION}

    def _heading(self) -> list[str]:
        """Return the lines of the summary that come before the estimates."""
        return [*self._title_lines(), *self._response_model.describe(), *self._notes]

    def _title_lines(self) -> list[str]:
        """Return a line on the method and the sample, and any notice that the fit is outdated."""
        sample = self._matrix.sample
        title = self._title[0].upper() + self._title[1:]
        first_line = f"{title} of {self.model.formula}, on {len(sample.codes):,} observations"
        if sample.area is not None:
            first_line += f" in {len(sample.areas):,} areas"
        lines = [first_line]
        if self._is_outdated:
            lines.append(first_release.NOTICE)
        return lines

    def _evidence(
        self,
        sample: Table,
        predictor: Predictor,
        design: MatchedDesign | None,
        strata_sizes: StrataSizes,
    ) -> SampleEvidence:
        uses_weights = getattr(self.model, "weights", None) is not None
        return replace(
            super()._evidence(sample, predictor, design, strata_sizes),
            default_method="model",
            response_model=self._response_model,
            model_weights=self._matrix.sample.weights if uses_weights else None,
        )

    def _checks(self) -> tuple[Floats, Floats]:
        """Return the observations' fitted values and Pearson residuals, on the model's scale."""
        count = min(self._drawn.count, _DRAWS_FOR_RESIDUALS)
        fitted = self._fitted_distributions(np.arange(count) * self._drawn.count // count)
        mean, variance = self._response_model.moments(fitted.eta.mean(), fitted.dispersions.mean())
        residuals = self._matrix.sample.on_model_scale - mean
        return mean, residuals / np.sqrt(np.where(variance > 0, variance, np.inf))

    def _fitted_distributions(self, chosen: Integers) -> FittedDistributions:
        """Return the observed units' distributions under the chosen draws."""
        return FittedDistributions.of(self._drawn, self._data.sample, self._matrix.observed, chosen)

    def _predictions(self, table: Table, level: float) -> Results:
        predictor = self._predictor(table, None)
        results = predictor.predictions(level)
        if not self._response_model.is_transformed:
            return results
        mean, sd = predictor.data_moments()
        to_data = self._response_model.to_data
        return Results(mean, sd, to_data(results.lower), to_data(results.upper))

    def _predictor(self, table: Table, counts: Floats | None) -> CellPredictor:
        """Return the rows' predictor. `counts` are given if the rows are a whole nonsample."""
        return self._cell_predictor(self._cells(table, counts), counts)

    def _cells(self, table: Table, counts: Floats | None) -> Cells:
        """Gather the rows that agree in everything that the model reads."""
        design = self._matrix.for_rows(table, counts)
        columns = [*self._effect_columns, *self._rule.columns(table)]
        codes = [labels.domains([table], column)[0] for column in columns]
        first, cell = distinct([*codes, *design.T, self._matrix.offset(table)])
        return Cells(table.take(first), design[first], cell)

    def _cell_predictor(self, cells: Cells, counts: Floats | None) -> CellPredictor:
        """Return the predictor that averages over the fit's draws."""
        rule = self._rule
        if counts is None:
            counts = np.ones(len(cells.of_rows))
        else:
            cell_counts = np.bincount(cells.of_rows, counts, len(cells.table))
            rule = rule.for_nonsample(cell_counts.astype(float))
        return CellPredictor(
            cell_distributions=partial(self._cell_distributions, rule, cells),
            draw_count=self._drawn.count,
            cell=cells.of_rows,
            counts=counts,
            response_model=self._response_model,
            seed=self._drawn.seed,
        )

    def _cell_distributions(
        self, rule: NonsampleRule, cells: Cells, chosen: Integers, seed: int | None
    ) -> CellDistributions:
        """Return the cells' distributions. A seed gives unsampled areas new, uncentred effects."""
        drawn = self._drawn if seed is None else replace(self._drawn, seed=seed, centred=False)
        return rule.distributions(drawn, cells.table, cells.design, chosen)

    @property
    def _effect_columns(self) -> list[str]:
        """The columns whose labels give a row its random effects."""
        return list(dict.fromkeys(name for term in self._drawn.terms for name in term.columns))

    def _gather_cells(
        self, partitions: Partitions, counts: str | None, executor: Any
    ) -> tuple[pd.DataFrame, str]:
        """Read a nonsample in parts, and return its cells with the name of their counts' column."""
        columns = [*self._effect_columns, *self._data.encoding.numeric]
        if self._matrix.augment is not None:
            columns.append(str(self._matrix.weights))
        columns += self._rule.possible_columns()
        present = [name for name in dict.fromkeys(columns) if matches(name, partitions.names)]
        stream = Stream(
            fit=self, partitions=partitions, columns=present, counts=counts, executor=executor
        )
        return gathered_cells(stream)

    def _units_from_means(self, means: Table, counts: str) -> tuple[Units, bool]:
        """Return the units that a table of means leaves, and whether unlike ones were averaged."""
        matrix = self._matrix
        encoding = self._data.encoding
        area_checks.require_sampled_areas(matrix.sample, means)

        # Labels define the rows of the table, and the numeric columns are averaged within them.
        extra_columns = list(self._rule.columns(means))
        if matrix.reads_weights_of(means):
            extra_columns.append(str(matrix.weights))
        is_numeric = {name: holds_numbers(means.column(name)) for name in extra_columns}
        is_numeric |= encoding.numeric
        factors = [name for name in is_numeric if not is_numeric[name]]
        keys = list(dict.fromkeys([*self._effect_columns, *factors]))
        averaged = [name for name in is_numeric if name not in keys]

        is_linear = (
            self._response_model.is_identity
            and self._rule.is_linear
            and encoding.is_linear
            and (not extra_columns or matrix.augment == "weight")
        )
        return from_means(self._data.sample, means, counts, keys, averaged, is_linear)

    def _check_population(self, units: Units, predictor: CellPredictor) -> None:
        """Refuse or warn of a population whose tables do not belong with the sample."""
        sample = self._matrix.sample
        check_population(self.model, units, sample.data.response, predictor)
        area_checks.warn_of_unlisted_areas(sample, units)
        for term in self._drawn.terms:
            if isinstance(term, SpatialTerm):
                area_checks.warn_of_stray_neighbors(sample, term.graph, units.nonsample)
