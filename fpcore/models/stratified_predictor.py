"""The predictor that combines the independent predictors of the strata."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.joint import require_joint_memory
from fpcore.predictive.left_out_covariance import left_out_covariances
from fpcore.predictive.predictor import Draw, Predictor


@dataclass(frozen=True, eq=False)
class StratifiedPredictor:
    """A `Predictor` that hands each row to the predictor of its stratum.

    `observed` and `unobserved` hold each stratum's ascending positions in the sample and in the
    nonsample.
    """

    parts: Sequence[Predictor]
    observed: Sequence[Integers]
    unobserved: Sequence[Integers]

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """Return each domain's total and mean squared error, both summed over the strata."""
        by_stratum = [
            part.totals(weights[rows], domains[rows], size)
            for part, rows in zip(self.parts, self.unobserved, strict=True)
        ]
        totals, variances = np.sum(by_stratum, axis=0)
        return totals, variances

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the covariance of the errors of the domains' totals, summed over the strata."""
        require_joint_memory(size)
        covariance = np.zeros((size, size))
        for part, rows in zip(self.parts, self.unobserved, strict=True):
            covariance += part.total_covariance(weights[rows], domains[rows], size)
        return covariance

    def simulator(self, neighbors: int) -> Draw:
        """Return a function that simulates each stratum independently."""
        simulators = [part.simulator(neighbors) for part in self.parts]

        def draw(count: int, rng: np.random.Generator) -> Floats:
            # One population is drawn at a time, so that the values do not depend on the batches.
            populations = []
            for _ in range(count):
                by_stratum = [simulate(1, rng)[0] for simulate in simulators]
                populations.append(scatter(by_stratum, self.unobserved))
            return np.array(populations)

        return draw

    def distributions(self) -> UnitDistributions:
        """Return each unobserved row's predictive distribution."""
        return merge([part.distributions() for part in self.parts], self.unobserved)

    def residual_sd(self) -> Floats:
        """Return each unobserved row's standard deviation about its stratum's trend."""
        return scatter([part.residual_sd() for part in self.parts], self.unobserved)

    def sample_distributions(self) -> UnitDistributions:
        """Return each observed unit's distribution under its stratum's model."""
        return merge([part.sample_distributions() for part in self.parts], self.observed)

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        """Return each observed unit's distribution, given the others of its stratum."""
        by_stratum = [
            part.left_out_distributions(None if clusters is None else clusters[units])
            for part, units in zip(self.parts, self.observed, strict=True)
        ]
        return merge(by_stratum, self.observed)

    def left_out_covariances(self, columns: Floats) -> Floats | None:
        """Return the covariance of the leave-one-out errors times columns of shape (n, k)."""
        products = np.empty(columns.shape)
        for part, units in zip(self.parts, self.observed, strict=True):
            of_stratum = left_out_covariances(part, columns[units])
            if of_stratum is None:
                return None
            products[units] = of_stratum
        return products

    @property
    def estimates_variance_power(self) -> bool:
        """Whether any stratum's variance is an estimated power of its mean."""
        return any(getattr(part, "estimates_variance_power", False) for part in self.parts)

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        """Yield the distributions of `rows`, given independent draws for each stratum."""
        positions = []
        streams = []
        for part, members in zip(self.parts, self.unobserved, strict=True):
            _, in_stratum, in_rows = np.intersect1d(
                members, rows, assume_unique=True, return_indices=True
            )
            positions.append(in_rows)
            streams.append(part.conditional_draws(in_stratum, batches, rng))
        return (merge(batch, positions) for batch in zip(*streams, strict=True))


@dataclass(frozen=True, eq=False)
class CensusPredictor:
    """The predictor of a stratum whose units are all observed, and which so needs no model."""

    response: Floats

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        return np.zeros(size), np.zeros(size)

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        return np.zeros((size, size))

    def simulator(self, neighbors: int) -> Draw:
        return lambda count, rng: np.empty((count, 0))

    def distributions(self) -> UnitDistributions:
        return UnitDistributions(np.empty(0), np.empty(0))

    def residual_sd(self) -> Floats:
        return np.empty(0)

    def sample_distributions(self) -> UnitDistributions:
        return UnitDistributions(self.response, np.zeros(len(self.response)))

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        return self.sample_distributions()

    def left_out_covariances(self, columns: Floats) -> Floats:
        return np.zeros(columns.shape)

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        return (UnitDistributions(np.empty((count, 0)), np.empty((count, 0))) for count in batches)


def scatter(parts: Sequence[Floats], positions: Sequence[Integers]) -> Floats:
    """Join arrays along their last axis, putting the entries of each at its `positions`."""
    joined = np.empty((*parts[0].shape[:-1], sum(map(len, positions))))
    for part, own_positions in zip(parts, positions, strict=True):
        joined[..., own_positions] = part
    return joined


def merge(parts: Sequence[UnitDistributions], positions: Sequence[Integers]) -> UnitDistributions:
    """Join the strata's distributions into one, and pool any standardised residuals."""
    residuals = [part.residuals for part in parts if part.residuals is not None]
    return UnitDistributions(
        scatter([part.mean for part in parts], positions),
        scatter([part.sd for part in parts], positions),
        np.concatenate(residuals) if residuals else None,
    )
