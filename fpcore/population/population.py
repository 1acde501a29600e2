"""A finite population, of which some units are observed and the rest predicted."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol, overload

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers, Seed
from fpcore.errors import InputError, check_integer, listing
from fpcore.estimate import Estimate, check_level, normal_estimate
from fpcore.population.units import Units
from fpcore.solvers.field import Draw, deliver
from fpcore.tables import labels
from fpcore.tables.labels import By


class Predictor(Protocol):
    """What a model knows about the rows of a nonsample."""

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """The predicted weighted total of each of `size` domains, and its mean squared error."""

    def simulator(self, neighbors: int) -> Draw: ...


class Population:
    """A fit joined to the units. `fit.population()` makes one."""

    def __init__(
        self, units: Units, response: Floats, predictor: Predictor, method: Callable[[int], str]
    ) -> None:
        self._method = method  # its name, for so many domains
        self._units, self._response, self._predictor = units, response, predictor

    @property
    def size(self) -> int:
        """The number of units, observed or not."""
        return len(self._response) + int(self._units.counts.sum())

    def total(self, *, by: By = None, weights: str | None = None, level: float = 0.95) -> Estimate:
        """Σ weight × response over all units, or over each domain of the columns `by`.

        Weights may have any sign, so this gives any linear combination of the units.
        """
        level, (domains, index) = check_level(level), self._domains(by)
        totals, variances = self._totals(self._weights(weights), domains, index)
        return normal_estimate(totals, variances, self._method(len(totals)), level, index)

    def mean(self, *, by: By = None, weights: str | None = None, level: float = 0.95) -> Estimate:
        """Σ weight × response / Σ weight, over all units or each domain of the columns `by`."""
        level, (domains, index) = check_level(level), self._domains(by)
        units, values = self._units, self._weights(weights)
        for table, part in zip((units.sample, units.nonsample), self._split(values), strict=True):
            problem = f"Column {weights!r} is negative"
            table.refuse(part < 0, problem, "A mean needs weights of 0 or more.")
        sizes = np.bincount(domains, values * np.append(np.ones(len(units.sample)), units.counts))
        if not sizes.all():
            where = "" if index is None else f" in domain {listing(index[sizes == 0])}"
            raise InputError(f"The weights or counts sum to zero{where}, so there is no mean.")
        totals, variances = self._totals(values, domains, index)
        method = self._method(len(totals))
        return normal_estimate(totals / sizes, variances / sizes**2, method, level, index)

    @overload
    def simulate(
        self, draws: int | None = None, *, batch: None = None, neighbors: int = 30, rng: Seed = None
    ) -> Floats: ...
    @overload
    def simulate(
        self, draws: int, *, batch: int, neighbors: int = 30, rng: Seed = None
    ) -> Iterator[Floats]: ...
    def simulate(
        self,
        draws: int | None = None,
        *,
        batch: int | None = None,
        neighbors: int = 30,
        rng: Seed = None,
    ) -> Floats | Iterator[Floats]:
        """Whole populations drawn given the sample. Observed units keep their values.

        One draw has a value for each row of the table or frame; with `nonsample=`, for the observed
        rows and then the nonsample's. A row that stands for many units gets their mean. With
        `draws` the result is (draws, rows), and with `batch` an iterator over parts of that.
        """
        neighbors = check_integer("neighbors", neighbors, 1, 2**31)
        observed, unobserved = np.split(self._units.positions, [len(self._response)])
        size = len(self._units.positions)

        def prepare() -> Draw:
            simulator = self._predictor.simulator(neighbors)

            def draw(count: int, generator: np.random.Generator) -> Floats:
                out = np.empty((count, size))
                out[:, observed], out[:, unobserved] = self._response, simulator(count, generator)
                return out

            return draw

        return deliver(prepare, size, draws, batch, rng)

    def __repr__(self) -> str:
        return f"<Population of {self.size:,} units, {len(self._response):,} of them observed>"

    def _totals(
        self, weights: Floats, domains: Integers, index: "pd.Index[Any] | None"
    ) -> tuple[Floats, Floats]:
        size = 1 if index is None else len(index)
        (seen, unseen), (seen_in, unseen_in) = self._split(weights), self._split(domains)
        predicted, variances = self._predictor.totals(unseen, unseen_in, size)
        return np.bincount(seen_in, seen * self._response, size) + predicted, variances

    def _split(self, values: np.typing.NDArray[Any]) -> list[np.typing.NDArray[Any]]:
        """The sample's part and the nonsample's."""
        return np.split(values, [len(self._response)])

    def _domains(self, by: By) -> tuple[Integers, "pd.Index[Any] | None"]:
        if by is None:
            return np.zeros(len(self._units.positions), dtype=np.intp), None
        return labels.domains([self._units.sample, self._units.nonsample], by)

    def _weights(self, name: str | None) -> Floats:
        if name is None:
            return np.ones(len(self._units.positions))
        if not isinstance(name, str):
            raise InputError(f"weights must name a column, not be a {type(name).__name__}.")
        return np.append(self._units.sample.numbers(name), self._units.nonsample.numbers(name))
