"""The Hermite expansion of a function g of correlated normal variables, and its totals' errors.

Let a unit have η = mean + sd × Z, and write g(η) = Σₖ cₖ Heₖ(Z) / √k!. Two units whose η have the
correlation ρ then have Cov(g, g′) = Σₖ ρᵏ cₖ c′ₖ, for k from 1 (Mehler's formula; Chilès and
Delfiner 2012, section 6.3). The term k = 1 is the covariance of a linear total, which a predictor
already gives. The others matter within a unit and between near units, so a sample of pairs serves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Floats, Integers
from fpcore.predictive.quadrature import Rule

_ORDERS = np.arange(1, 9)  # the terms k that are kept between different units
_ENTRIES_PER_CHUNK = 2**20
_PAIRS = 2**13  # in all domains together
_LEAST_PAIRS = 16  # in one domain
_GOLDEN = (np.sqrt(5) - 1) / 2

# A function that gives the correlation of η between a unit of each left row and another unit of
# the corresponding right row.
Correlations = Callable[[Integers, Integers], Floats]


class Expansion(NamedTuple):
    """The mean, the variance and the first coefficients of g(η), for a unit of each row."""

    mean: Floats
    variance: Floats
    coefficients: Floats  # (terms, rows): c₁, c₂, …

    @classmethod
    def of(
        cls, function: Callable[[Floats], Floats], mean: Floats, sd: Floats, rule: Rule
    ) -> "Expansion":
        """Expand any function by quadrature, in the orthonormal polynomials of the rule's error."""
        projection = _projection(rule)
        result = cls(np.empty(len(mean)), np.empty(len(mean)), np.empty((len(_ORDERS), len(mean))))
        step = _ENTRIES_PER_CHUNK // len(rule.nodes)
        for start in range(0, len(mean), step):
            rows = slice(start, start + step)
            centres = function(mean[rows])  # Moments about these lose no digits.
            deviations = function(mean[rows] + np.outer(rule.nodes, sd[rows])) - centres
            first = rule.weights @ deviations
            result.mean[rows] = centres + first
            result.variance[rows] = np.maximum(rule.weights @ deviations**2 - first**2, 0)
            result.coefficients[:, rows] = projection @ deviations
        return result

    @classmethod
    def of_exponential(cls, mean: Floats, sd: Floats) -> "Expansion":
        """Expand exp(η) for a normal η, in closed form."""
        expected = np.exp(mean + sd**2 / 2)
        coefficients = expected * np.cumprod(np.outer(_ORDERS**-0.5, sd), axis=0, dtype=float)
        return cls(expected, expected**2 * np.expm1(sd**2), coefficients)

    @property
    def remainder(self) -> Floats:
        """The variance of a unit that its linear term leaves out."""
        return np.asarray(np.maximum(self.variance - self.coefficients[0] ** 2, 0))

    def beyond_linear(self, left: Integers, right: Integers, correlations: Floats) -> Floats:
        """Return the covariances of pairs of different units, less their linear terms."""
        total = np.zeros(len(left))
        for coefficients in self.coefficients[:0:-1]:  # Horner's scheme
            total = correlations * (total + coefficients[left] * coefficients[right])
        return correlations * total


def _projection(rule: Rule) -> Floats:
    """Return the matrix (terms, nodes) that takes a function's values to its coefficients."""
    roots = np.sqrt(rule.weights)[:, np.newaxis]
    q, r = np.linalg.qr(
        roots * special.eval_hermitenorm(np.append(0, _ORDERS), rule.nodes[:, None])
    )
    polynomials = (roots * q * np.sign(np.diagonal(r))).T[1:]
    # A rule of a few nodes has only so many polynomials.
    return np.pad(polynomials, ((0, len(_ORDERS) - len(polynomials)), (0, 0)))


