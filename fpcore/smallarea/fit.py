"""Fits of small-area models."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.estimate import Estimate, check_level, tabulate
from fpcore.files.partitions import Partitions
from fpcore.mcmc.chains import Run
from fpcore.mcmc.summaries import of_draws
from fpcore.models.base import Fit, partitions_of
from fpcore.models.posterior import Draws, PosteriorFit
from fpcore.models.summary import Summary, coefficient_table
from fpcore.population.domain_means import from_means
from fpcore.population.guards import check_population
from fpcore.population.streaming.cells import gathered_cells
from fpcore.population.streaming.stream import Stream
from fpcore.population.units import Units, list_units
from fpcore.predictive.response import BoxCox
from fpcore.runtime.machine import require_memory
from fpcore.smallarea import area_checks as _area_checks
from fpcore.smallarea import first_release as _first_release
from fpcore.smallarea.by_weight import ByWeight
from fpcore.smallarea.mixed_model import MixedModelDraws
from fpcore.smallarea.model_matrix import ModelMatrix
from fpcore.smallarea.nonsample import Conditional, Plain, Rule
from fpcore.smallarea.population import SmallAreaPopulation
from fpcore.smallarea.predictor import CellPredictor
from fpcore.smallarea.remainder import Remainder
from fpcore.smallarea.terms import Neighboring
from fpcore.solvers.latent.model import distinct
from fpcore.tables import labels
from fpcore.tables.formula import Observations
from fpcore.tables.table import Table, holds_numbers, matches


@dataclass(frozen=True, eq=False, repr=False)
class AreaFit(Fit):
    """What they share: draws of a linear predictor, and a rule for unobserved units."""

    model: Any
    _title: str
    _notes: list[str]
    _design: ModelMatrix
    _drawn: MixedModelDraws
    _rule: Rule
    _transform: BoxCox | None
    _run: Run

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
    ) -> SmallAreaPopulation:
        """As for any fit. `means` has a row for each area, or for each cell of like units.

        Its `counts` include the sample, and its covariates are the means over all those units. A
        `nonsample` that is read in parts is gathered into cells by the columns of the model.
        """
        if (parts := partitions_of(frame, id, nonsample, executor, scratch)) is not None:
            nonsample, counts = self._gathered(parts, counts, executor)
        data, averaged = self._data, False
        if means is None:
            units = list_units(data.sample, data.nonsample, frame, id, nonsample, counts)
        elif counts is None or any(other is not None for other in (frame, id, nonsample)):
            raise InputError("means= goes with counts=, the column of sizes, and nothing else.")
        else:
            units, averaged = self._from_means(Table.of(means, "the means"), counts)
        predictor = self._predictor(units.nonsample, units.counts)
        self._check_population(units, predictor)
        lacking = None
        if averaged:
            lacking = "Means of covariates give totals and means only. Give units or cells."
        elif (
            isinstance(self._rule, ByWeight)
            and not predictor.binary
            and not self._rule.columns(units.nonsample)
        ):
            lacking = "Without the unobserved units' weights, there are totals and means only."
        return SmallAreaPopulation(
            units, data.response, predictor, self._name, self._transform, lacking
        )

    def area_effects(self, *, level: float = 0.95) -> Estimate:
        """Each sampled area's departure from the regression, on the model's scale."""
        kept, level = self._drawn.kept(), check_level(level)
        if "area_effects" not in kept.effects:
            raise InputError("This model has no areas.")
        index, draws = kept.labels["area_effects"], kept.effects["area_effects"]
        if "spatial_effects" in kept.effects:
            places = kept.labels["spatial_effects"].get_indexer(index.get_level_values(0))
            draws = draws + kept.effects["spatial_effects"][..., places]
        return tabulate(
            of_draws(draws.reshape(-1, len(index)), level), self._name, level, index, None
        )

    @property
    def _data(self) -> Observations:  # type: ignore[override]
        return self._design.sample.data

    @property
    def _name(self) -> str:
        return self._title + _first_release.LABEL if self._is_outdated else self._title

    @property
    def _is_outdated(self) -> bool:
        """Return whether the first release saved this fit, and a new one would differ from it."""
        return _first_release.is_first_release(self._run) and self.model._is_revised

    @property
    def _settings(self) -> Any:
        spatial = [term for term in self._drawn.terms if isinstance(term, Neighboring)]
        return replace(self.model, adjacency=spatial[0].graph.plain()) if spatial else self.model

    def _state(self) -> Any:
        state = self._run.state(getattr(self, "draws", None))
        if _first_release.is_first_release(self._run):
            return state
        return state | {"revision": _first_release.REVISION}

    def _checks(self) -> tuple[Floats, Floats]:
        sample, y = self._design.sample, self._data.response
        chosen = np.arange(count := min(self._drawn.count, 20)) * self._drawn.count // count
        law = Plain.of(self._drawn, sample.data.sample, self._design.observed, chosen)
        centre = law.basis @ law.coordinates.mean(axis=1, keepdims=True)
        mean, variance = (part.mean(axis=1) for part in law.law(centre, slice(None)))
        y = self._transform.to_model(y) if self._transform else y
        return mean, (y - mean) / np.sqrt(np.where(variance > 0, variance, np.inf))

    def _heading(self) -> list[str]:
        sample = self._design.sample
        where = f" in {len(sample.areas):,} areas" * (sample.area is not None)
        title = self._title[0].upper() + self._title[1:]
        lines = [f"{title} of {self.model.formula}, on {len(sample.codes):,} observations{where}"]
        if self._is_outdated:
            lines.append(_first_release.NOTICE)
        return lines + self._notes

    def _predictions(self, table: Table, level: float) -> list[Floats]:
        predictor = self._predictor(table, None)
        mean, sd, lower, upper = predictor.predictions(level)
        if self._transform is None:
            return [mean, sd, lower, upper]
        return [
            *predictor.unit_moments(self._transform),
            *map(self._transform.to_data, (lower, upper)),
        ]

    def _predictor(self, table: Table, counts: Floats | None) -> CellPredictor:
        return self._cell_predictor(*self._cells(table, counts), counts)

    def _cell_predictor(
        self, cells: Table, design: Floats, cell: Integers, counts: Floats | None
    ) -> CellPredictor:
        rule = self._rule
        if isinstance(rule, Remainder) and counts is not None:
            rule = rule.among(np.bincount(cell, counts, len(cells)).astype(float))
        conditional = partial(self._conditional, rule, cells, design)
        sizes = np.ones(len(cell)) if counts is None else counts
        return CellPredictor(
            conditional,
            self._drawn.count,
            cell,
            sizes,
            self._design.sample.binary,
            self._drawn.seed,
        )

    def _conditional(
        self, rule: Rule, cells: Table, design: Floats, chosen: Integers, seed: int | None
    ) -> Conditional:
        drawn = self._drawn if seed is None else replace(self._drawn, seed=seed, centred=False)
        return rule(drawn, cells, design, chosen)

    def _cells(self, table: Table, counts: Floats | None) -> tuple[Table, Floats, Integers]:
        """A row of each cell, its design, and each row's cell."""
        design, names = self._design(table, counts), [*self._labels, *self._rule.columns(table)]
        keys = [labels.domains([table], name)[0] for name in names]
        first, cell = distinct([np.zeros(len(table)), *keys, *design.T, self._design.offset(table)])
        return table.take(first), design[first], cell

    @property
    def _labels(self) -> list[str]:
        return list(dict.fromkeys(name for term in self._drawn.terms for name in term.columns))

    def _gathered(
        self, parts: Partitions, counts: str | None, executor: Any
    ) -> tuple[pd.DataFrame, str]:
        """Cells, and their column of counts."""
        weighed = isinstance(self._rule, ByWeight) or self._design.augment is not None
        keys = [*self._labels, *self._data.encoding.numeric, *[self.model.weights] * weighed]
        keys += list(getattr(getattr(self._rule, "encoding", None), "numeric", ()))
        keys = [name for name in dict.fromkeys(keys) if matches(name, parts.names)]
        stream = Stream(fit=self, partitions=parts, columns=keys, counts=counts, executor=executor)
        return gathered_cells(stream)

    def _from_means(self, means: Table, counts: str) -> tuple[Units, bool]:
        _area_checks.require_sampled_areas(self._design.sample, means)
        design, encoding, sample = self._design, self._data.encoding, self._data.sample
        more = self._rule.columns(means) + [str(design.weights)] * design.knows_weights(means)
        kinds = {name: holds_numbers(means.column(name)) for name in more} | encoding.numeric
        keys = list(dict.fromkeys([*self._labels, *(name for name, v in kinds.items() if not v)]))
        linear = self._rule.is_linear and encoding.is_linear and self._transform is None
        linear &= not more or design.augment == "weight"
        return from_means(sample, means, counts, keys, [n for n in kinds if n not in keys], linear)

    def _check_population(self, units: Units, predictor: CellPredictor) -> None:
        """Refuse or warn of a population whose tables do not belong with the sample."""
        sample = self._design.sample
        check_population(self.model, units, sample.data.response, predictor)
        _area_checks.warn_of_unlisted_areas(sample, units)
        for term in self._drawn.terms:
            if isinstance(term, Neighboring):
                _area_checks.warn_of_stray_neighbors(sample, term.graph, units.nonsample)


