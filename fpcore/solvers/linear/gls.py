"""Generalised least squares under a diagonal or a supplied covariance, known up to a factor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.predictor import Draw
from fpcore.solvers.linear.trend import Trend


@dataclass(frozen=True, eq=False)
class LinearFit:
    coefficients: Floats
    root: Floats  # of the coefficients' covariance, over the scale
    scale: float
    design: Floats  # whitened, as are the residuals
    residuals: Floats
    freedom: int | None  # of the scale, unless it is known


def least_squares(
    design: Floats, response: Floats, names: list[str], scale: float | None
) -> LinearFit:
    """From whitened arrays. Without a scale, it is the residual mean square."""
    trend, (n, p) = Trend.of(design, response, names), design.shape
    residuals = np.zeros(n) if trend.exact else response - trend.mean(design)
    if scale is None and n == p:
        raise InputError(f"{n} observations for {p} coefficients leave none for the scale. Fix it.")
    freedom = n - p if scale is None else None
    scale = float(residuals @ residuals) / (n - p) if scale is None else scale
    return LinearFit(trend.coefficients, trend.basis, scale, design, residuals, freedom)


def whitener(matrix: Floats) -> Floats:
    try:
        return linalg.cholesky(matrix, lower=True)
    except linalg.LinAlgError:
        raise InputError("The covariance matrix given is not positive definite.") from None


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """Unobserved rows given the sample: y = mean + gaps (θ − θ̂) + noise.

    The noise has covariance scale × `spread`, which is a vector if it is diagonal.
    """

    fit: LinearFit
    mean: Floats
    gaps: Floats
    spread: Floats
    counts: Floats
    sample: UnitDistributions

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        b = self.counts * weights
        gaps = np.array([np.bincount(domains, b * g, size) for g in (self.gaps @ self.fit.root).T])
        if self.spread.ndim == 1:
            noise = b * weights * self.spread
        else:
            noise = b * ((self.spread * np.equal.outer(domains, domains)) @ b)
        variances = np.square(gaps).sum(axis=0) + np.bincount(domains, noise, size)
        return np.bincount(domains, b * self.mean, size).astype(float), self.fit.scale * variances

    def simulator(self, neighbors: int) -> Draw:
        p, gaps = self.gaps.shape[1], self.gaps @ self.fit.root
        if self.spread.ndim == 1:
            roots = np.sqrt(self.spread / np.maximum(self.counts, 1))
        else:
            roots = _root(self.spread)

        def draw(count: int, rng: np.random.Generator) -> Floats:
            trend, noise = np.split(rng.standard_normal((count, p + len(self.mean))), [p], axis=1)
            noise = noise * roots if roots.ndim == 1 else noise @ roots
            return np.asarray(self.mean + np.sqrt(self.fit.scale) * (trend @ gaps.T + noise))

        return draw

    def distributions(self) -> UnitDistributions:
        through_trend = np.sqrt(self.fit.scale) * np.linalg.norm(self.gaps @ self.fit.root, axis=1)
        return UnitDistributions(self.mean, np.hypot(self.residual_sd(), through_trend))

    def residual_sd(self) -> Floats:
        variances = self.spread if self.spread.ndim == 1 else np.diagonal(self.spread)
        return np.asarray(np.sqrt(self.fit.scale * np.maximum(variances, 0)))

    def sample_distributions(self) -> UnitDistributions:
        return self.sample

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        loadings, freedom = (self.gaps[rows] @ self.fit.root).T, self.fit.freedom
        if self.spread.ndim == 1:
            own = np.sqrt(self.spread[rows])
        else:
            shared = _root(self.spread[np.ix_(rows, rows)])
            loadings, own = np.concatenate([loadings, shared]), np.zeros(len(rows))
        for count in batches:
            factors = freedom / rng.chisquare(freedom, count) if freedom else np.ones(count)
            roots = np.sqrt(self.fit.scale * factors)[:, np.newaxis]
            shifts = rng.standard_normal((count, len(loadings))) @ loadings
            yield UnitDistributions(self.mean[rows] + roots * shifts, roots * own)


def _root(matrix: Floats) -> Floats:
    """R with R'R = matrix, which may be singular."""
    values, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * np.sqrt(np.maximum(values, 0))).T)
