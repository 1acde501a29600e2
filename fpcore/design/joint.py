"""Variances that follow from the joint inclusion probabilities π_ij of pairs of units."""

import numpy as np

from fpcore._types import Floats
from fpcore.design.base import Grouping, Members, Variances
from fpcore.design.products import by_domain, cross_products
from fpcore.design.quadratic import Squares
from fpcore.kernels.surveys import group_moments

# Rounding can leave a variance of zero below it, by up to this share of Σ z².
ROUNDING = 1e-12


class JointVariance:
    """The variance estimator of Horvitz and Thompson (1952), or of Yates and Grundy (1953).

    With z = y / π and Δ_ij = 1 − π_i π_j / π_ij, the first is Σ_ij Δ_ij z_i z_j, and the second is
    −½ Σ_ij Δ_ij (z_i − z_j)². Both are quadratic forms in z, and either can be negative.
    """

    def __init__(self, joint_probabilities: Floats, method: str) -> None:
        probabilities = np.diag(joint_probabilities)
        self._method = method
        self._matrix = 1 - np.outer(probabilities, probabilities) / joint_probabilities
        if method == "sen-yates-grundy":
            self._matrix -= np.diag(self._matrix.sum(axis=1))

    def of_totals(self, z: Floats, members: Members, is_mean: bool) -> Variances:
        """Return the quadratic form in each domain's z, or NaN where it is negative."""
        matrix = self._matrix[np.ix_(members.rows, members.rows)]
        matrix *= np.equal.outer(members.domains, members.domains)
        variances = members.sums(z * (matrix @ z))
        is_negative = variances < -ROUNDING * members.sums(z**2)
        return Variances(np.where(is_negative, np.nan, variances), self._method)

    def covariance(self, z: Floats, members: Members, is_mean: bool) -> Floats:
        """Return the bilinear form in each pair of the domains' columns of z."""
        n = len(self._matrix)
        columns = by_domain(z, members.rows, members.domains, n, members.domain_count)
        return np.asarray(columns.T @ (columns.T @ self._matrix).T)


class PoissonVariance:
    """The Horvitz-Thompson variance estimator for units that were drawn independently."""

    name = "poisson"

    def __init__(self, probabilities: Floats) -> None:
        self._corrections = 1 - probabilities

    def of_totals(self, z: Floats, members: Members, is_mean: bool) -> Variances:
        """Return Σ (1 − π) z² over each domain."""
        c = members.take(self._corrections)
        variances = group_moments(members.domains, z, members.domain_count, c, power=2)
        return Variances(variances, self.name)

    def covariance(self, z: Floats, members: Members, is_mean: bool) -> Floats:
        """Return Σ (1 − π) z z' over each domain. Different domains are independent."""
        n = len(self._corrections)
        columns = by_domain(z, members.rows, members.domains, n, members.domain_count)
        return cross_products(columns, self._corrections, columns)

    def as_squares(self) -> list[Squares]:
        """Return the variance of the whole sample's total, which has a square for each row."""
        n = len(self._corrections)
        return [Squares(Grouping(np.arange(n), n, is_by_row=True), self._corrections)]
