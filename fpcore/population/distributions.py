"""One question about the distribution of the response, answered by the method that it names."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcore._types import Floats
from fpcore.errors import listing, warn
from fpcore.estimate import Results
from fpcore.intervals import widened, without_errors
from fpcore.population.all_rows import AllRows, MissedMass, moved_to
from fpcore.population.answer import Answer, covariance_of_draws
from fpcore.population.chambers_dunstan import ChambersDunstan, distributions_under
from fpcore.population.difference import DifferenceDistribution
from fpcore.population.difference_intervals import DifferenceIntervals, ModelShares
from fpcore.population.difference_totals import (
    warn_of_unsampled_domains,
    without_complete_domains,
)
from fpcore.population.evidence import Prediction, SampleEvidence
from fpcore.population.harmful_models import warn_of_harm
from fpcore.population.quantities import Quantity, Shares, StandardDeviation
from fpcore.population.query import METHOD_NAMES, Query
from fpcore.population.weighted_units import WeightedUnits
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.predictor import Predictor


@dataclass(frozen=True, eq=False, kw_only=True)
class DistributionQuestion:
    """Shares, quantiles or a standard deviation, for one weighting and division of the units."""

    quantity: Quantity
    query: Query  # with a definite method
    units: WeightedUnits
    response: Floats
    predictor: Predictor
    distributions: UnitDistributions  # the predictor's own, for the unobserved rows
    estimator: ChambersDunstan
    evidence: SampleEvidence
    model_name: str
    all_rows: AllRows | None  # if the units are a subsample of a stream

    def answer(self) -> Answer:
        """Return the estimates with their errors."""
        query = self.query
        if query.method == "difference":
            answer = self._by_difference()
        elif query.is_chosen_by_checks and query.draws:
            answer = self._by_model_with_a_safe_interval()
        else:
            answer = self._by_model()
        if not query.draws:
            return replace(answer, method=answer.method + " (no errors)")
        return answer

    def _by_model(self) -> Answer:
        """Return the model's own answer."""
        query = self.query
        assumed = distributions_under(query.method, self.predictor, self.distributions)
        results = self.estimator.by_model(self.quantity, assumed, query.level)
        if self.all_rows is not None:
            results = moved_to(self.all_rows.value(self.quantity), results, self.quantity.limits)
        covariance = None
        if query.joint:
            covariance = covariance_of_draws(self.estimator.simulated_values(self.quantity))
        method = f"{METHOD_NAMES[query.method]} after {self.model_name}"
        return Answer(results, method, covariance=covariance)

    def _by_model_with_a_safe_interval(self) -> Answer:
        """Return the model's estimate, in an interval that holds whether or not the model does.

        It spans the model's own interval, which needs no probability sample, and the difference
        estimator's, which needs no right model. The model's is widened as Student's is, since a
        sample in a few clusters says little about the variance between distant units.
        """
        model = self._by_model()
        safe = self._by_difference()
        freedom = self.estimator.freedom()
        own = widened(model.results, freedom, self.query.level).clipped(*self.quantity.limits)
        results = Results(
            estimate=own.estimate,
            se=np.maximum(own.se, safe.results.se),
            lower=np.minimum(own.lower, safe.results.lower),
            upper=np.maximum(own.upper, safe.results.upper),
        )
        method = f"{model.method}, with an interval that allows for a wrong model"
        return replace(safe, results=results, method=f"{method} (equal probabilities)")

    def _by_difference(self) -> Answer:
        """Return the model's estimate corrected by the sample's errors."""
        query = self.query
        design = self.evidence.design_for(query)
        if isinstance(self.quantity, StandardDeviation) and self.units.unobserved_mass.any():
            mean = np.average(self._corrected.means(), weights=self.units.weight_sums)
            warn_of_harm(self.evidence, design, self.units.sample, float(mean))
        method = f"{METHOD_NAMES['difference']} after {self.model_name}"
        if query.is_chosen_by_checks:
            method += ", as the difference estimator for a model that the sample contradicts"
        if not query.draws:
            results = without_errors(self.quantity(self._corrected)[0])
            return Answer(self._with_exact_spread(results), f"{method} ({design.description})")

        units = self.units
        is_complete = units.unobserved_mass == 0
        sample = without_complete_domains(units.sample, units.unobserved_mass)
        intervals = DifferenceIntervals(
            distribution=self._corrected,
            design=design,
            sample=sample._replace(weights=sample.weights / units.weight_sums[sample.domains]),
            response=self.response,
            left_out=self.evidence.left_out(design),
            is_complete=is_complete,
            model_shares=self._model_shares,
            model_variance=self.estimator.variances,
            level=query.level,
        )
        results, errors = intervals.of(self.quantity)
        if isinstance(self.quantity, StandardDeviation):
            _warn_of_lost_spread(results, units)
        if not query.is_chosen_by_checks:
            warn_of_unsampled_domains((errors.sample_sizes == 0) & ~is_complete, units.index)
        return Answer(
            results=self._with_exact_spread(results),
            method=f"{method} ({errors.description})",
            degrees_of_freedom=errors.degrees_of_freedom.astype(float),
            covariance=errors.covariance() if query.joint else None,
        )

    @cached_property
    def _corrected(self) -> DifferenceDistribution:
        """The model's distribution in each domain, corrected by the sample's errors."""
        design = self.evidence.design_for(self.query)
        if self.evidence.design is None and self.evidence.default_method == "checked":
            # This is the estimator as Rao, Kovar and Mantel give it, with a regression's fitted
            # values. Its variance still comes from the left-out ones.
            predictions = [Prediction(self.predictor.sample_distributions(), design.weights - 1)]
        else:
            predictions = self.evidence.predictions(design)

        model = self.estimator.distribution(thresholds=2 * len(self.response))
        missed = None
        if self.all_rows is not None and not isinstance(self.quantity, StandardDeviation):
            asked = self.quantity.at if isinstance(self.quantity, Shares) else np.empty(0)
            missed = MissedMass(self.all_rows, model.unobserved, self.response, asked)
        sample = without_complete_domains(self.units.sample, self.units.unobserved_mass)
        return DifferenceDistribution(model, sample, self.response, predictions, missed)

    def _model_shares(self, at: Floats) -> ModelShares:
        """Return the model's own shares at each domain's thresholds, with their variances."""
        shares = self._corrected.model.cdf(at)[0]
        return ModelShares(shares, self.estimator.model_variance.share_variances(at, shares))

    def _with_exact_spread(self, results: Results) -> Results:
        """Free a standard deviation of the error that comes from subsampling a stream."""
        if self.all_rows is None or not isinstance(self.quantity, StandardDeviation):
            return results
        in_subsample = self._corrected.model.standard_deviation()[0]
        in_all_rows = self.all_rows.value(self.quantity).reshape(in_subsample.shape)
        squares = np.maximum(results.estimate**2 + in_all_rows**2 - in_subsample**2, 0)
        return moved_to(np.sqrt(squares), results, self.quantity.limits)


def _warn_of_lost_spread(results: Results, units: WeightedUnits) -> None:
    """Warn of a standard deviation of 0 that stands for a corrected variance below 0."""
    is_lost = (results.estimate[:, 0] == 0) & (results.se[:, 0] > 0)
    if is_lost.any():
        where = "" if units.index is None else f" in domain {listing(units.index[is_lost])}"
        warn(
            f"The corrected variance is negative{where}, so the standard deviation is given as 0. "
            "Go by its interval, or use the design alone."
        )
