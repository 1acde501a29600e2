"""Independent predictors of the strata, as one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.predictor import Draw, Predictor


@dataclass(frozen=True, eq=False)
class StratifiedPredictor:
    """Each stratum has ascending positions in the sample and in the nonsample.

    Residuals are pooled across the strata.
    """

    parts: Sequence[Predictor]
    observed: Sequence[Integers]
    unobserved: Sequence[Integers]

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        each = zip(self.parts, self.unobserved, strict=True)
        totals, variances = np.sum(
            [p.totals(weights[r], domains[r], size) for p, r in each], axis=0
        )
        return totals, variances

    def simulator(self, neighbors: int) -> Draw:
        simulators = [part.simulator(neighbors) for part in self.parts]

        def draw(count: int, rng: np.random.Generator) -> Floats:
            # Draw by draw, so that the values do not depend on how the draws are batched.
            each = ([simulate(1, rng)[0] for simulate in simulators] for _ in range(count))
            return np.array([scatter(values, self.unobserved) for values in each])

        return draw

    def distributions(self) -> UnitDistributions:
        return merge([part.distributions() for part in self.parts], self.unobserved)

    def residual_sd(self) -> Floats:
        return scatter([part.residual_sd() for part in self.parts], self.unobserved)

    def sample_distributions(self) -> UnitDistributions:
        return merge([part.sample_distributions() for part in self.parts], self.observed)

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        places, streams = [], []
        for part, own in zip(self.parts, self.unobserved, strict=True):
            _, inside, among = np.intersect1d(own, rows, assume_unique=True, return_indices=True)
            places.append(among)
            streams.append(part.conditional_draws(inside, batches, rng))
        return (merge(batch, places) for batch in zip(*streams, strict=True))


@dataclass(frozen=True, eq=False)
class CensusPredictor:
    """The predictor of a stratum whose units are all observed, and which so needs no model."""

    response: Floats

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        return np.zeros(size), np.zeros(size)

    def simulator(self, neighbors: int) -> Draw:
        return lambda count, rng: np.empty((count, 0))

    def distributions(self) -> UnitDistributions:
        return UnitDistributions(np.empty(0), np.empty(0))

    def residual_sd(self) -> Floats:
        return np.empty(0)

    def sample_distributions(self) -> UnitDistributions:
        return UnitDistributions(self.response, np.zeros(len(self.response)))

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        return (UnitDistributions(np.empty((count, 0)), np.empty((count, 0))) for count in batches)


def scatter(parts: Sequence[Floats], places: Sequence[Integers]) -> Floats:
    """Joins arrays along their last axis, each at its places."""
    out = np.empty((*parts[0].shape[:-1], sum(map(len, places))))
    for part, place in zip(parts, places, strict=True):
        out[..., place] = part
    return out


def merge(parts: Sequence[UnitDistributions], places: Sequence[Integers]) -> UnitDistributions:
    residuals = [part.residuals for part in parts if part.residuals is not None]
    return UnitDistributions(
        scatter([part.mean for part in parts], places),
        scatter([part.sd for part in parts], places),
        np.concatenate(residuals) if residuals else None,
    )
