"""A Gaussian process as the predictor of a nonsample."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.covariance import Covariance
from fpcore.kernels.neighbors import NeighborSearch
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.predictor import AdjustedTotals, Draw
from fpcore.solvers.kriging.conditional_simulation import conditional_draws
from fpcore.solvers.kriging.parameterization import is_profiled
from fpcore.solvers.kriging.process import Process
from fpcore.solvers.kriging.sigma_points import with_estimation


@dataclass(frozen=True, eq=False)
class KrigingPredictor:
    """Predicts y. If there is an offset, the process is that of y − offset."""

    process: Process
    template: Covariance  # the model's, in which None marks what was estimated
    response: Floats
    points: Floats
    design: Floats
    counts: Floats
    offset: Floats | None = None  # of each row of the nonsample
    sample_offset: Floats | None = None

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        units = self.points, self.design, self.counts, weights, domains, size
        totals, variances = self.process.totals(*units)
        return totals + self.offset_totals(weights, domains, size), variances

    def offset_totals(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return each domain's weighted total of the offset."""
        if self.offset is None:
            return np.zeros(size)
        return np.bincount(domains, self.counts * weights * self.offset, size).astype(float)

    def adjusted_totals(self, weights: Floats, domains: Integers, size: int) -> AdjustedTotals:
        """Totals, with variances and degrees of freedom that allow for the estimated covariance."""
        units = self.points, self.design, self.counts, weights, domains, size
        others = [process.totals(*units) for process in self.process.neighbors(self.template)]
        freedom = (
            len(self.response) - self.design.shape[1] if is_profiled(self.template) else np.inf
        )
        totals, variances = self.process.totals(*units)
        variances, degrees = with_estimation(totals, variances, others, freedom)
        return AdjustedTotals(
            totals + self.offset_totals(weights, domains, size), variances, degrees
        )

    def simulator(self, neighbors: int) -> Draw:
        simulate = self.process.simulator(self.points, self.design, self.counts, neighbors)
        offset = self.offset
        return simulate if offset is None else lambda count, rng: simulate(count, rng) + offset

    def distributions(self) -> UnitDistributions:
        values, variances = self.process.predict(self.points, self.design)
        return self._settled(
            UnitDistributions(values, np.sqrt(np.maximum(variances, 0))), slice(None)
        )

    def residual_sd(self) -> Floats:
        covariance = self.process.covariance
        variance = (covariance.partial_sill or 0.0) + (covariance.nugget or 0.0)
        return np.full(len(self.points), np.sqrt(variance))

    def sample_distributions(self) -> UnitDistributions:
        """Return each observation's distribution, as kriged from the others.

        One that the others cannot predict, such as the only one of its factor level, is its own
        fitted value and has no spread.
        """
        errors, variances = np.nan_to_num(self.process.leave_one_out())
        return UnitDistributions(self.response - errors, np.sqrt(variances))

    def standardized_residuals(self) -> Floats:
        """Return the leave-one-out errors over their standard deviations, where they exist."""
        errors, variances = self.process.leave_one_out()
        scores = np.asarray(errors / np.sqrt(variances + 1e-300))
        return np.zeros(1) if np.isnan(scores).all() else scores[~np.isnan(scores)]

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        points, design = self.points[rows], self.design[rows]
        drawn = conditional_draws(self.process, self.template, points, design, batches, rng)
        return (self._settled(distributions, rows) for distributions in drawn)

    def _settled(
        self, distributions: UnitDistributions, rows: Integers | slice
    ) -> UnitDistributions:
        """Return the laws of y at some rows, from those of the process.

        Without a nugget, a row with an observation's place and covariates has its value.
        """
        if self.offset is not None:
            distributions = distributions._replace(mean=distributions.mean + self.offset[rows])
        if self.process.covariance.nugget:
            return distributions
        twins = self._twins[rows]
        known = self.response[twins]
        if self.offset is not None and self.sample_offset is not None:
            known = known + (self.offset[rows] - self.sample_offset[twins])
        return UnitDistributions(
            np.where(twins < 0, distributions.mean, known), distributions.sd * (twins < 0)
        )

    @cached_property
    def _twins(self) -> Integers:
        sample, design = self.process.system.sample, self.process.trend.rotate(self.design)
        nearest = NeighborSearch(sample.points).nearest(self.points, 1)[:, 0]
        same = np.all(sample.points[nearest] == self.points, axis=1)
        same &= np.all(np.abs(sample.columns[nearest, :-1] - design) < 1e-12, axis=1)
        return np.where(same, self.process.order[nearest], -1)
