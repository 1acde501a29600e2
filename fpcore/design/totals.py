"""Totals and ratios of arrays by domain, with their variances under the design.

This is the array-level way into a design. It needs no column of a table, so it serves any values
that can be computed for each row, such as a model's residuals.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpcore._progress import progress
from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import Members, Variance, Variances, cross_classify
from fpcore.design.calibration import Calibration
from fpcore.design.products import Covariance, require_room_for_covariance
from fpcore.design.replicates import Replicates
from fpcore.design.structure import Structure

_ENTRIES_PER_BATCH = 2**22  # This keeps a batch of calibration residuals to 32 MB.


class DomainEstimates(NamedTuple):
    """Estimates and their variances, both of shape (domains, columns)."""

    values: Floats
    variances: Floats  # NaN where the method gives a negative variance
    method: str  # the name of the variance method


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
    calibrations: tuple[Calibration, ...] = ()

    @property
    def weights(self) -> Floats:
        """Each row's weight, after any calibration."""
        return self._successive_weights[-1]

    @property
    def is_calibrated_to_size(self) -> bool:
        """Whether a calibration scales the weights to the size of the population."""
        return any(calibration.sets_size for calibration in self.calibrations)

    @cached_property
    def is_fitted_exactly(self) -> Booleans:
        """Whether a calibration leaves a row no residual, though it stands for other units too."""
        is_fitted = np.zeros(len(self.weights), dtype=bool)
        for calibration, before in zip(self.calibrations, self._successive_weights, strict=False):
            is_fitted |= calibration.fits_exactly(before, self.random_units)
        return is_fitted & ~np.isclose(self.weights, 1)

    def calibrated(self, calibration: Calibration) -> "DomainTotals":
        """Return the estimator whose weights are these after one more calibration."""
        return replace(self, calibrations=(*self.calibrations, calibration))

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
        estimates = _point_estimates(self.weights, y, x, members)
        if isinstance(self.variance, Replicates):
            replicated = self._replicated(self.variance, y, x, members)
            variances = self.variance.variances(estimates, replicated)
            return DomainEstimates(estimates, variances, self.variance.method)

        z = self._linearized(estimates, y, x, members)
        if self.calibrations:
            variances, method = self._calibrated_variances(self.variance, z, members)
        else:
            variances, method = self.variance.of_totals(z, members, _is_mean(x))
        return DomainEstimates(estimates, variances, method)

    def covariance(self, y: Floats, members: Members, x: Floats | None = None) -> Floats:
        """Estimate the covariance of the `totals` of y, or with x that of the `ratios`.

        The matrix has a row and a column for each domain and column of y, in the order of the
        flattened estimates. Its diagonal is their variances, but that a negative one stays
        negative, and the local method replaces none that is negative or zero. It gives no warning.
        """
        has_residuals = bool(self.calibrations) and not isinstance(self.variance, Replicates)
        dense_rows = len(self.weights) if has_residuals else 0
        require_room_for_covariance(members.domain_count * y.shape[1], dense_rows)
        estimates = _point_estimates(self.weights, y, x, members)
        if isinstance(self.variance, Replicates):
            replicated = self._replicated(self.variance, y, x, members)
            return self.variance.covariance(estimates, replicated)

        assert isinstance(self.variance, Covariance)
        z = self._linearized(estimates, y, x, members)
        if not self.calibrations:
            return self.variance.covariance(z, members, _is_mean(x))
        residuals = np.hstack(list(self._residual_batches(z, members)))
        whole_sample = Members.whole_sample(len(residuals))
        return self.variance.covariance(residuals, whole_sample, is_mean=False)

    def degrees_of_freedom(self, members: Members) -> Integers:
        """Return each domain's degrees of freedom: its first-stage units less its strata.

        Replicates may allow fewer. There is always at least one.
        """
        stage = self.structure.stages[0]
        count = members.domain_count
        _, units, unit_domains = cross_classify(stage.units[members.rows], members.domains, count)
        _, _, stratum_domains = cross_classify(stage.groups[units], unit_domains, count)
        degrees = np.bincount(unit_domains, minlength=count)
        degrees -= np.bincount(stratum_domains, minlength=count)
        if isinstance(self.variance, Replicates):
            degrees = np.minimum(degrees, self.variance.degrees_of_freedom(members))
        return np.maximum(degrees, 1)

    @cached_property
    def _successive_weights(self) -> list[Floats]:
        """The design weights, and then the weights after each calibration."""
        return self._calibrate(self.structure.weights)

    def _calibrate(self, weights: Floats) -> list[Floats]:
        """Return the given weights, and then what each calibration in turn makes of them."""
        successive = [weights]
        for calibration in self.calibrations:
            successive.append(calibration.adjust(successive[-1]))
        return successive

    def _replicated(
        self, replicates: Replicates, y: Floats, x: Floats | None, members: Members
    ) -> Iterator[Floats]:
        """Yield each replicate's estimates.

        Each replicate is calibrated afresh, so that its error is the calibrated estimate's.
        """
        for weights in progress(replicates.weights, "Replicates", len(replicates.scales)):
            yield _point_estimates(self._calibrate(weights)[-1], y, x, members)

    def _linearized(
        self, estimates: Floats, y: Floats, x: Floats | None, members: Members
    ) -> Floats:
        """Return the weighted values z whose sums have the errors of the estimates."""
        w = self.weights[members.rows, None]
        if x is None:
            return w * y
        # To first order, the error of a ratio R is that of the total of (y − R x) / Σ w x.
        residuals = y - estimates[members.domains] * x
        return _divide(w * residuals, members.sums(w * x)[members.domains], otherwise=0.0)

    def _calibrated_variances(self, variance: Variance, z: Floats, members: Members) -> Variances:
        """Return the variances of calibrated totals, which are those of the residuals' totals."""
        whole_sample = Members.whole_sample(len(self.weights))
        batches = [
            variance.of_totals(residuals, whole_sample, is_mean=False)
            for residuals in self._residual_batches(z, members)
        ]
        values = np.concatenate([batch.values[0] for batch in batches])
        # If any batch needed a fallback, its longer name says so.
        method = max((batch.method for batch in batches), key=len)
        return Variances(values.reshape(-1, z.shape[1]), method)

    def _residual_batches(self, z: Floats, members: Members) -> Iterator[Floats]:
        """Yield the calibration residuals of a few domains at a time, to limit the memory.

        A domain's residuals are not zero outside it, so each domain gets columns of its own that
        span the whole sample.
        """
        n = len(self.weights)
        column_count = z.shape[1]
        batch_size = max(_ENTRIES_PER_BATCH // (n * column_count), 1)
        for first in progress(range(0, members.domain_count, batch_size), "Domains"):
            in_batch = (members.domains >= first) & (members.domains < first + batch_size)
            by_domain = np.zeros((n, min(batch_size, members.domain_count - first), column_count))
            by_domain[members.rows[in_batch], members.domains[in_batch] - first] = z[in_batch]
            yield self._calibration_residuals(by_domain.reshape(n, -1))

    def _calibration_residuals(self, z: Floats) -> Floats:
        """Return what the calibrations, from last to first, leave of the weighted values z."""
        weights = self._successive_weights
        for k in reversed(range(len(self.calibrations))):
            z = self.calibrations[k].residuals(z, before=weights[k], after=weights[k + 1])
        return z


def _point_estimates(weights: Floats, y: Floats, x: Floats | None, members: Members) -> Floats:
    """Return Σ w y for each domain and column, divided by Σ w x if there is an x."""
    w = weights[members.rows, None]
    totals = members.sums(w * y)
    if x is None:
        return totals
    return _divide(totals, members.sums(w * x), otherwise=np.nan)


def _is_mean(x: Floats | None) -> bool:
    """Return whether a ratio to the total of x is a mean."""
    return x is not None and bool(np.all(x == 1))


def _divide(numerators: Floats, denominators: Floats, otherwise: float) -> Floats:
    """Return the quotients, and `otherwise` where the denominator is zero."""
    quotients = np.full(numerators.shape, otherwise)
    np.divide(numerators, denominators, out=quotients, where=denominators != 0)
    return quotients
