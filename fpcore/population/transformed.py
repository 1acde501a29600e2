"""What a population adds when its model is of a transform of the response."""

from typing import Any, Protocol, runtime_checkable

from fpcore._types import Floats, Integers
from fpcore.estimate import Estimate, Results
from fpcore.population.all_rows import AllRows
from fpcore.population.answer import Answer
from fpcore.population.in_memory import InMemoryPopulation
from fpcore.population.posterior import InMemoryPosterior
from fpcore.population.quantities import Quantiles, Quantity
from fpcore.population.query import Query
from fpcore.population.truncation import warn_of_truncated_quantiles, warn_of_truncated_totals
from fpcore.population.weighted_units import WeightedUnits


@runtime_checkable
class AdjustsIntervals(Protocol):
    """A predictor under a transform that offers `interval="adjusted"`."""

    def adjusted_results(
        self, weights: Floats, domains: Integers, size: int, level: float
    ) -> tuple[Results, Floats]:
        """Return totals that allow for estimated parameters, and their degrees of freedom."""


class TransformedPopulation(InMemoryPopulation):
    """A population whose predictor has a `transform`, and answers on the data's scale.

    It warns of answers that rest on the transform's ceiling.
    """

    _predictor: Any

    def _standard_totals(self, units: WeightedUnits, level: float) -> Results:
        self._warn_of_truncation(units)
        return super()._standard_totals(units, level)

    def _adjusted_totals(self, units: WeightedUnits, level: float, label: str) -> Answer:
        if not isinstance(self._predictor, AdjustsIntervals):
            return super()._adjusted_totals(units, level, label)
        self._warn_of_truncation(units)
        predicted, freedom = self._predictor.adjusted_results(*units.nonsample, level)
        return Answer(predicted.shifted(units.sample.totals(self._response)), label, freedom)

    def _distribution(
        self, quantity: Quantity, query: Query, all_rows: AllRows | None = None
    ) -> Estimate:
        estimate = super()._distribution(quantity, query, all_rows)
        transform = self._predictor.transform
        if transform.is_truncated and isinstance(quantity, Quantiles):
            on_model_scale = Results._make(map(transform.to_model, Results.of(estimate)))
            if not query.draws:  # The missing limits would count as beyond the ceiling.
                on_model_scale = on_model_scale._replace(upper=on_model_scale.estimate)
            warn_of_truncated_quantiles(transform, on_model_scale)
        return estimate

    def _warn_of_truncation(self, units: WeightedUnits) -> None:
        transform = self._predictor.transform
        if transform.is_truncated and units.counts.any():
            distributions = self._distributions
            warn_of_truncated_totals(transform, self._response, distributions, units.counts, units)


class TransformedPosterior(TransformedPopulation, InMemoryPosterior):
    """A population under a Bayesian model of a transform of the response."""
