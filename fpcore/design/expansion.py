"""The variances of many domains' calibrated totals, without a pass over the sample for each.

A domain's calibration residuals are e = z − U b. Here z is zero outside the domain, the predictors
U are the same for all domains, and b are the domain's coefficients. If the variance is a quadratic
form V with the covariance C, then V(e) = V(z) − 2 C(z, U) b + b' C(U, U) b. The last matrix is
found once, and the other terms need only the domain's own rows.

Those terms cancel where the calibration explains nearly all of z. Such variances are marked, so
that they can be taken from the residuals themselves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpcore._types import Booleans, Floats
from fpcore.design.base import Members
from fpcore.design.calibration import CalibrationStep
from fpcore.design.products import by_domain, cross_products
from fpcore.design.quadratic import Squares
from fpcore.kernels.surveys import domain_products, group_moments

# A variance below this share of its terms has lost six or more of its sixteen digits.
_CANCELLED_BELOW = 1e-6


class Expanded(NamedTuple):
    """Variances of shape (domains, columns), or the covariance matrix that goes with them."""

    values: Floats
    is_cancelled: Booleans  # whether any of each domain's variances has lost too many digits


class _Parts(NamedTuple):
    """The terms of the expansion, with a row for each domain and column of z."""

    variances: Floats  # V(e)
    is_cancelled: Booleans  # for each domain
    coefficients: Floats  # b, with a column for each predictor
    covariances: Floats  # C(z, U), of the same shape


class Expansion:
    """A variance that is a sum of squares, applied to the residuals of a chain of calibrations."""

    def __init__(self, form: Sequence[Squares], steps: Sequence[CalibrationStep]) -> None:
        self._form = form
        self._regressions = [step.regression for step in steps]
        # For each part of the form, these are its sums of each calibration's predictors.
        self._predictors = [
            [squares.of_matrix(fit.x, fit.after) for fit in self._regressions] for squares in form
        ]
        covariances = [
            np.block([[cross_products(a, squares.factors, b) for b in sums] for a in sums])
            for squares, sums in zip(form, self._predictors, strict=True)
        ]
        self._covariance = np.asarray(sum(covariances))  # C(U, U)
        self._magnitudes = np.sqrt(sum(np.abs(np.diag(part)) for part in covariances))
        # These are each calibration's coefficients for the predictors of the later ones.
        self._overlaps = [
            [fit.coefficients_for(later) for later in self._regressions[k + 1 :]]
            for k, fit in enumerate(self._regressions)
        ]

    def variances(self, z: Floats, members: Members) -> Expanded:
        """Return the variance of the total of each domain's residuals, for weighted values z."""
        parts = self._parts(z, members)
        return Expanded(parts.variances.reshape(-1, z.shape[1]), parts.is_cancelled)

    def covariance(self, z: Floats, members: Members) -> Expanded:
        """Return the covariance of those totals, with the domain varying slowest."""
        parts = self._parts(z, members)
        b = parts.coefficients
        half = (b @ self._covariance / 2 - parts.covariances) @ b.T
        covariance = half + half.T
        for squares in self._form:
            sums, cells = squares.of_domains(z, members)
            count = len(squares.factors)
            columns = by_domain(sums, cells.groups, cells.domains, count, members.domain_count)
            covariance += cross_products(columns, squares.factors, columns)
        return Expanded(covariance, parts.is_cancelled)

    def covariance_with(self, z: Floats, members: Members, others: Floats) -> Floats:
        """Return those totals' covariances with the totals of other values (rows, columns)."""
        with_z = np.zeros((members.domain_count * z.shape[1], others.shape[1]))
        with_predictors = np.zeros((len(self._covariance), others.shape[1]))
        for squares, predictors in zip(self._form, self._predictors, strict=True):
            other_sums = squares.of_matrix(others)
            sums, cells = squares.of_domains(z, members)
            sums = cells.factors[:, None] * sums
            with_z += domain_products(
                cells.groups, cells.domains, members.domain_count, sums, other_sums
            )
            with_predictors += np.vstack(
                [cross_products(part, squares.factors, other_sums) for part in predictors]
            )
        return with_z - self._coefficients(z, members) @ with_predictors

    def _parts(self, z: Floats, members: Members) -> _Parts:
        """Return the variances with the terms that they are made from."""
        count = members.domain_count
        b = self._coefficients(z, members)
        variances = np.zeros(len(b))
        magnitudes = (np.abs(b) @ self._magnitudes) ** 2
        covariances = np.zeros(b.shape)
        for squares, predictors in zip(self._form, self._predictors, strict=True):
            sums, cells = squares.of_domains(z, members)
            own = group_moments(cells.domains, sums, count, cells.factors, power=2).ravel()
            variances += own
            magnitudes += np.abs(own)
            sums = cells.factors[:, None] * sums
            covariances += np.hstack(
                [domain_products(cells.groups, cells.domains, count, sums, u) for u in predictors]
            )
        variances += np.einsum("ij,ij->i", b @ self._covariance - 2 * covariances, b)
        is_accurate = variances >= _CANCELLED_BELOW * magnitudes
        is_cancelled = ~is_accurate.reshape(count, -1).all(axis=1)
        return _Parts(variances, is_cancelled, b, covariances)

    def _coefficients(self, z: Floats, members: Members) -> Floats:
        """Return b. Each calibration's regression takes what the later ones leave of z."""
        later: list[Floats] = []
        for fit, overlaps in zip(self._regressions[::-1], self._overlaps[::-1], strict=True):
            coefficients = fit.domain_coefficients(z, members)
            for overlap, theirs in zip(overlaps, later, strict=True):
                coefficients -= overlap @ theirs
            later.insert(0, coefficients)
        return np.vstack(later).T
