"""Totals and ratios of arrays by domain, with their variances under the design.

This is the array-level way into a design. It needs no column of a table, so it serves any values
that can be computed for each row, such as a model's residuals.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple, cast

import numpy as np

from fpcore._progress import progress
from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import Members, Variance
from fpcore.design.calibration import Calibration, CalibrationStep
from fpcore.design.products import Covariance, require_room_for_covariance
from fpcore.design.replicates import Replicates
from fpcore.design.residuals import ResidualVariance
from fpcore.design.structure import Structure
from fpcore.kernels.surveys import RatioTerms

# This keeps a batch of replicates' sums to 64 MB, and likewise any weights that are made for it.
_ENTRIES_PER_BATCH = 2**23


class DomainEstimates(NamedTuple):
    """Estimates and their variances, both of shape (domains, columns)."""

    values: Floats
    variances: Floats  # NaN where the method gives a negative variance
    method: str  # the name of the variance method


class _Question(NamedTuple):
    """The totals of some values in some domains, or their ratios to the totals of others."""

    members: Members
    terms: RatioTerms
    is_ratio: bool
    is_mean: bool

    @classmethod
    def of(cls, y: Floats, x: Floats | None, members: Members) -> "_Question":
        """Return the question of the totals of y, or with x that of their ratios."""
        is_mean = x is not None and (x is members.ones or bool((x == 1).all()))
        rows = None if members.are_in_order else members.rows
        y = np.ascontiguousarray(y, dtype=float)
        denominators = None if x is None or is_mean else x[:, 0]
        terms = RatioTerms(rows, members.domains, members.domain_count, y, denominators)
        return cls(members, terms, x is not None, is_mean)

    def estimates(self, sums: Floats) -> Floats:
        """Return the estimates that follow from `RatioTerms.sums`. A ratio to zero is NaN."""
        totals = sums[..., :-1]
        if not self.is_ratio:
            return totals.copy()
        denominators = sums[..., -1:]
        return np.asarray(totals / np.where(denominators == 0, np.nan, denominators))


@dataclass(frozen=True, eq=False)
class DomainTotals:
    """The estimator of totals under a design: its weights, calibrations and variance method.

    `totals` and `ratios` return what the variance formula gives. They do not judge whether a domain
    has enough units for it, as `DomainEstimator` does.
    """

    structure: Structure
    variance: Variance | Replicates
    # Each row's largest sampling unit that the variance method takes as drawn at random. A row that
    # has none is marked `CERTAIN` or `LONELY`.
    random_units: Integers
    steps: tuple[CalibrationStep, ...] = ()

    @property
    def calibrations(self) -> tuple[Calibration, ...]:
        """The calibrations, in the order in which they were made."""
        return tuple(step.calibration for step in self.steps)

    @property
    def weights(self) -> Floats:
        """Each row's weight, after any calibration."""
        return self.steps[-1].after if self.steps else self.structure.weights

    @property
    def is_calibrated_to_size(self) -> bool:
        """Whether a calibration scales the weights to the size of the population."""
        return any(calibration.sets_size for calibration in self.calibrations)

    @cached_property
    def is_fitted_exactly(self) -> Booleans:
        """Whether a calibration leaves a row no residual, though it stands for other units too."""
        is_fitted = np.zeros(len(self.weights), dtype=bool)
        for step in self.steps:
            is_fitted |= step.calibration.fits_exactly(step.before, self.random_units)
        is_fitted[is_fitted] = ~np.isclose(self.weights[is_fitted], 1)
        return is_fitted

    def calibrated(self, calibration: Calibration) -> "DomainTotals":
        """Return the estimator whose weights are these after one more calibration."""
        step = CalibrationStep(calibration, self.weights, calibration.adjust(self.weights))
        return replace(self, steps=(*self.steps, step))

    def totals(self, y: Floats, members: Members) -> DomainEstimates:
        """Estimate the total Σ w y of each column of y in each domain, with its variance.

        Parameters
        ----------
        y : ndarray of shape (members, columns)
            Any finite values, not yet weighted, with a row for each of `members.rows`.
        members : Members
            The domain of each row. `Members.whole_sample(n)` makes one domain of all the rows.
            The values count as zero outside their domain, so the variance allows for the
            randomness of the domain's sample size.

        Returns
        -------
        DomainEstimates
            The totals and their variances, of shape (domains, columns).
        """
        return self.totals_or_ratios(y, None, members)

    def ratios(self, y: Floats, x: Floats, members: Members) -> DomainEstimates:
        """Estimate Σ w y / Σ w x for each column of y in each domain, with its variance.

        y has the shape (members, columns), and x (members, 1). A ratio to zero is NaN.
        """
        return self.totals_or_ratios(y, x, members)

    def totals_or_ratios(self, y: Floats, x: Floats | None, members: Members) -> DomainEstimates:
        """Return the `ratios` of y to x, or without x the `totals` of y."""
        question = _Question.of(y, x, members)
        sums = question.terms.sums([self.weights])[0]
        estimates = question.estimates(sums)
        if isinstance(self.variance, Replicates):
            variances = self.variance.variances(
                estimates, self._replicated(self.variance, question)
            )
            return DomainEstimates(estimates, variances, self.variance.method)

        z = self._linearized(question, sums)
        variances, method = self._of_weighted_values.of_totals(z, members, question.is_mean)
        return DomainEstimates(estimates, variances, method)

    def covariance(self, y: Floats, members: Members, x: Floats | None = None) -> Floats:
        """Estimate the covariance of the `totals` of y, or with x that of the `ratios`.

        The matrix has a row and a column for each domain and column of y, in the order of the
        flattened estimates. Its diagonal is their variances, but that a negative one stays
        negative, and the local method replaces none that is negative or zero. It gives no warning.
        """
        require_room_for_covariance(members.domain_count * y.shape[1])
        question = _Question.of(y, x, members)
        sums = question.terms.sums([self.weights])[0]
        if isinstance(self.variance, Replicates):
            replicated = self._replicated(self.variance, question)
            return self.variance.covariance(question.estimates(sums), replicated)

        variance = cast(Covariance, self._of_weighted_values)
        return variance.covariance(self._linearized(question, sums), members, question.is_mean)

    def degrees_of_freedom(self, members: Members) -> Integers:
        """Return each domain's degrees of freedom: its first-stage units less its strata.

        Replicates may allow fewer. There is always at least one.
        """
        parts = self.structure.stages[0].divided(members)
        degrees = np.bincount(parts.cells.domains, minlength=members.domain_count)
        degrees -= np.bincount(parts.domains, minlength=members.domain_count)
        if isinstance(self.variance, Replicates):
            degrees = np.minimum(degrees, self.variance.degrees_of_freedom(members))
        return np.maximum(degrees, 1)

    @cached_property
    def _of_weighted_values(self) -> Variance:
        """The variance method, with allowance for any calibration."""
        assert not isinstance(self.variance, Replicates)
        return ResidualVariance(self.variance, self.steps) if self.steps else self.variance

    def _calibrate(self, weights: Floats) -> Floats:
        """Return what the calibrations in turn make of some weights."""
        for step in self.steps:
            weights = step.calibration.adjust(weights)
        return weights

    def _replicated(self, replicates: Replicates, question: _Question) -> Iterator[Floats]:
        """Yield the estimates (replicates, domains, columns) of a batch of replicates at a time.

        Each replicate is calibrated afresh, so that its error is the calibrated estimate's.
        """
        terms = question.terms
        entries = terms.domain_count * (terms.y.shape[1] + 1)
        if self.steps or not isinstance(replicates.weights, list):
            entries += len(self.weights)
        batch_size = max(_ENTRIES_PER_BATCH // entries, 1)
        every = progress(replicates.weights, "Replicates", len(replicates.scales))
        calibrated = map(self._calibrate, every)
        while batch := list(islice(calibrated, batch_size)):
            yield question.estimates(terms.sums(batch))

    def _linearized(self, question: _Question, sums: Floats) -> Floats:
        """Return the weighted values z whose sums have the errors of the estimates."""
        terms = question.terms
        if question.is_ratio:
            # To first order, the error of a ratio R is that of the total of (y − R x) / Σ w x.
            return terms.linearized(self.weights, sums)
        return np.asarray(question.members.take(self.weights)[:, None] * terms.y)
