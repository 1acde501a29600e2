"""A fitted Gaussian process as the predictor of a population's unobserved rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.covariance import Covariance
from fpcore.kernels.neighbors import NeighborSearch
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.predictor import AdjustedTotals, Draw
from fpcore.predictive.scenarios import JointErrors
from fpcore.solvers.kriging import conditional_simulation
from fpcore.solvers.kriging.joint_errors import KrigingErrors
from fpcore.solvers.kriging.nonsample import Nonsample, WeightedNonsample
from fpcore.solvers.kriging.parameterization import is_profiled
from fpcore.solvers.kriging.process import Process
from fpcore.solvers.kriging.sigma_points import adjusted_variances
from fpcore.solvers.left_out_covariance import kriging_covariances

_ALL_ROWS = slice(None)
_SAME_COVARIATES = 1e-12  # Rows of the orthonormal design that differ by less are equal.


@dataclass(frozen=True, eq=False)
class KrigingPredictor:
    """Predicts the unobserved rows by universal kriging. It is a `Predictor` and `AdjustsTotals`.

    If the formula has an offset, the process is that of y − offset, and the predictor adds the
    offset back.
    """

    process: Process
    template: Covariance  # the model's covariance, in which None marks what was estimated
    response: Floats  # (n,): the observed values of y
    points: Floats  # (rows, dimensions): the locations of the unobserved rows
    design: Floats  # (rows, p): their covariates
    counts: Floats  # (rows,): how many units each stands for
    offset: Floats | None = None  # (rows,)
    sample_offset: Floats | None = None  # (n,)

    def distributions(self) -> UnitDistributions:
        """Return the normal predictive distribution of one unit of each row, given the sample.

        Its mean is the universal kriging prediction, and its variance the kriging variance.
        """
        predictions, variances = self.process.predict(self.points, self.design)
        sd = np.sqrt(np.maximum(variances, 0))  # Rounding can take a variance of 0 below it.
        return self._response_distributions(UnitDistributions(predictions, sd), _ALL_ROWS)

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        """Draw the parameters and the field, and yield the distributions of `rows` given those.

        `batches` says how many draws each yielded item holds.
        """
        drawn = conditional_simulation.conditional_draws(
            process=self.process,
            template=self.template,
            points=self.points[rows],
            design=self.design[rows],
            batches=batches,
            rng=rng,
        )
        return (self._response_distributions(batch, rows) for batch in drawn)

    @cached_property
    def joint_errors(self) -> JointErrors | None:
        """The rows' joint errors, from which those of shares follow. An exact fit has none."""
        if not self.process.scale:
            return None
        return KrigingErrors(self.process, self.template, self._nonsample)

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """Return the block kriging of each domain's weighted total, and its mean squared error."""
        totals, variances = self.process.totals(self._weighted(weights, domains, size))
        return totals + self.offset_totals(weights, domains, size), variances

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the covariance of the errors of the domains' totals, of shape (size, size)."""
        return self.process.total_covariance(self._weighted(weights, domains, size))

    def offset_totals(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return each domain's weighted total of the offset."""
        if self.offset is None:
            return np.zeros(size)
        return self._weighted(weights, domains, size).totals(self.offset)

    def adjusted_totals(self, weights: Floats, domains: Integers, size: int) -> AdjustedTotals:
        """Return totals whose variances and degrees of freedom allow for the estimated covariance.

        The totals are kriged again with the parameters a standard error away from their estimates.
        """
        nonsample = self._weighted(weights, domains, size)
        moved = self.process.at_sigma_points(self.template)
        (totals, variances), *perturbed = self.process.totals_with_moved(moved, nonsample)
        scale_freedom = np.inf
        if is_profiled(self.template):
            scale_freedom = len(self.response) - self.design.shape[1]
        variances, freedom = adjusted_variances(totals, variances, perturbed, scale_freedom)
        totals = totals + self.offset_totals(weights, domains, size)
        return AdjustedTotals(totals, variances, freedom)

    def simulator(self, neighbors: int) -> Draw:
        """Return a function that simulates all rows given the sample and the fitted covariance."""
        simulate = conditional_simulation.simulator(self.process, self._nonsample, neighbors)
        offset = self.offset
        if offset is None:
            return simulate
        return lambda count, rng: simulate(count, rng) + offset

    def residual_sd(self) -> Floats:
        """Return each row's standard deviation about the trend, which is the root of the sill."""
        covariance = self.process.covariance
        sill = (covariance.partial_sill or 0.0) + (covariance.nugget or 0.0)
        return np.full(len(self.points), np.sqrt(sill))

    def sample_distributions(self) -> UnitDistributions:
        """Return each observation's distribution, as kriged from the others.

        One that the others cannot predict, such as the only one of its factor level, is its own
        fitted value and has no spread.
        """
        errors, variances = np.nan_to_num(self.process.leave_one_out())
        return UnitDistributions(self.response - errors, np.sqrt(variances))

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        """Return each observation's distribution, as kriged from the other units or clusters."""
        errors, variances = self.process.left_out(clusters)
        return UnitDistributions(self.response - errors, np.sqrt(variances))

    def left_out_covariances(self, columns: Floats) -> Floats:
        """Return the covariance of the leave-one-out errors times columns of shape (n, k)."""
        return kriging_covariances(self.process, self.process.left_out(None).variances, columns)

    def standardized_residuals(self) -> Floats:
        """Return the leave-one-out errors over their standard deviations, where they exist."""
        errors, variances = self.process.leave_one_out()
        scores = np.asarray(errors / np.sqrt(variances + 1e-300))  # An exact fit scores 0.
        scores = scores[~np.isnan(scores)]
        return scores if len(scores) else np.zeros(1)

    @property
    def _nonsample(self) -> Nonsample:
        return Nonsample(self.points, self.design, self.counts)

    def _weighted(self, weights: Floats, domains: Integers, size: int) -> WeightedNonsample:
        return WeightedNonsample(self._nonsample, weights, domains, size)

    def _response_distributions(
        self, of_process: UnitDistributions, rows: Integers | slice
    ) -> UnitDistributions:
        """Return the distributions of y at some rows, from those of the process y − offset.

        Without a nugget, a row with an observation's location and covariates has that observation's
        value. It is copied, so that rounding cannot move it across a threshold.
        """
        distributions = of_process
        if self.offset is not None:
            distributions = of_process._replace(mean=of_process.mean + self.offset[rows])
        if self.process.covariance.nugget:
            return distributions

        matches = self._matching_observations[rows]
        is_known = matches >= 0
        known = self.response[matches]
        if self.offset is not None and self.sample_offset is not None:
            known = known + (self.offset[rows] - self.sample_offset[matches])
        return UnitDistributions(
            np.where(is_known, known, distributions.mean),
            np.where(is_known, 0.0, distributions.sd),
        )

    @cached_property
    def _matching_observations(self) -> Integers:
        """For each row, the observation with the same location and covariates, or else −1."""
        sample = self.process.system.sample
        design = self.process.trend.rotate(self.design)
        nearest = NeighborSearch(sample.points).nearest(self.points, 1)[:, 0]
        same_location = np.all(sample.points[nearest] == self.points, axis=1)
        same_covariates = np.all(np.abs(sample.design[nearest] - design) < _SAME_COVARIATES, axis=1)
        return np.where(same_location & same_covariates, self.process.order[nearest], -1)
