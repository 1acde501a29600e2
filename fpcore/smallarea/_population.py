"""A population in small areas. Its response may be binary, or normal only once transformed."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Floats, Integers, Seed
from fpcore.covariance import LARGEST, SMALLEST
from fpcore.errors import InputError, check_number
from fpcore.estimate import Estimate, check_level
from fpcore.kernels._inputs import as_generator
from fpcore.population import indicators
from fpcore.population.indicators import Below, General, Indicator
from fpcore.population.inquiry import without_errors
from fpcore.population.population import Method, check_draws
from fpcore.population.posterior import Name, PosteriorPopulation
from fpcore.population.quantities import Quantiles, Quantity, Shares
from fpcore.population.units import Units
from fpcore.smallarea._predictor import CellPredictor
from fpcore.smallarea._transform import Transform
from fpcore.tables import labels
from fpcore.tables.labels import By

_DRAWS = 500


class SmallAreaPopulation(PosteriorPopulation):
    """Results are of the response as it was observed. Inside, it is on the model's scale."""

    _predictor: CellPredictor

    def __init__(
        self,
        units: Units,
        response: Floats,
        predictor: CellPredictor,
        name: str,
        transform: Transform | None,
        lacking: str | None,
    ) -> None:
        super().__init__(
            units,
            transform.forward(response) if transform else response,
            predictor,
            partial(_constant, name),
        )
        self._measured, self._transform, self._lacking = response, transform, lacking

    def poverty_gap(
        self,
        line: float,
        *,
        order: float = 1,
        by: By = None,
        weights: str | None = None,
        draws: int = _DRAWS,
        level: float = 0.95,
        rng: Seed = None,
    ) -> Estimate:
        """The mean of (1 − y / line)^order over all units, with 0 for those above the line.

        Order 2 is the severity. The share below the line is `cdf(line)`.
        """
        line, order = (
            check_number("line", line, SMALLEST, LARGEST),
            check_number("order", order, 1e-3, 10),
        )
        gap = partial(_gap, line, order)
        return self._additive(
            self._general(gap, True), gap, None, by, weights, draws, level, rng, (0, np.inf)
        )

    def indicator(
        self,
        function: Callable[[float], float],
        *,
        by: By = None,
        weights: str | None = None,
        draws: int = _DRAWS,
        level: float = 0.95,
        rng: Seed = None,
    ) -> Estimate:
        """The mean over all units of a function of one response, which Numba compiles."""
        from fpcore.kernels._numba import elementwise

        h = elementwise(function)
        return self._additive(self._general(h), h, None, by, weights, draws, level, rng)

    def units(self, *, above: float | None = None) -> pd.DataFrame:
        """Each row's mean and sd, whether it was observed, and its chance to lie `above` this."""
        self._require_units()
        limit = None if above is None else check_number("above", above, -LARGEST, LARGEST)
        inside = limit if limit is None else float(self._forward(np.array([limit]))[0])
        table = super().units(above=inside)
        rows, n = np.argsort(self._units.positions), len(self._measured)
        mean, sd = self._predictor.unit_moments(self._transform)
        table["mean"], table["sd"] = (
            np.append(self._measured, mean)[rows],
            np.append(np.zeros(n), sd)[rows],
        )
        if self._predictor.binary and limit is not None:
            table["exceedance"] = table["mean"] * (limit < 1) + (1 - table["mean"]) * (limit < 0)
        return table

    def simulate(self, draws: Any = None, **options: Any) -> Any:
        """As for any population."""
        self._require_units()
        drawn, transform = super().simulate(draws, **options), self._transform
        if transform is None:
            return drawn
        if self._units.counts.max(initial=0) > 1:
            raise InputError("Under a transform, simulate() needs a row for each unit.")
        return map(transform.back, drawn) if isinstance(drawn, Iterator) else transform.back(drawn)

    def draws(self, quantity: Name = "mean", at: ArrayLike | None = None, **options: Any) -> Floats:
        """As for any posterior."""
        if quantity not in ("total", "mean"):
            self._require_distribution()
        if self._transform is None or quantity in ("total", "mean"):
            return super().draws(quantity, at, **options)
        if quantity == "quantile":
            return self._transform.back(super().draws(quantity, at, **options))
        if quantity != "cdf" or at is None:
            raise InputError(
                "Under a transform, a standard deviation has no draws, and a cdf needs at=."
            )
        return super().draws(
            quantity, self._forward(labels.several("at", at)[0]).reshape(np.shape(at)), **options
        )

    def _linear(
        self, weights: Floats, domains: Integers, index: "pd.Index[Any] | None", level: float
    ) -> list[Floats]:
        if (transform := self._transform) is None:
            return super()._linear(weights, domains, index, level)
        indicator = _inverse(transform)
        rng, size = np.random.default_rng(self._predictor.seed), 1 if index is None else len(index)
        parts = self._sums(
            indicator, self._measured[:, np.newaxis], weights, domains, size, _DRAWS, level, rng
        )
        return [part[:, 0] for part in parts]

    def _total_draws(
        self, weights: Floats, domains: Integers, size: int, count: int, rng: np.random.Generator
    ) -> Floats:
        (own, others), (own_in, others_in) = self._split(weights), self._split(domains)
        seen = np.bincount(own_in, own * self._measured, size).astype(float)
        if not len((groups := self._predictor.groups(others, others_in, size)).cells):
            return np.tile(seen, (count, 1))
        if self._transform is None:
            return super()._total_draws(weights, domains, size, count, rng)
        drawn = self._predictor.additive_draws(_inverse(self._transform), groups, count, rng)
        return np.asarray(seen + drawn)

    def _describe(
        self,
        quantity: Quantity,
        columns: "pd.Index[Any] | None",
        by: By,
        weights: str | None,
        method: Method,
        probabilities: str | None,
        draws: int,
        level: float,
        rng: Seed,
    ) -> Estimate:
        self._require_distribution()
        if isinstance(quantity, Shares):
            measured, quantity = Below(quantity.at), Shares(self._forward(quantity.at))
            if method == "chambers-dunstan" and probabilities is None:
                below = Below(quantity.at), measured.values
                return self._additive(*below, columns, by, weights, draws, level, rng, (0, 1))
        elif self._transform and not isinstance(quantity, Quantiles):
            raise InputError("Under a transform, get the standard deviation from indicator().")
        result = super()._describe(
            quantity, columns, by, weights, method, probabilities, draws, level, rng
        )
        if self._transform is None or isinstance(quantity, Shares):
            return result
        back = self._transform.back
        se: Any = (back(result.estimate + result.se) - back(result.estimate - result.se)) / 2
        parts = [back(result.estimate), se, back(result.lower), back(result.upper)]
        estimate, se, lower, upper = map(float, parts) if result.index is None else parts
        return replace(result, estimate=estimate, se=se, lower=lower, upper=upper)

    def _additive(
        self,
        indicator: Indicator,
        measure: indicators.Function,
        columns: "pd.Index[Any] | None",
        by: By,
        weights: str | None,
        draws: int,
        level: float,
        rng: Seed,
        limits: tuple[float, float] = (-np.inf, np.inf),
    ) -> Estimate:
        self._require_distribution()
        draws, level, (domains, index) = check_draws(draws), check_level(level), self._domains(by)
        values, sizes = self._masses(weights, domains, index)
        seen = General(measure).values(self._measured).reshape(len(self._measured), -1)
        parts = self._sums(
            indicator, seen, values, domains, len(sizes), draws, level, as_generator(rng)
        )
        mean, se, lower, upper = (part / sizes[:, np.newaxis] for part in parts)
        mean, lower, upper = np.clip([mean, lower, upper], *limits)
        found = [mean, se, lower, upper] if draws else without_errors(mean)
        return self._result(
            found, self._method(0) + " (no errors)" * (not draws), level, domains, index, columns
        )

    def _sums(
        self,
        indicator: Indicator,
        seen: Floats,
        weights: Floats,
        domains: Integers,
        size: int,
        draws: int,
        level: float,
        rng: np.random.Generator,
    ) -> list[Floats]:
        (own, others), (own_in, others_in) = self._split(weights), self._split(domains)
        known = np.column_stack(
            [np.bincount(own_in, own * column, size) for column in seen.T]
        ).astype(float)
        groups = self._predictor.groups(others, others_in, size)
        if not len(groups.cells):
            return [known, np.zeros(known.shape), known, known]
        mean, se, lower, upper = self._predictor.additive(indicator, groups, draws, level, rng)
        return [known + mean, se, known + lower, known + upper]

    def _bearing(self, domains: int) -> int:
        return len(self._response) // domains

    def _forward(self, values: Floats) -> Floats:
        return self._transform.forward(values) if self._transform else values

    def _general(self, function: indicators.Function, bounded: bool = False) -> General:
        transform = self._transform
        return General((lambda s: function(transform.back(s))) if transform else function, bounded)

    def _require_units(self) -> None:
        if self._lacking:
            raise InputError(self._lacking)

    def _require_distribution(self) -> None:
        self._require_units()
        if self._predictor.binary:
            raise InputError("The response is 0 or 1, so its mean() is the share that is 1.")


def _gap(line: float, order: float, y: Floats) -> Floats:
    return np.asarray(np.maximum(1 - y / line, 0) ** order)


def _constant(name: str, domains: int) -> str:
    return name


def _inverse(transform: Transform) -> Indicator:
    return General(transform.back) if transform.power else indicators.Exponential(transform.shift)
