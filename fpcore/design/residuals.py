"""The variances of calibrated totals, which are those of the totals of their residuals."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats
from fpcore.design.base import Members, Variance, Variances
from fpcore.design.calibration import CalibrationStep
from fpcore.design.expansion import Expansion
from fpcore.design.products import Covariance, require_room_for_covariance
from fpcore.design.quadratic import Quadratic

_ENTRIES_PER_BATCH = 2**22  # This keeps a batch of residuals, or of coefficients, to 32 MB.
# The expansion pays from so many domains, if their residuals would also have so many entries.
_EXPAND_FROM_DOMAINS = 3
_EXPAND_FROM_ENTRIES = 2**16
_MOST_PREDICTORS = 4000  # The expansion holds their covariance matrix, which is then 128 MB.


@dataclass(frozen=True, eq=False)
class ResidualVariance:
    """A variance method, applied to what a chain of calibrations leaves of the weighted values.

    A domain's residuals are not zero outside it. So they take a pass over the whole sample for each
    domain, except where an `Expansion` of the variance serves.
    """

    variance: Variance
    steps: tuple[CalibrationStep, ...]

    def of_totals(self, z: Floats, members: Members, is_mean: bool) -> Variances:
        """Return the variance of each domain's calibrated total of the weighted values z."""
        if not self._can_expand(z, members):
            return self._from_residuals(z, members)
        assert isinstance(self.variance, Quadratic)
        batch_size = max(_ENTRIES_PER_BATCH // (self._predictor_count * z.shape[1]), 1)
        batches = [self._expansion.variances(*batch) for batch in _batches(z, members, batch_size)]
        variances = np.concatenate([batch.values for batch in batches])
        is_cancelled = np.concatenate([batch.is_cancelled for batch in batches])
        if is_cancelled.any():
            cancelled, is_inside = members.within(is_cancelled)
            variances[is_cancelled] = self._from_residuals(z[is_inside], cancelled).values
        return Variances(variances, self.variance.name)

    def covariance(self, z: Floats, members: Members, is_mean: bool) -> Floats:
        """Return the covariance of those totals, with the domain varying slowest."""
        if not self._can_expand(z, members):
            return self._covariance_of(self._all_residuals(z, members))
        require_room_for_covariance(members.domain_count * z.shape[1], self._predictor_count)
        covariance, is_cancelled = self._expansion.covariance(z, members)
        if is_cancelled.any():
            cancelled, is_inside = members.within(is_cancelled)
            residuals = self._all_residuals(z[is_inside], cancelled)
            columns = np.flatnonzero(np.repeat(is_cancelled, z.shape[1]))
            with_all = self._expansion.covariance_with(z, members, residuals)
            with_all[columns] = self._covariance_of(residuals)
            covariance[:, columns] = with_all
            covariance[columns] = with_all.T
        return covariance

    @cached_property
    def _whole_sample(self) -> Members:
        return Members.whole_sample(len(self.steps[0].before))

    @cached_property
    def _predictor_count(self) -> int:
        return sum(step.regression.x.shape[1] for step in self.steps)

    @cached_property
    def _expansion(self) -> Expansion:
        assert isinstance(self.variance, Quadratic)
        return Expansion(self.variance.as_squares(), self.steps)

    def _can_expand(self, z: Floats, members: Members) -> bool:
        """Return whether the variance has an expansion, and that is the quicker way."""
        entries = len(self.steps[0].before) * members.domain_count * z.shape[1]
        return (
            members.domain_count >= _EXPAND_FROM_DOMAINS
            and entries >= _EXPAND_FROM_ENTRIES
            and 0 < self._predictor_count <= _MOST_PREDICTORS
            and isinstance(self.variance, Quadratic)
        )

    def _from_residuals(self, z: Floats, members: Members) -> Variances:
        """Return the variances from each domain's residuals in the whole sample."""
        batches = [
            self.variance.of_totals(residuals, self._whole_sample, is_mean=False)
            for residuals in self._residual_batches(z, members)
        ]
        values = np.concatenate([batch.values[0] for batch in batches])
        # If any batch needed a fallback, its longer name says so.
        method = max((batch.method for batch in batches), key=len)
        return Variances(values.reshape(-1, z.shape[1]), method)

    def _covariance_of(self, residuals: Floats) -> Floats:
        """Return the covariance of the totals of the columns of residuals."""
        assert isinstance(self.variance, Covariance)
        return self.variance.covariance(residuals, self._whole_sample, is_mean=False)

    def _all_residuals(self, z: Floats, members: Members) -> Floats:
        """Return the residuals, of shape (rows, domains × columns), if memory can hold them."""
        n = len(self.steps[0].before)
        require_room_for_covariance(members.domain_count * z.shape[1], n)
        return np.hstack(list(self._residual_batches(z, members)))

    def _residual_batches(self, z: Floats, members: Members) -> Iterator[Floats]:
        """Yield the residuals of a few domains at a time, each in columns of its own."""
        n = len(self.steps[0].before)
        batch_size = max(_ENTRIES_PER_BATCH // (n * z.shape[1]), 1)
        for values, batch in _batches(z, members, batch_size):
            if batch.domain_count == 1 and len(values) == n and batch.are_in_order:
                residuals = values
            else:
                residuals = np.zeros((n, batch.domain_count, z.shape[1]))
                residuals[batch.rows, batch.domains] = values
                residuals = residuals.reshape(n, -1)
            for step in reversed(self.steps):
                residuals = step.regression.residuals(residuals)
            yield residuals


def _batches(z: Floats, members: Members, size: int) -> Iterator[tuple[Floats, Members]]:
    """Yield the values and the members of so many domains at a time, to limit the memory."""
    if members.domain_count <= size:
        yield z, members
        return
    batch_numbers = np.arange(members.domain_count) // size
    for number in progress(range(batch_numbers[-1] + 1), "Domains"):
        batch, is_inside = members.within(batch_numbers == number)
        yield z[is_inside], batch
