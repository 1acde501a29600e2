"""Effects bound to a table's columns: what they are for the sample, and for any other rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.errors import InputError, check_choice
from fpcore.smallarea.sample import AreaSample, read_weights
from fpcore.solvers.latent import effects
from fpcore.solvers.latent.effects import Sparse, indicators
from fpcore.solvers.latent.model import Component
from fpcore.tables import labels
from fpcore.tables.adjacency import Adjacency
from fpcore.tables.labels import By, names_in
from fpcore.tables.table import Table

Values = dict[str, Floats]  # draws of the hyperparameters
Fresh = Callable[[int, Floats], Floats]  # draws so many new levels, at each of those variances
_MOST_PERIODS = 1000


class Term(ABC):
    name: str
    columns: list[str]  # of labels
    component: Component
    index: "pd.Index[Any]"  # the levels at which its draws are reported

    @abstractmethod
    def extend(
        self, table: Table, coordinates: Floats, values: Values, fresh: Fresh
    ) -> tuple[Sparse, Floats]:
        """A basis for the rows, and its coordinates (size, draws), with any new levels drawn."""

    def reported(self) -> Sparse:
        return self.component.effect.basis(np.arange(len(self.index)))


def group_name(by: By) -> str:
    name = ":".join(map(str, names_in(by)))
    return f"group_{name}" if name in ("unit", "area", "spatial", "weight") else name


class Grouped(Term):
    """An independent effect for each level."""

    def __init__(self, sample: Table, by: By, name: str) -> None:
        self._sample, self._by, self.name, self.columns = sample, by, name, names_in(by)
        codes, self.index = labels.strata(sample, by)
        effect = effects.Independent(len(self.index))
        self.component = Component(effect, codes, (f"{name}_variance",), tuple(self.columns))

    def extend(
        self, table: Table, coordinates: Floats, values: Values, fresh: Fresh
    ) -> tuple[Sparse, Floats]:
        codes, new = labels.extend(self._sample, table, self._by)
        drawn = fresh(len(new), values[f"{self.name}_variance"])
        return indicators(codes, len(coordinates) + len(new)), np.vstack([coordinates, drawn])


class Neighboring(Term):
    """A CAR or ICAR effect of the areas."""

    name = "spatial"

    def __init__(self, sample: AreaSample, adjacency: object, kind: str) -> None:
        check_choice("spatial", kind, ("car", "icar"))
        self.columns, data = names_in(sample.area), sample.data
        if len(self.columns) != 1:
            raise InputError("An adjacency needs areas that one column names.")
        listed = labels.domains([data.sample, data.nonsample], self.columns)[1]
        self.graph = Adjacency.of(adjacency, sample.areas, listed)
        self.index, matrix = self.graph.areas, self.graph.matrix
        effect = effects.Car(matrix) if kind == "car" else effects.Icar(matrix)
        parameters = ("spatial_variance", "spatial_correlation")[: 1 + (kind == "car")]
        levels = self.graph.find(sample.areas)[sample.codes]
        self.component = Component(effect, levels, parameters, tuple(self.columns))

    def extend(
        self, table: Table, coordinates: Floats, values: Values, fresh: Fresh
    ) -> tuple[Sparse, Floats]:
        codes, areas = labels.domains([table], self.columns)
        places = self.graph.find(areas)
        drawn = self.component.effect.basis(np.maximum(places, 0)) @ coordinates
        drawn[places < 0] = fresh(np.sum(places < 0), values["spatial_variance"])
        return indicators(codes, len(areas)), drawn


class Serial(Term):
    """An AR(1) effect of each area over whole periods (Franco and Bell 2015)."""

    name = "area"

    def __init__(self, sample: AreaSample, time: str) -> None:
        self._sample, self._time, self.columns = sample, time, [*names_in(sample.area), time]
        times = self._times(sample.data.sample)
        self._start, self._periods = int(times.min()), int(np.ptp(times)) + 1
        periods = range(self._start, self._start + self._periods)
        self.index = pd.MultiIndex.from_product([sample.areas.to_flat_index(), periods])
        effect = effects.Autoregressive(len(sample.areas), self._periods)
        levels = sample.codes * self._periods + times - self._start
        parameters = "area_variance", "autocorrelation"
        self.component = Component(effect, levels, parameters, tuple(self.columns[:-1]))

    def extend(
        self, table: Table, coordinates: Floats, values: Values, fresh: Fresh
    ) -> tuple[Sparse, Floats]:
        codes, new = labels.extend(self._sample.data.sample, table, self._sample.area)
        times, known = self._times(table) - self._start, len(self._sample.areas)
        before, after = -times.min(initial=0), times.max(initial=self._periods - 1) + 1
        if before + after > 2 * _MOST_PERIODS:
            raise InputError(f"Column {self._time!r} lies far from the sample's periods.")
        variance, phi = values["area_variance"], values["autocorrelation"]
        out = np.zeros((known + len(new), before + after, len(phi)))
        out[:known, before : before + self._periods] = coordinates.reshape(known, self._periods, -1)
        out[known:, before] = fresh(len(new), variance)
        for t in (*range(1, after), *range(-1, -before - 1, -1)):
            open_ = out[known * (0 < t < self._periods) :]
            steps = fresh(len(open_), variance * (1 - phi**2))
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

    def __init__(self, sample: AreaSample, column: str, kind: str) -> None:
        check_choice("smoother", kind, ("gp", "spline"))
        weights, self.column, self.columns = sample.weights, column, []
        if np.ptp(weights) <= 1e-9 * weights.max():
            raise InputError("The weights are all equal, so there is no regression on them.")
        effect = (effects.GaussianProcess if kind == "gp" else effects.PenalizedSpline)(weights)
        parameters = ("weight_variance", "weight_range")[: 1 + (kind == "gp")]
        self.index = pd.Index(effect.sites)
        self.component = Component(effect, weights, parameters, "weight")

    def extend(
        self, table: Table, coordinates: Floats, values: Values, fresh: Fresh
    ) -> tuple[Sparse, Floats]:
        return self.component.effect.basis(read_weights(table, self.column)), coordinates

    def reported(self) -> Sparse:
        return self.component.effect.basis(self.index.to_numpy())
