"""A population in small areas. Its response may be binary, or normal only once transformed."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Floats, Integers, Seed
from fpcore.errors import LARGEST, SMALLEST, InputError, check_number, listing, warn
from fpcore.estimate import Estimate, check_level
from fpcore.intervals import without_errors
from fpcore.kernels.groups import group_order
from fpcore.kernels.inputs import as_generator
from fpcore.population.cdf import GroupedMixture, PopulationDistribution, invert
from fpcore.population.population import Method, check_draws
from fpcore.population.posterior import Name, PosteriorPopulation
from fpcore.population.quantities import Quantiles, Quantity, Shares
from fpcore.population.units import Units
from fpcore.predictive import expectations as indicators
from fpcore.predictive.expectations import AnyFunction, Indicator, IsBelow
from fpcore.predictive.response import BoxCox
from fpcore.runtime.machine import require_memory
from fpcore.smallarea.empirical_best import BestPredictor
from fpcore.smallarea.predictor import CellPredictor
from fpcore.tables import labels
from fpcore.tables.labels import By

_DRAWS = 500
_MOST_AT_CEILING = 0.05  # of a total, without a warning


class SmallAreaPopulation(PosteriorPopulation):
    """Results are of the response as it was observed. Inside, it is on the model's scale."""

    _predictor: CellPredictor

    def __init__(
        self,
        units: Units,
        response: Floats,
        predictor: CellPredictor,
        name: str,
        transform: BoxCox | None,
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
        from fpcore.kernels.jit import elementwise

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
        self._warn_of_truncated_totals(weights, domains, index)
        return [part[:, 0] for part in parts]

    def _warn_of_truncated_totals(
        self, weights: Floats, domains: Integers, index: "pd.Index[Any] | None"
    ) -> None:
        """Warn of totals that owe a material part to the ceiling of a negative Box-Cox power."""
        transform = self._transform
        if transform is None or not transform.is_truncated or not self._units.counts.any():
            return
        size = 1 if index is None else len(index)
        seen, unseen = self._split(np.abs(weights))
        seen_in, unseen_in = self._split(domains)
        masses = unseen * self._units.counts
        at_ceiling = transform.ceiling * self._distributions.exceedance(transform.top)
        means = transform.moments(*self._distributions.moments())[0] + transform.shift
        totals = np.bincount(unseen_in, masses * means, size)
        totals += np.bincount(seen_in, seen * (self._measured + transform.shift), size)
        affected = np.bincount(unseen_in, masses * at_ceiling, size) > _MOST_AT_CEILING * totals
        if affected.any():
            where = "" if index is None else f" in the domains {listing(index[affected], 3)}"
            warn(
                f"Under the negative Box-Cox power {transform.power:.3g} the response has no mean, "
                f"so predictions are truncated at {transform.ceiling - transform.shift:.6g}. More "
                f"than {_MOST_AT_CEILING:.0%} of the estimate{where} comes from units at that "
                "limit. Prefer quantiles and shares, or use transform='log'."
            )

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
            measured, quantity = IsBelow(quantity.at), Shares(self._forward(quantity.at))
            if method == "chambers-dunstan" and probabilities is None:
                below = IsBelow(quantity.at), measured.values
                return self._additive(*below, columns, by, weights, draws, level, rng, (0, 1))
        elif self._transform and not isinstance(quantity, Quantiles):
            raise InputError("Under a transform, get the standard deviation from indicator().")
        result = super()._describe(
            quantity, columns, by, weights, method, probabilities, draws, level, rng
        )
        if not isinstance(quantity, Quantiles):
            return result
        if method == "chambers-dunstan":
            result = self._recentred(result, quantity, by, weights)
        return result if self._transform is None else _transformed_back(result, self._transform)

    def _recentred(
        self, result: Estimate, quantity: Quantiles, by: By, weights: str | None
    ) -> Estimate:
        """Move quantiles to where `cdf` reaches their shares, if survey weights correct that."""
        predictor = self._predictor
        if not isinstance(predictor, BestPredictor) or predictor.complement is None:
            return result
        domains, index = self._domains(by)
        values, sizes = self._masses(weights, domains, index)
        seen, unseen = self._split(values)
        seen_in, unseen_in = self._split(domains)
        groups = predictor.groups(unseen, unseen_in, len(sizes))
        if not len(groups.cells):
            return result
        order, offsets = group_order(seen_in, len(sizes))
        observed = GroupedMixture.of_values(self._response[order], seen[order], offsets)
        distributions = predictor.population_distributions().take(groups.cells)
        predicted = GroupedMixture(
            distributions, groups.masses, groups.offsets, quantity.thresholds
        )
        model = PopulationDistribution(observed, predicted, sizes)
        correction = predictor.cdf_correction(groups)

        def cdf(at: Floats) -> Floats:
            return model.cdf(at) + correction(at[0]) / model.sizes

        shares = np.broadcast_to(quantity.shares, (1, len(sizes), len(quantity.shares)))
        estimate = invert(cdf, shares, model.reach(), 0.0).reshape(np.shape(result.estimate))
        change = estimate - result.estimate
        return _with_parts(
            result, [estimate, result.se, result.lower + change, result.upper + change]
        )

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
        functions = 1 if columns is None else len(columns)
        rows = len(self._measured) + len(sizes)
        require_memory(
            48 * rows * functions,
            f"Evaluating {functions:,} thresholds for {rows:,} observations and domains",
            "Ask for fewer at a time.",
        )
        seen = AnyFunction(measure).values(self._measured).reshape(len(self._measured), -1)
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

    def _general(self, function: indicators.Function, bounded: bool = False) -> AnyFunction:
        transform = self._transform
        return AnyFunction(
            (lambda s: function(transform.back(s))) if transform else function, bounded
        )

    def _require_units(self) -> None:
        if self._lacking:
            raise InputError(self._lacking)

    def _require_distribution(self) -> None:
        self._require_units()
        if self._predictor.binary:
            raise InputError("The response is 0 or 1, so its mean() is the share that is 1.")


def _transformed_back(result: Estimate, transform: BoxCox) -> Estimate:
    """Return quantiles of the response, from those of its transform.

    The standard error is half the width of the image of estimate ± se.
    """
    if transform.is_truncated and np.any(np.fmax(result.estimate, result.upper) >= transform.top):
        warn(
            f"Under the negative Box-Cox power {transform.power:.3g}, predictions are truncated at "
            f"{transform.ceiling - transform.shift:.6g}. A quantile or its upper limit reaches "
            "that value, so read it as that much or more."
        )
    back = transform.back
    se = (back(result.estimate + result.se) - back(result.estimate - result.se)) / 2
    return _with_parts(result, [back(result.estimate), se, back(result.lower), back(result.upper)])


def _with_parts(result: Estimate, parts: list[Any]) -> Estimate:
    """Return the result with another estimate, standard error and limits."""
    estimate, se, lower, upper = map(float, parts) if result.index is None else parts
    return replace(result, estimate=estimate, se=se, lower=lower, upper=upper)


def _gap(line: float, order: float, y: Floats) -> Floats:
    return np.asarray(np.maximum(1 - y / line, 0) ** order)


def _constant(name: str, domains: int) -> str:
    return name


def _inverse(transform: BoxCox) -> Indicator:
    return (
        AnyFunction(transform.back)
        if transform.power
        else indicators.LognormalMean(transform.shift)
    )
