"""A formula's offset, added to the predictions of a model that was fitted without it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.left_out_covariance import left_out_covariances
from fpcore.predictive.predictor import Draw, Predictor


@dataclass(frozen=True, eq=False)
class OffsetPredictor:
    """Predicts y from a predictor of y − offset. The offset is known, so no error changes."""

    inner: Predictor
    offset: Floats  # of each row of the nonsample
    sample_offset: Floats
    counts: Floats

    def offset_totals(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return each domain's weighted total of the offset."""
        return np.bincount(domains, self.counts * weights * self.offset, size).astype(float)

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        totals, variances = self.inner.totals(weights, domains, size)
        return totals + self.offset_totals(weights, domains, size), variances

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        return self.inner.total_covariance(weights, domains, size)

    def simulator(self, neighbors: int) -> Draw:
        simulate = self.inner.simulator(neighbors)
        return lambda count, rng: simulate(count, rng) + self.offset

    def distributions(self) -> UnitDistributions:
        return _shifted(self.inner.distributions(), self.offset)

    def residual_sd(self) -> Floats:
        return self.inner.residual_sd()

    def sample_distributions(self) -> UnitDistributions:
        return _shifted(self.inner.sample_distributions(), self.sample_offset)

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        return _shifted(self.inner.left_out_distributions(clusters), self.sample_offset)

    def left_out_covariances(self, columns: Floats) -> Floats | None:
        return left_out_covariances(self.inner, columns)

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        offset = self.offset[rows]
        drawn = self.inner.conditional_draws(rows, batches, rng)
        return (batch._replace(mean=batch.mean + offset) for batch in drawn)


def _shifted(distributions: UnitDistributions, offset: Floats) -> UnitDistributions:
    """Add each row's offset to its mean, or to all the means of its mixture."""
    return distributions._replace(mean=(distributions.mean.T + offset).T)
