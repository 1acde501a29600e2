"""The random effects of a model, each bound to the columns that give a row its level."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, check_choice
from fpcore.smallarea.linear_draws import LinearDraws
from fpcore.smallarea.sample import AreaSample, read_weights
from fpcore.solvers.latent import effects
from fpcore.solvers.latent.effects import Sparse, indicators
from fpcore.solvers.latent.model import Component
from fpcore.tables import labels
from fpcore.tables.adjacency import Adjacency
from fpcore.tables.labels import By, names_in
from fpcore.tables.table import Table

Autoregression = Literal["car", "icar"]
# Draws of each variance, correlation and range, by name.
Hyperparameters = dict[str, Floats]
# Given a number of unsampled levels and each draw's variance, this draws their effects, of shape
# (levels, draws).
DrawLevels = Callable[[int, Floats], Floats]

_MOST_PERIODS = 1000
# The model's own variances are named after these, so a group's must not be.
_RESERVED_NAMES = "unit", "area", "spatial", "weight"


class Term(ABC):
    """A random effect in the linear predictor."""

    name: str  # its draws are called "<name>_effects", and its variance "<name>_variance"
    columns: list[str]  # the columns of labels that it reads
    component: Component  # the effect as the sampler sees it
    index: "pd.Index[Any]"  # the levels at which its draws are reported

    @abstractmethod
    def for_rows(
        self,
        table: Table,
        coordinates: Floats,
        hyperparameters: Hyperparameters,
        draw_levels: DrawLevels,
    ) -> LinearDraws:
        """Return draws of the effect for a table's rows, whose levels may be unsampled ones.

        `coordinates` are the term's part of the latent vector, of shape (size, draws).
        """

    def reported_basis(self) -> Sparse:
        """Return the matrix that turns the term's coordinates into its effects at `index`."""
        return self.component.effect.basis(np.arange(len(self.index)))


def area_terms(
    sample: AreaSample, adjacency: object = None, spatial: Autoregression = "car"
) -> list[Term]:
    """Return an independent effect of the areas, and a spatial one if there is an adjacency."""
    terms: list[Term] = []
    if sample.area is not None:
        terms.append(IndependentTerm(sample.data.sample, sample.area, "area"))
    if adjacency is not None:
        terms.append(SpatialTerm(sample, adjacency, spatial))
    return terms


def group_term(sample: AreaSample, by: By) -> Term:
    """Return an independent effect of the groups that those columns define, named after them."""
    name = ":".join(map(str, names_in(by)))
    if name in _RESERVED_NAMES:
        name = f"group_{name}"
    return IndependentTerm(sample.data.sample, by, name)


class IndependentTerm(Term):
    """An independent normal effect for each level of some columns."""

    def __init__(self, sample: Table, by: By, name: str) -> None:
        self._sample = sample
        self._by = by
        self.name = name
        self.columns = names_in(by)
        codes, self.index = labels.strata(sample, by)
        effect = effects.Independent(len(self.index))
        self.component = Component(effect, codes, (f"{name}_variance",), tuple(self.columns))

    def for_rows(
        self,
        table: Table,
        coordinates: Floats,
        hyperparameters: Hyperparameters,
        draw_levels: DrawLevels,
    ) -> LinearDraws:
        codes, unsampled = labels.extend(self._sample, table, self._by)
        new_effects = draw_levels(len(unsampled), hyperparameters[f"{self.name}_variance"])
        all_effects = np.vstack([coordinates, new_effects])
        return LinearDraws(indicators(codes, len(all_effects)), all_effects)


class SpatialTerm(Term):
    """A conditional autoregressive (CAR) effect of the areas, or an intrinsic one (ICAR)."""

    name = "spatial"

    def __init__(self, sample: AreaSample, adjacency: object, kind: str) -> None:
        check_choice("spatial", kind, ("car", "icar"))
        self.columns = names_in(sample.area)
        if len(self.columns) != 1:
            raise InputError("An adjacency needs areas that one column names.")
        listed_areas = labels.domains([sample.data.sample, sample.data.nonsample], self.columns)[1]
        self.graph = Adjacency.of(adjacency, sample.areas, listed_areas)
        self.index = self.graph.areas

        effect: effects.Effect
        parameters: tuple[str, ...]
        if kind == "car":
            effect = effects.Car(self.graph.matrix)
            parameters = ("spatial_variance", "spatial_correlation")
        else:
            effect = effects.Icar(self.graph.matrix)
            parameters = ("spatial_variance",)
        levels = self.graph.find(sample.areas)[sample.codes]
        self.component = Component(effect, levels, parameters, tuple(self.columns))

    def for_rows(
        self,
        table: Table,
        coordinates: Floats,
        hyperparameters: Hyperparameters,
        draw_levels: DrawLevels,
    ) -> LinearDraws:
        codes, areas = labels.domains([table], self.columns)
        nodes = self.graph.find(areas)
        area_effects = self.component.effect.basis(np.maximum(nodes, 0)) @ coordinates
        # An area that the graph lacks is an island, with an independent effect.
        is_island = nodes < 0
        area_effects[is_island] = draw_levels(is_island.sum(), hyperparameters["spatial_variance"])
        return LinearDraws(indicators(codes, len(areas)), area_effects)


