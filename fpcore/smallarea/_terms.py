"""Effects bound to a table's columns: what they are for the sample, and for any other rows."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.errors import InputError, check_choice
from fpcore.smallarea._sample import Sample, read_weights
from fpcore.solvers.latent import effects
from fpcore.solvers.latent.effects import Sparse, indicators
from fpcore.solvers.latent.model import Component
from fpcore.tables import labels
from fpcore.tables.adjacency import Adjacency
from fpcore.tables.labels import By
from fpcore.tables.table import Table

Values = dict[str, Floats]  # draws of the hyperparameters
_MOST_PERIODS = 1000


class Term(ABC):
    name: str
    columns: list[str]  # of labels
    component: Component
    index: "pd.Index[Any]"  # the levels at which its draws are reported

    @abstractmethod
    def extend(
        self, table: Table, coordinates: Floats, values: Values, rng: np.random.Generator
    ) -> tuple[Sparse, Floats]:
        """A basis for the rows, and its coordinates (size, draws), with any new levels drawn."""

    def reported(self) -> Sparse:
        return self.component.effect.basis(np.arange(len(self.index)))


def names_of(by: By) -> list[str]:
    return [] if by is None else list(by) if isinstance(by, list | tuple) else [by]  # type: ignore[list-item]


def _fresh(count: int, variances: Floats, rng: np.random.Generator) -> Floats:
    """Draws of new levels, centred so that their mean is not left to chance."""
    draws = np.sqrt(variances) * rng.standard_normal((count, len(variances)))
    return np.asarray(draws - draws.mean(axis=1, keepdims=True))


class Grouped(Term):
    """An independent effect for each level."""

    def __init__(self, sample: Table, by: By, name: str) -> None:
        self._sample, self._by, self.name, self.columns = sample, by, name, names_of(by)
        codes, self.index = labels.strata(sample, by)
        effect = effects.Independent(len(self.index))
        self.component = Component(effect, codes, (f"{name}_variance",), tuple(self.columns))

    def extend(
        self, table: Table, coordinates: Floats, values: Values, rng: np.random.Generator
    ) -> tuple[Sparse, Floats]:
        codes, new = labels.extend(self._sample, table, self._by)
        fresh = _fresh(len(new), values[f"{self.name}_variance"], rng)
        return indicators(codes, len(coordinates) + len(new)), np.vstack([coordinates, fresh])


class Neighboring(Term):
    """A CAR or ICAR effect of the areas."""

    name = "spatial"

    def __init__(self, sample: Sample, adjacency: object, kind: str) -> None:
        check_choice("spatial", kind, ("car", "icar"))
        self.columns, data = names_of(sample.area), sample.data
        if len(self.columns) != 1:
            raise InputError("An adjacency needs areas that one column names.")
        listed = labels.domains([data.sample, data.nonsample], self.columns)[1]
        self._graph = Adjacency.of(adjacency, sample.areas, listed)
        self.index, matrix = self._graph.areas, self._graph.matrix
        effect = effects.Car(matrix) if kind == "car" else effects.Icar(matrix)
        parameters = ("spatial_variance", "spatial_correlation")[: 1 + (kind == "car")]
        levels = self._graph.find(sample.areas)[sample.codes]
        self.component = Component(effect, levels, parameters, tuple(self.columns))

    def extend(
        self, table: Table, coordinates: Floats, values: Values, rng: np.random.Generator
    ) -> tuple[Sparse, Floats]:
        codes, areas = labels.domains([table], self.columns)
        places = self._graph.find(areas)
        drawn = self.component.effect.basis(np.maximum(places, 0)) @ coordinates
        drawn[places < 0] = _fresh(np.sum(places < 0), values["spatial_variance"], rng)
        return indicators(codes, len(areas)), drawn


class Serial(Term):
    """An AR(1) effect of each area over whole periods (Franco and Bell 2015)."""

    name = "area"

    def __init__(self, sample: Sample, time: str) -> None:
        self._sample, self._time, self.columns = sample, time, [*names_of(sample.area), time]
        times = self._times(sample.data.sample)
        self._start, self._periods = int(times.min()), int(np.ptp(times)) + 1
        periods = range(self._start, self._start + self._periods)
        self.index = pd.MultiIndex.from_product([sample.areas.to_flat_index(), periods])
        effect = effects.Autoregressive(len(sample.areas), self._periods)
        levels = sample.codes * self._periods + times - self._start
        parameters = "area_variance", "autocorrelation"
        self.component = Component(effect, levels, parameters, tuple(self.columns[:-1]))

    def extend(
        self, table: Table, coordinates: Floats, values: Values, rng: np.random.Generator
    ) -> tuple[Sparse, Floats]:
        codes, new = labels.extend(self._sample.data.sample, table, self._sample.area)
        times, known = self._times(table) - self._start, len(self._sample.areas)
        before, after = -times.min(initial=0), times.max(initial=self._periods - 1) + 1
        if before + after > 2 * _MOST_PERIODS:
            raise InputError(f"Column {self._time!r} lies far from the sample's periods.")
        variance, phi = values["area_variance"], values["autocorrelation"]
        out = np.zeros((known + len(new), before + after, len(phi)))
        out[:known, before : before + self._periods] = coordinates.reshape(known, self._periods, -1)
        out[known:, before] = _fresh(len(new), variance, rng)
        for t in (*range(1, after), *range(-1, -before - 1, -1)):
            open_ = out[known * (0 < t < self._periods) :]
            steps = _fresh(len(open_), variance * (1 - phi**2), rng)
            open_[:, before + t] = phi * open_[:, before + t - np.sign(t)] + steps
        levels, flat = codes * out.shape[1] + before + times, out.reshape(-1, len(phi))
        return indicators(levels, len(flat)), flat

    def _times(self, table: Table) -> Any:
        times = table.numbers(self._time)
        uneven = (times != np.rint(times)) | (times - times.min(initial=np.inf) >= _MOST_PERIODS)
        table.refuse(
            uneven,
            f"Column {self._time!r} is not a whole number of up to {_MOST_PERIODS:,} periods",
            "Number the periods in steps of 1, as years are.",
        )
        return times.astype(np.intp)


class Smooth(Term):
    """A smooth function of the survey weight."""

    name = "weight"

    def __init__(self, sample: Sample, column: str, kind: str) -> None:
        check_choice("smoother", kind, ("gp", "spline"))
        weights, self.column, self.columns = sample.weights, column, []
        if np.ptp(weights) <= 1e-9 * weights.max():
            raise InputError("The weights are all equal, so there is no regression on them.")
        effect = (effects.GaussianProcess if kind == "gp" else effects.PenalizedSpline)(weights)
        parameters = ("weight_variance", "weight_range")[: 1 + (kind == "gp")]
        self.index = pd.Index(effect.sites)
        self.component = Component(effect, weights, parameters, "weight")

    def extend(
        self, table: Table, coordinates: Floats, values: Values, rng: np.random.Generator
    ) -> tuple[Sparse, Floats]:
        return self.component.effect.basis(read_weights(table, self.column)), coordinates

    def reported(self) -> Sparse:
        return self.component.effect.basis(self.index.to_numpy())
