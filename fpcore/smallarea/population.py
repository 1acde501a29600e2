"""A population in small areas. Its response may be binary, or normal only once transformed."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats, Seed
from fpcore.errors import LARGEST, SMALLEST, InputError, check_number, listing, warn
from fpcore.estimate import Estimate, Results
from fpcore.intervals import without_errors
from fpcore.kernels.groups import group_order
from fpcore.population.cdf import GroupedMixture, PopulationDistribution, invert
from fpcore.population.posterior import InMemoryPosterior, Sum
from fpcore.population.quantities import Quantiles, Quantity, Shares
from fpcore.population.query import Query
from fpcore.population.units import Units
from fpcore.population.weighted_units import WeightedUnits
from fpcore.predictive import expectations as indicators
from fpcore.predictive.expectations import AnyFunction, Indicator, IsBelow
from fpcore.predictive.response import BoxCox
from fpcore.smallarea.empirical_best import BestPredictor
from fpcore.smallarea.predictor import CellPredictor
from fpcore.tables.labels import By

_DRAWS = 500
_MOST_AT_CEILING = 0.05  # of a total, without a warning


class SmallAreaPopulation(InMemoryPosterior):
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
            transform.to_model(response) if transform else response,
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
        query = Query(by=by, weights=weights, draws=draws, level=level, rng=rng)
        return self._additive(self._general(gap, True), gap, query, limits=(0, np.inf))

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
        query = Query(by=by, weights=weights, draws=draws, level=level, rng=rng)
        return self._additive(self._general(h), h, query)

    def _unit_table(self, above: float | None) -> pd.DataFrame:
        self._require_units()
        limit = above
        inside = limit if limit is None else float(self._forward(np.array([limit]))[0])
        table = super()._unit_table(inside)
        rows, n = np.argsort(self._units.positions), len(self._measured)
        mean, sd = self._predictor.unit_moments(self._transform)
        table["mean"], table["sd"] = (
            np.append(self._measured, mean)[rows],
            np.append(np.zeros(n), sd)[rows],
        )
        if self._predictor.binary and limit is not None:
            table["exceedance"] = table["mean"] * (limit < 1) + (1 - table["mean"]) * (limit < 0)
        return table

    def _simulate(
        self, draws: int | None, batch: int | None, neighbors: int, rng: Seed
    ) -> Floats | Iterator[Floats]:
        self._require_units()
        drawn = super()._simulate(draws, batch, neighbors, rng)
        transform = self._transform
        if transform is None:
            return drawn
        if self._units.counts.max(initial=0) > 1:
            raise InputError("Under a transform, simulate() needs a row for each unit.")
        return (
            map(transform.to_data, drawn)
            if isinstance(drawn, Iterator)
            else transform.to_data(drawn)
        )

    def _draws(
        self, quantity: Quantity | Sum, query: Query, count: int, rng: np.random.Generator
    ) -> Floats:
        if not isinstance(quantity, Sum):
            self._require_distribution()
        if self._transform is None or isinstance(quantity, Sum):
            return super()._draws(quantity, query, count, rng)
        if isinstance(quantity, Quantiles):
            return self._transform.to_data(super()._draws(quantity, query, count, rng))
        if not isinstance(quantity, Shares):
            raise InputError("Under a transform, a standard deviation has no draws.")
        return super()._draws(Shares(self._forward(quantity.at)), query, count, rng)

    def _standard_totals(self, units: WeightedUnits, level: float) -> Results:
        if self._transform is None:
            return super()._standard_totals(units, level)
        results = self._sums(
            _inverse(self._transform),
            self._measured[:, np.newaxis],
            units,
            Query(level=level, rng=self._predictor.seed),
        )
        self._warn_of_truncated_totals(units)
        return results.column(0)

    def _warn_of_truncated_totals(self, units: WeightedUnits) -> None:
        """Warn of totals that owe a material part to the ceiling of a negative Box-Cox power."""
        transform = self._transform
        if transform is None or not transform.is_truncated or not self._units.counts.any():
            return
        index = units.index
        seen, seen_in, size = units.sample
        unseen, unseen_in, _ = units.nonsample
        seen = np.abs(seen)
        unseen = np.abs(unseen)
        masses = unseen * self._units.counts
        at_ceiling = transform.ceiling * self._distributions.exceedance(transform.model_ceiling)
        means = transform.data_moments(*self._distributions.moments())[0] + transform.shift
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

    def _total_draws(self, units: WeightedUnits, count: int, rng: np.random.Generator) -> Floats:
        observed = units.sample.totals(self._measured)
        groups = self._predictor.groups(*units.nonsample)
        if not len(groups.cells):
            return np.tile(observed, (count, 1))
        if self._transform is None:
            return super()._total_draws(units, count, rng)
        drawn = self._predictor.additive_draws(_inverse(self._transform), groups, count, rng)
        return np.asarray(observed + drawn)

    def _distribution(self, quantity: Quantity, query: Query) -> Estimate:
        self._require_distribution()
        if isinstance(quantity, Shares):
            measured = IsBelow(quantity.at)
            quantity = replace(quantity, at=self._forward(quantity.at))
            if query.method == "chambers-dunstan":
                return self._additive(
                    IsBelow(quantity.at), measured.values, query, quantity.labels, limits=(0, 1)
                )
        elif self._transform and not isinstance(quantity, Quantiles):
            raise InputError("Under a transform, get the standard deviation from indicator().")
        result = super()._distribution(quantity, query)
        if not isinstance(quantity, Quantiles):
            return result
        if query.method == "chambers-dunstan":
            result = self._recentred(result, quantity, query)
        return result if self._transform is None else _transformed_back(result, self._transform)

    def _recentred(self, result: Estimate, quantity: Quantiles, query: Query) -> Estimate:
        """Move quantiles to where `cdf` reaches their shares, if survey weights correct that."""
        predictor = self._predictor
        if not isinstance(predictor, BestPredictor) or predictor.complement is None:
            return result
        units = self._weighted(query)
        sizes = units.weight_sums
        seen, seen_in, _ = units.sample
        groups = predictor.groups(*units.nonsample)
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
        query: Query,
        columns: "pd.Index[Any] | None" = None,
        limits: tuple[float, float] = (-np.inf, np.inf),
    ) -> Estimate:
        """Estimate the mean of h(y). `measure` is h, and `indicator` is h on the model's scale."""
        self._require_distribution()
        units = self._weighted(query)
        observed = AnyFunction(measure).values(self._measured).reshape(len(self._measured), -1)
        divisors = units.weight_sums[:, np.newaxis]
        results = self._sums(indicator, observed, units, query).divided(divisors).clipped(*limits)
        label = self._method_label(0)
        if not query.draws:
            results = without_errors(results.estimate)
            label += " (no errors)"
        return self._labelled(results, label, query.level, units, columns)

    def _sums(
        self, indicator: Indicator, observed: Floats, units: WeightedUnits, query: Query
    ) -> Results:
        """Estimate Σ weight × h(y) by domain. `observed` has a column of h(y) for each h."""
        known = np.column_stack([units.sample.totals(column) for column in observed.T])
        groups = self._predictor.groups(*units.nonsample)
        if not len(groups.cells):
            return Results(known, np.zeros(known.shape), known, known)
        predicted = self._predictor.additive(
            indicator, groups, query.draws, query.level, query.generator()
        )
        return Results(*predicted).shifted(known)

    def _observations_per_domain(self, domains: int) -> int:
        return len(self._response) // domains

    def _forward(self, values: Floats) -> Floats:
        return self._transform.to_model(values) if self._transform else values

    def _general(self, function: indicators.Function, bounded: bool = False) -> AnyFunction:
        transform = self._transform
        return AnyFunction(
            (lambda s: function(transform.to_data(s))) if transform else function, bounded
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
    if transform.is_truncated and np.any(
        np.fmax(result.estimate, result.upper) >= transform.model_ceiling
    ):
        warn(
            f"Under the negative Box-Cox power {transform.power:.3g}, predictions are truncated at "
            f"{transform.ceiling - transform.shift:.6g}. A quantile or its upper limit reaches "
            "that value, so read it as that much or more."
        )
    back = transform.to_data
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
        AnyFunction(transform.to_data)
        if transform.power
        else indicators.LognormalMean(transform.shift)
    )
