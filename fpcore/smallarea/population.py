"""A population in small areas, which also estimates the mean of any function of the response."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats, Seed
from fpcore.errors import LARGEST, SMALLEST, InputError, check_number
from fpcore.estimate import Estimate, Results, with_results
from fpcore.intervals import without_errors
from fpcore.population.all_rows import AllRows
from fpcore.population.answer import Answer, covariance_of_draws
from fpcore.population.evidence import SampleEvidence
from fpcore.population.posterior import InMemoryPosterior, Sum
from fpcore.population.quantities import Quantiles, Quantity, Shares
from fpcore.population.query import DEFAULT_DRAWS, Query
from fpcore.population.truncation import warn_of_truncated_quantiles, warn_of_truncated_totals
from fpcore.population.units import Units
from fpcore.population.weighted_units import WeightedUnits
from fpcore.predictive.expectations import AnyFunction, Function, Indicator, IsBelow
from fpcore.predictive.response import BoxCox, Response
from fpcore.predictive.transformed import TransformedDraws
from fpcore.runtime.machine import require_memory
from fpcore.smallarea.corrected_quantiles import corrected_quantiles
from fpcore.smallarea.direct_check import DirectCheck
from fpcore.smallarea.docstrings import small_area_parameters
from fpcore.smallarea.empirical_best import BestPredictor
from fpcore.smallarea.predictor import CellPredictor
from fpcore.tables.labels import By

_DRAWS_FOR_COVARIANCE = 2000  # They give each correlation to about 0.02.


class SmallAreaPopulation(InMemoryPosterior):
    """A population under a small-area model, which adds `poverty_gap` and `indicator`.

    A small-area fit's `population` method makes one. Its results are of the response as it was
    observed, even if the model is of a transform.
    """

    # The base class works on the model's scale, with `_response`. The methods here carry questions
    # to that scale and answers back, and `_observed` is the response on the data's scale.
    _predictor: CellPredictor

    def __init__(
        self,
        units: Units,
        response: Floats,
        predictor: CellPredictor,
        evidence: SampleEvidence,
        name: str,
        limitation: str | None,
        direct_check: DirectCheck | None,
    ) -> None:
        self._response_model = predictor.response_model
        self._observed = response
        self._limitation = limitation  # why there are only totals and means, if so
        self._direct_check = direct_check
        on_model_scale = self._response_model.to_model(response)
        super().__init__(units, on_model_scale, predictor, partial(_same_label, name), evidence)

    @small_area_parameters
    def poverty_gap(
        self,
        line: float,
        *,
        order: float = 1,
        by: By = None,
        weights: str | None = None,
        draws: int = DEFAULT_DRAWS,
        level: float = 0.95,
        rng: Seed = None,
        joint: bool = False,
    ) -> Estimate:
        """Estimate the poverty measure of Foster, Greer and Thorbecke (1984).

        It is the mean over all units of (1 − y / line)^order, with 0 for those above the line.
        The share below the line is `cdf(line)`.

        Parameters
        ----------
        line : float
            The poverty line, which must be positive.
        order : float, default 1
            The exponent. Order 1 gives the poverty gap, and order 2 the severity.
        {by}
        {unit_weights}
        {indicator_draws}
        {level}
        {rng}
        {population_joint}

        Returns
        -------
        Estimate
            The measure, or one for each domain.

        Examples
        --------
        >>> import fpcore as fp
        >>> people = {
        ...     "area": list("aaabbbcccabc"),
        ...     "income": [8, 11, 9, 15, 19, 14, 24, 31, 22, None, None, None],
        ... }
        >>> fit = fp.smallarea.NestedError("income ~ 1", "area", transform="log").fit(people)
        >>> fit.population().poverty_gap(16, by="area", rng=1).estimate.round(3)
        array([0.413, 0.065, 0.   ])
        """
        line = check_number("line", line, SMALLEST, LARGEST)
        order = check_number("order", order, 1e-3, 10)
        query = Query(by=by, weights=weights, draws=draws, level=level, rng=rng, joint=joint)

        def gap(y: Floats) -> Floats:
            return np.asarray(np.maximum(1 - y / line, 0) ** order)

        self._evidence.scale.warn_of_thresholds(line)
        estimate = self._mean_of_function(gap, query, is_bounded=True, limits=(0, np.inf))
        return self._on_its_scale(estimate)

    @small_area_parameters
    def indicator(
        self,
        function: Callable[[float], float],
        *,
        by: By = None,
        weights: str | None = None,
        draws: int = DEFAULT_DRAWS,
        level: float = 0.95,
        rng: Seed = None,
        joint: bool = False,
    ) -> Estimate:
        """Estimate the mean over all units of a function h of the response.

        An observed unit counts as h(y), and an unobserved one as its expectation of h(y) given the
        sample. After `NestedError`, this is the empirical best predictor (Molina and Rao 2010).

        Parameters
        ----------
        function : callable
            The function h of one number, which Numba compiles. It may jump, but must be finite at
            every value that the model allows.
        {by}
        {unit_weights}
        {indicator_draws}
        {level}
        {rng}
        {population_joint}

        Returns
        -------
        Estimate
            The mean of h(y), or one for each domain.
        """
        from fpcore.kernels.jit import elementwise

        compiled = elementwise(function)
        query = Query(by=by, weights=weights, draws=draws, level=level, rng=rng, joint=joint)
        return self._on_its_scale(self._mean_of_function(compiled, query))

    def _under(self, predictor: Any, evidence: SampleEvidence) -> "SmallAreaPopulation":
        return SmallAreaPopulation(
            units=self._units,
            response=self._observed,
            predictor=predictor,
            evidence=evidence,
            name=self._method_label(0),
            limitation=self._limitation,
            direct_check=None,
        )

    def _standard_totals(self, units: WeightedUnits, level: float) -> Results:
        if self._response_model.is_transformed:
            results = self._totals_through_transform(units, level)
        else:
            results = super()._standard_totals(units, level)
        if self._direct_check is not None and units.weights_column is None:
            self._direct_check.warn_if_far(float(results.estimate.sum()))
        return results

    def _total_covariance(self, units: WeightedUnits) -> Floats:
        """Return the covariance of the totals' errors, which under a transform comes from draws."""
        if not self._response_model.is_transformed:
            return super()._total_covariance(units)
        rng = np.random.default_rng(self._predictor.seed)
        return covariance_of_draws(self._total_draws(units, _DRAWS_FOR_COVARIANCE, rng))

    def _totals_through_transform(self, units: WeightedUnits, level: float) -> Results:
        """Estimate totals of y as those of an indicator, since y is a function of its transform."""
        results = self._indicator_totals(
            indicator=self._response_model.as_indicator(),
            observed=self._observed[:, np.newaxis],
            units=units,
            query=Query(level=level, rng=self._predictor.seed),
        )
        counts = self._units.counts
        if self._truncated is not None and counts.any():
            distributions = self._distributions
            warn_of_truncated_totals(self._truncated, self._observed, distributions, counts, units)
        return results.column(0)

    def _distribution(
        self, quantity: Quantity, query: Query, all_rows: AllRows | None = None
    ) -> Estimate:
        assert all_rows is None  # A stream is gathered into cells, and is never subsampled.
        self._require_distribution()
        if isinstance(quantity, Shares):
            return self._shares(quantity, query)
        if isinstance(quantity, Quantiles):
            return self._quantiles(quantity, query)
        if self._response_model.is_transformed:
            if query.method == "difference":
                raise InputError(
                    "Under a transform, a small-area model's standard deviation has no difference "
                    "estimator. Leave out method=."
                )
            return self._on_data_scale._distribution(quantity, query)
        return super()._distribution(quantity, query)

    def _shares(self, shares: Shares, query: Query) -> Estimate:
        """Estimate the distribution function, which by default is the mean of an indicator."""
        on_model_scale = replace(shares, at=self._response_model.to_model(shares.at))
        if query.method != "chambers-dunstan":
            return super()._distribution(on_model_scale, query)
        thresholds = len(shares.at)
        units = self._weighted(query)
        rows = len(self._observed) + units.size
        require_memory(
            48 * rows * thresholds,
            f"Evaluating {thresholds:,} thresholds for {rows:,} observations and domains",
            "Ask for fewer at a time.",
        )
        return self._indicator_means(
            indicator=IsBelow(on_model_scale.at),
            observed=IsBelow(shares.at).values(self._observed),
            units=units,
            query=query,
            limits=(0, 1),
            columns=shares.labels,
        )

    def _quantiles(self, quantiles: Quantiles, query: Query) -> Estimate:
        """Estimate quantiles on the model's scale, and carry them to the data's."""
        labelled = super()._distribution(quantiles, query)
        results = Results.of(labelled)
        predictor = self._predictor
        uses_cdf = query.method == "chambers-dunstan"
        if uses_cdf and isinstance(predictor, BestPredictor) and predictor.complement is not None:
            units = self._weighted(query)
            results = corrected_quantiles(results, quantiles, predictor, self._response, units)
        if self._truncated is not None:
            warn_of_truncated_quantiles(self._truncated, results)
        return with_results(labelled, _carried_back(results, self._response_model))

    def _mean_of_function(
        self,
        function: Function,
        query: Query,
        is_bounded: bool = False,
        limits: tuple[float, float] = (-np.inf, np.inf),
    ) -> Estimate:
        """Estimate the mean of a function of the response on the data's scale."""
        self._require_distribution()
        to_data = self._response_model.to_data
        return self._indicator_means(
            indicator=AnyFunction(lambda values: function(to_data(values)), is_bounded),
            observed=AnyFunction(function).values(self._observed),
            units=self._weighted(query),
            query=query,
            limits=limits,
        )

    def _indicator_means(
        self,
        indicator: Indicator,
        observed: Floats,
        units: WeightedUnits,
        query: Query,
        limits: tuple[float, float],
        columns: "pd.Index[Any] | None" = None,
    ) -> Estimate:
        """Divide `_indicator_totals` by the domains' weights, keep them in `limits`, and label."""
        divisors = units.weight_sums[:, np.newaxis]
        totals = self._indicator_totals(indicator, observed, units, query)
        results = totals.divided(divisors).clipped(*limits)
        label = self._method_label(0)
        if not query.draws:
            results = without_errors(results.estimate)
            label += " (no errors)"
        covariance = self._indicator_covariance(indicator, units, query) if query.joint else None
        answer = Answer(results, label, covariance=covariance)
        return self._labelled(answer, query.level, units, columns)

    def _indicator_covariance(
        self, indicator: Indicator, units: WeightedUnits, query: Query
    ) -> Floats:
        """Return a matrix with the correlations of the domains' totals of h(y), from draws."""
        rng = query.generator()
        if isinstance(indicator, IsBelow):
            # The same units cross several thresholds, so their own errors are correlated too.
            estimator = self._chambers_dunstan(units, query.draws, rng)
            return covariance_of_draws(estimator.simulated_values(Shares(indicator.at)))
        groups = self._predictor.groups(*units.nonsample)
        if not len(groups.cells):
            return np.zeros((units.size, units.size))
        draws = self._predictor.indicator_draws(indicator, groups, query.draws, rng)
        return covariance_of_draws(draws)

    def _indicator_totals(
        self, indicator: Indicator, observed: Floats, units: WeightedUnits, query: Query
    ) -> Results:
        """Estimate each domain's Σ weight × h(y), in arrays of shape (domains, functions).

        `indicator` is h on the model's scale. `observed` holds the sample's h(y), of shape
        (observations, functions), which no round trip through a transform has disturbed.
        """
        known = np.column_stack([units.sample.totals(column) for column in observed.T])
        groups = self._predictor.groups(*units.nonsample)
        if not len(groups.cells):
            return Results(known, np.zeros(known.shape), known, known)
        predicted = self._predictor.indicator_totals(
            indicator, groups, query.draws, query.level, query.generator()
        )
        return predicted.shifted(known)

    def _draws(
        self, quantity: Quantity | Sum, query: Query, count: int, rng: np.random.Generator
    ) -> Floats:
        if isinstance(quantity, Sum):
            return super()._draws(quantity, query, count, rng)
        self._require_distribution()
        if isinstance(quantity, Quantiles):
            return self._response_model.to_data(super()._draws(quantity, query, count, rng))
        if isinstance(quantity, Shares):
            quantity = replace(quantity, at=self._response_model.to_model(quantity.at))
        elif self._response_model.is_transformed:
            return self._on_data_scale._draws(quantity, query, count, rng)
        return super()._draws(quantity, query, count, rng)

    def _total_draws(self, units: WeightedUnits, count: int, rng: np.random.Generator) -> Floats:
        observed = units.sample.totals(self._observed)
        groups = self._predictor.groups(*units.nonsample)
        if not len(groups.cells):
            return np.tile(observed, (count, 1))
        if not self._response_model.is_transformed:
            return super()._total_draws(units, count, rng)
        indicator = self._response_model.as_indicator()
        return np.asarray(observed + self._predictor.indicator_draws(indicator, groups, count, rng))

    def _unit_table(self, above: float | None) -> pd.DataFrame:
        self._require_units()
        table = super()._unit_table(None)
        order = np.argsort(self._units.positions)
        mean, sd = self._predictor.data_moments()
        table["mean"] = np.append(self._observed, mean)[order]
        table["sd"] = np.append(np.zeros(len(self._observed)), sd)[order]
        if above is not None:
            probabilities = self._response_model.exceedance(self._distributions, above)
            table["exceedance"] = np.append(self._observed > above, probabilities)[order]
        return table

    def _simulate(
        self, draws: int | None, batch: int | None, neighbors: int, rng: Seed
    ) -> Floats | Iterator[Floats]:
        self._require_units()
        # A row of several units gets their mean, and the inverse transform of a mean is not one.
        if self._response_model.is_transformed and self._units.counts.max(initial=0) > 1:
            raise InputError("Under a transform, simulate() needs a row for each unit.")
        simulated = super()._simulate(draws, batch, neighbors, rng)
        to_data = self._response_model.to_data
        if isinstance(simulated, Iterator):
            return (to_data(values) for values in simulated)
        return to_data(simulated)

    def _observations_per_domain(self, domains: int) -> int:
        """Return the mean sample size of a domain, since an area learns mostly from its own."""
        return len(self._response) // domains

    @cached_property
    def _on_data_scale(self) -> InMemoryPosterior:
        """The same units with distributions of y itself, which a standard deviation needs."""
        assert isinstance(self._response_model, BoxCox)
        # It is asked for no total, so the distributions and their draws suffice.
        predictor: Any = TransformedDraws(self._predictor, self._response_model, self._units.counts)
        return InMemoryPosterior(
            self._units, self._observed, predictor, self._method_label, self._evidence
        )

    @property
    def _truncated(self) -> BoxCox | None:
        """The transform, if it cuts predictions off at a ceiling."""
        transform = self._response_model
        return transform if isinstance(transform, BoxCox) and transform.is_truncated else None

    def _require_units(self) -> None:
        """Refuse a question about single units if only totals and means are known."""
        if self._limitation:
            raise InputError(self._limitation)

    def _require_distribution(self) -> None:
        """Refuse a question about the distribution unless the response has a continuous one."""
        self._require_units()
        if not self._response_model.is_normal:
            raise InputError("The response is 0 or 1, so its mean() is the share that is 1.")


def _carried_back(results: Results, response_model: Response) -> Results:
    """Return quantiles of the response, from those on the model's scale.

    The standard error is half the width of the image of estimate ± se.
    """
    if not response_model.is_transformed:
        return results
    to_data = response_model.to_data
    se = (to_data(results.estimate + results.se) - to_data(results.estimate - results.se)) / 2
    return Results(to_data(results.estimate), se, to_data(results.lower), to_data(results.upper))


def _same_label(name: str, domains: int) -> str:
    """Return the label for `Estimate.method`, which does not depend on the number of domains."""
    return name
