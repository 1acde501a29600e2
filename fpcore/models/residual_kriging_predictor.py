"""A regression plus its kriged, rescaled residuals as the predictor of a nonsample."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcore._types import Booleans, Floats, Integers
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.predictor import Draw, Predictor


@dataclass(frozen=True, eq=False)
class ResidualKrigingPredictor:
    """y = the regression's mean + scale × z.

    `kriged` predicts z as if the regression were known. `joint` estimates its coefficients anew
    with the field, and so measures the errors.
    """

    regression: Predictor
    on_sample: Predictor  # the regression, with the observed units as its rows
    kriged: KrigingPredictor
    joint: KrigingPredictor
    is_scaled: bool

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        mean, scale = offset_and_scale(self.regression, self.is_scaled)
        kriged = self.kriged.totals(weights * scale, domains, size)[0]
        best, variances = self.joint.totals(weights * scale, domains, size)
        trend = np.bincount(domains, self.kriged.counts * weights * mean, size)
        return trend + kriged, variances + (kriged - best) ** 2

    def simulator(self, neighbors: int) -> Draw:
        mean, scale = offset_and_scale(self.regression, self.is_scaled)
        simulate = self.joint.simulator(neighbors)
        return lambda count, rng: mean + scale * simulate(count, rng)

    def distributions(self) -> UnitDistributions:
        (mean, scale), z = (
            offset_and_scale(self.regression, self.is_scaled),
            self.kriged.distributions(),
        )
        return UnitDistributions(mean + scale * z.mean, scale * z.sd)

    def residual_sd(self) -> Floats:
        return self.regression.residual_sd()

    def sample_distributions(self) -> UnitDistributions:
        (mean, scale), z = (
            offset_and_scale(self.on_sample, self.is_scaled),
            self.kriged.sample_distributions(),
        )
        shift, sd = np.zeros((2, len(mean)))
        shift[informative(scale)], sd[informative(scale)] = z.mean, z.sd
        return UnitDistributions(mean + scale * shift, scale * sd)

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        mean, scale = (v[rows] for v in offset_and_scale(self.regression, self.is_scaled))
        centre = self.joint.process.predict(self.joint.points[rows], self.joint.design[rows])[0]
        fitted = self.on_sample.distributions().sd
        used, own = np.flatnonzero(informative(fitted)), np.random.default_rng(rng.integers(2**63))
        streams = (
            self.joint.conditional_draws(rows, batches, rng),
            self.regression.conditional_draws(rows, batches, copy.deepcopy(own)),
            self.on_sample.conditional_draws(used, batches, own),  # the same draws
        )
        for z, at_rows, at_sample in zip(*streams, strict=True):
            # The field's draws already vary the overall scale. These vary it between units.
            overall = np.sqrt(np.mean((at_sample.sd / fitted[used]) ** 2, axis=1, keepdims=True))
            drawn = at_rows.sd / overall if self.is_scaled else scale
            yield UnitDistributions(mean + scale * centre + drawn * (z.mean - centre), drawn * z.sd)


def offset_and_scale(regression: Predictor, is_scaled: bool) -> tuple[Floats, Floats]:
    mean, sd, _ = regression.distributions()
    return mean, sd if is_scaled else np.ones(len(mean))


def informative(scale: Floats) -> Booleans:
    """The observed units whose residuals are kriged: not those of a stratum that fits exactly."""
    return (scale > 0) | ~scale.any()