class SerialTerm(Term):
    """A stationary AR(1) effect of each area over whole periods (Franco and Bell 2015)."""

    name = "area"

    def __init__(self, sample: AreaSample, time: str) -> None:
        self._sample = sample
        self._time = time
        self.columns = [*names_in(sample.area), time]
        times = self._read_times(sample.data.sample)
        self._start = int(times.min())
        self._periods = int(np.ptp(times)) + 1
        periods = range(self._start, self._start + self._periods)
        self.index = pd.MultiIndex.from_product([sample.areas.to_flat_index(), periods])

        effect = effects.Autoregressive(len(sample.areas), self._periods)
        levels = sample.codes * self._periods + times - self._start
        parameters = ("area_variance", "autocorrelation")
        self.component = Component(effect, levels, parameters, tuple(names_in(sample.area)))

    def for_rows(
        self,
        table: Table,
        coordinates: Floats,
        hyperparameters: Hyperparameters,
        draw_levels: DrawLevels,
    ) -> LinearDraws:
        """Return draws of the effect, with each series continued to the periods of the rows."""
        codes, unsampled = self._sample.area_codes(table)
        times = self._read_times(table) - self._start
        # Period 0 is the sample's first. The series must run from −before to after − 1.
        before = -times.min(initial=0)
        after = times.max(initial=self._periods - 1) + 1
        if before + after > 2 * _MOST_PERIODS:
            raise InputError(f"Column {self._time!r} lies far from the sample's periods.")

        variance = hyperparameters["area_variance"]
        phi = hyperparameters["autocorrelation"]
        sampled = len(self._sample.areas)
        series = np.zeros((sampled + len(unsampled), before + after, len(phi)))
        fitted = coordinates.reshape(sampled, self._periods, -1)
        series[:sampled, before : before + self._periods] = fitted
        series[sampled:, before] = draw_levels(len(unsampled), variance)
        # A stationary AR(1) series is the same in reverse, so one step serves both directions.
        for t in (*range(1, after), *range(-1, -before - 1, -1)):
            unknown = series[sampled:] if 0 < t < self._periods else series
            innovations = draw_levels(len(unknown), variance * (1 - phi**2))
            unknown[:, before + t] = phi * unknown[:, before + t - np.sign(t)] + innovations

        levels = codes * series.shape[1] + before + times
        all_effects = series.reshape(-1, len(phi))
        return LinearDraws(indicators(levels, len(all_effects)), all_effects)

    def _read_times(self, table: Table) -> Integers:
        """Return the rows' periods, which must be whole numbers that are not far apart."""
        times = table.numbers(self._time)
        is_fractional = times != np.rint(times)
        is_far = times - times.min(initial=np.inf) >= _MOST_PERIODS
        table.refuse(
            is_fractional | is_far,
            f"Column {self._time!r} is not a whole number of up to {_MOST_PERIODS:,} periods",
            "Number the periods in steps of 1, as years are.",
        )
        return times.astype(np.intp)


class WeightTerm(Term):
    """A smooth function of the survey weight: a Gaussian process or a penalised spline."""

    name = "weight"

    def __init__(self, sample: AreaSample, column: str, kind: str) -> None:
        check_choice("smoother", kind, ("gp", "spline"))
        self.column = column
        self.columns = []
        weights = sample.weights
        if np.ptp(weights) <= 1e-9 * weights.max():
            raise InputError("The weights are all equal, so there is no regression on them.")

        effect: effects.GaussianProcess | effects.PenalizedSpline
        parameters: tuple[str, ...]
        if kind == "gp":
            effect = effects.GaussianProcess(weights)
            parameters = ("weight_variance", "weight_range")
        else:
            effect = effects.PenalizedSpline(weights)
            parameters = ("weight_variance",)
        self.index = pd.Index(effect.sites)
        self.component = Component(effect, weights, parameters, "weight")

    def basis(self, weights: Floats) -> Sparse:
        """Return the matrix that turns the term's coordinates into its values at those weights."""
        return self.component.effect.basis(weights)

    def for_rows(
        self,
        table: Table,
        coordinates: Floats,
        hyperparameters: Hyperparameters,
        draw_levels: DrawLevels,
    ) -> LinearDraws:
        return LinearDraws(self.basis(read_weights(table, self.column)), coordinates)

    def reported_basis(self) -> Sparse:
        return self.basis(self.index.to_numpy())