class Pairs(NamedTuple):
    """A sample of pairs of different rows. Its weighted sum estimates a sum over ordered pairs."""

    left: Integers
    right: Integers
    weights: Floats

    @classmethod
    def within(
        cls, domains: Integers, sizes: Floats, order: Integers, least: int = _LEAST_PAIRS
    ) -> "Pairs":
        """Sample `least` pairs or more within each domain, in proportion to the rows' sizes.

        A domain's rows are laid around a circle in their `order`, which keeps near rows together.
        The distance along it between a pair is spread evenly over its logarithm, so near pairs are
        found however many rows there are. The choice is systematic, and needs no random numbers.
        """
        rows = order[sizes[order] > 0]
        rows = rows[np.argsort(domains[rows], kind="stable")]
        rows = rows[np.bincount(domains[rows])[domains[rows]] > 1]
        if not len(rows):
            return cls(rows, rows, np.empty(0))
        _, codes, members = np.unique(domains[rows], return_inverse=True, return_counts=True)
        # Circle d runs from d to d + 1.
        shares = sizes[rows] / np.bincount(codes, sizes[rows])[codes]
        ends = np.cumsum(shares)

        count = max(_PAIRS // len(members), least)
        steps = np.arange(count) + 0.5
        spacings = 1 / members[:, np.newaxis]
        spans = np.log1p(0.5 / spacings)
        distances = spacings * np.expm1(spans * steps / count)
        circles = np.arange(len(members))[:, np.newaxis]
        starts = _GOLDEN * (steps + count * circles)
        last = np.cumsum(members)[:, np.newaxis] - 1

        def row_at(positions: Floats) -> Integers:
            found = np.searchsorted(ends, circles + positions % 1)
            return np.asarray(np.clip(found, last + 1 - members[:, np.newaxis], last)).ravel()

        left = row_at(starts)
        right = row_at(starts + distances)
        # Each pair stands for its mirror image too.
        areas = (2 * spans * (distances + spacings) / count).ravel()
        is_pair = left != right
        keys, positions = np.unique((left * len(rows) + right)[is_pair], return_inverse=True)
        left, right = np.divmod(keys, len(rows))
        weights = np.bincount(positions, areas[is_pair]) / (shares[left] * shares[right])
        return cls(rows[left], rows[right], weights)


class Remainders(NamedTuple):
    """What the terms beyond the linear one add to the errors of weighted totals of g(η).

    The total is Σ counts × weights × g(η) over the rows. Its linear part is a total of η with the
    weights c₁ / sd, whose error is left to the predictor of η.
    """

    expansion: Expansion
    counts: Floats
    order: Integers  # of the rows, such that near ones are together
    correlations: Correlations

    def variances(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return each domain's remainder: within units, within rows, and between rows."""
        masses = self.counts * weights
        variances = np.bincount(domains, masses * weights * self.expansion.remainder, size)

        shared = np.flatnonzero(self.counts > 1)
        like_pairs = (masses * (masses - weights))[shared] * self._covariances(shared, shared)
        pairs = Pairs.within(domains, self._sizes(masses), self.order)
        between = np.bincount(domains[pairs.left], self._terms(pairs, masses), size)
        variances = variances + np.bincount(domains[shared], like_pairs, size) + between
        return np.maximum(variances, 0)

    def covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the remainders' covariance matrix (size, size), whose diagonal is `variances`."""
        masses = self.counts * weights
        sd = np.sqrt(self.variances(weights, domains, size))
        pairs = Pairs.within(np.zeros_like(domains), self._sizes(masses), self.order)
        cells = domains[pairs.left] * size + domains[pairs.right]
        matrix = np.bincount(cells, self._terms(pairs, masses), size**2).reshape(size, size)
        scales = np.where(sd > 0, sd, np.inf)
        correlation = np.clip((matrix + matrix.T) / 2 / np.outer(scales, scales), -1, 1)
        np.fill_diagonal(correlation, 1)

        # Sampling error must not give any contrast a negative variance.
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.maximum(values, 0))
        root *= (sd / np.linalg.norm(root, axis=1))[:, np.newaxis]
        return np.asarray(root @ root.T)

    def _sizes(self, masses: Floats) -> Floats:
        """Return how much each row's terms beyond the linear one can add to a total."""
        return np.asarray(np.abs(masses) * np.sqrt(self.expansion.remainder))

    def _terms(self, pairs: Pairs, masses: Floats) -> Floats:
        """Return each sampled pair's weighted part of the variance."""
        products = pairs.weights * masses[pairs.left] * masses[pairs.right]
        return products * self._covariances(pairs.left, pairs.right)

    def _covariances(self, left: Integers, right: Integers) -> Floats:
        return self.expansion.beyond_linear(left, right, self.correlations(left, right))