@dataclass(frozen=True, eq=False, repr=False)
class SmallAreaFit(AreaFit, PosteriorFit):
    """The posterior of a small-area model. Its `draws` have the effects too."""

    _weights: Floats  # of the log-likelihood
    _offsets: Floats  # which the sample's linear predictor has besides the formula's
    _others: dict[str, Floats]  # draws of a second regression

    @cached_property
    def _draws(self) -> Draws:  # type: ignore[override]
        kept = self._drawn.kept()
        return Draws(kept.values | self._others, kept.labels, kept.effects)

    def _log_likelihoods(self) -> Floats:
        drawn, y, chosen = (
            self._drawn,
            self._data.response[:, np.newaxis],
            np.arange(self._drawn.count),
        )
        require_memory(32 * drawn.count * len(y), "The log-likelihood", "Keep fewer draws.")
        if drawn.trend.exact:
            raise InputError("The model fits exactly, so the observations have no density.")
        law = Plain.of(drawn, self._data.sample, self._design.observed, chosen)
        eta = law.eta(slice(None)) + self._offsets[:, np.newaxis]
        if law.variances is None:
            values = y * eta - np.logaddexp(0, eta)
        else:
            y = self._transform.to_model(y) if self._transform else y
            values = -0.5 * (np.log(2 * np.pi * law.variances) + (y - eta) ** 2 / law.variances)
        return np.asarray(self._weights * values.T).reshape(*drawn.latent.shape[:2], -1)


@dataclass(frozen=True, eq=False, repr=False)
class PointFit(AreaFit):
    """A fit by a likelihood's maximum."""

    _coefficients: Floats
    _covariance: Floats
    _variances: dict[str, float]
    log_likelihood: float

    @property
    def coefficients(self) -> "pd.Series[float]":
        return pd.Series(self._coefficients, self._design.names)

    @property
    def standard_errors(self) -> "pd.Series[float]":
        """Those of the coefficients."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), self._design.names)

    @property
    def area_variance(self) -> float | None:
        return self._variances.get("area_variance")

    @property
    def unit_variance(self) -> float | None:
        """None for a binary response."""
        return self._variances.get("unit_variance")

    def summary(self) -> Summary:
        lines = [
            *self._heading(),
            "",
            coefficient_table(self.coefficients, self.standard_errors),
            "",
        ]
        lines += [f"{name:<15}{value:.6g}" for name, value in self._variances.items()]
        if self.area_variance == 0:
            lines.append("On the boundary. The areas differ no more than their units explain.")
        lines.append(f"Log-likelihood {self.log_likelihood:.3f}")
        return Summary(
            "\n".join(lines if self.converged else [*lines, "The search did not converge."])
        )


@dataclass(frozen=True, eq=False, repr=False)
class MaximumFit(PointFit):
    """The maximum of a pseudo-likelihood, with sandwich standard errors."""

    _converged: bool

    @property
    def converged(self) -> bool:
        return self._converged
