"""Generalised least squares and prediction, under a covariance σ²V in which V is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.joint import require_joint_memory
from fpcore.predictive.predictor import Draw
from fpcore.solvers.linear.trend import Trend


@dataclass(frozen=True, eq=False)
class LinearFit:
    """The estimates of β and σ² from n observations and p coefficients."""

    coefficients: Floats  # β̂, of shape (p,)
    root: Floats  # a matrix L of shape (p, p), such that Var(β̂) = σ² L L'
    scale: float  # σ²
    design: Floats  # the whitened design, of shape (n, p)
    residuals: Floats  # the whitened residuals, of shape (n,)
    freedom: int | None  # the degrees of freedom of σ², or None if it is known


def least_squares(
    design: Floats, response: Floats, names: list[str], scale: float | None
) -> LinearFit:
    """Fit a whitened response to a whitened design.

    If the `scale` σ² is None, it is estimated by the residual mean square.
    """
    trend = Trend.of(design, response, names)
    n, p = design.shape
    residuals = np.zeros(n) if trend.exact else response - trend.mean(design)
    degrees_of_freedom = None
    if scale is None:
        if n == p:
            raise InputError(
                f"{n} observations for {p} coefficients leave none for the scale. Fix it."
            )
        degrees_of_freedom = n - p
        scale = float(residuals @ residuals) / degrees_of_freedom
    return LinearFit(
        coefficients=trend.coefficients,
        root=trend.basis,
        scale=scale,
        design=design,
        residuals=residuals,
        freedom=degrees_of_freedom,
    )


def cholesky_factor(matrix: Floats) -> Floats:
    """Return the lower Cholesky factor of a covariance matrix that the user supplied."""
    try:
        return linalg.cholesky(matrix, lower=True)
    except linalg.LinAlgError:
        raise InputError("The covariance matrix given is not positive definite.") from None


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """The best linear unbiased predictor of unobserved rows. It is a `Predictor`.

    Given the sample, y = mean + D (β − β̂) + e, where e has the covariance σ²S. With r for the
    unobserved rows and s for the sample, D = X_r − V_rs V_ss⁻¹ X_s and S = V_rr − V_rs V_ss⁻¹ V_sr.
    """

    fit: LinearFit
    mean: Floats  # the predictions, of shape (rows,)
    adjusted_design: Floats  # D, of shape (rows, p)
    conditional_covariance: Floats  # S, of shape (rows, rows), or (rows,) if it is diagonal
    counts: Floats  # the number of units that each row stands for
    sample: UnitDistributions  # the fitted distributions of the observed units
    left_out: Callable[[Integers | None], UnitDistributions]  # theirs given the other clusters

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """Return each domain's total b'mean, and its mean squared error σ² (|b'DL|² + b'Sb)."""
        b = self.counts * weights
        total_loadings = self._total_loadings(b, domains, size)
        if self._is_independent:
            noise = b * weights * self.conditional_covariance
        else:
            is_same_domain = np.equal.outer(domains, domains)
            noise = b * ((self.conditional_covariance * is_same_domain) @ b)
        variances = np.square(total_loadings).sum(axis=0) + np.bincount(domains, noise, size)
        totals = np.bincount(domains, b * self.mean, size).astype(float)
        return totals, self.fit.scale * variances

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the covariance σ² B'(DLL'D' + S)B of the errors of the domains' totals B'y."""
        require_joint_memory(size)
        b = self.counts * weights
        total_loadings = self._total_loadings(b, domains, size)
        noise: Floats
        if self._is_independent:
            noise = np.diag(np.bincount(domains, b * weights * self.conditional_covariance, size))
        else:
            by_domain = sparse.csr_array((b, (domains, np.arange(len(b)))), shape=(size, len(b)))
            noise = np.asarray(by_domain @ (by_domain @ self.conditional_covariance).T)
        return np.asarray(self.fit.scale * (total_loadings.T @ total_loadings + noise))

    def _total_loadings(self, b: Floats, domains: Integers, size: int) -> Floats:
        """Return how the domains' totals move with β's standardised error, of shape (p, size)."""
        loadings = self.adjusted_design @ self.fit.root
        sums = [np.bincount(domains, b * column, size) for column in loadings.T]
        return np.array(sums, dtype=np.float64).reshape(len(sums), size)

    def simulator(self, neighbors: int) -> Draw:
        """Return a function that simulates the mean of each row's units, with σ² held fixed."""
        p = self.adjusted_design.shape[1]
        loadings = self.adjusted_design @ self.fit.root
        if self._is_independent:
            noise_root = np.sqrt(self.conditional_covariance / np.maximum(self.counts, 1))
        else:
            noise_root = _square_root(self.conditional_covariance)

        def draw(count: int, rng: np.random.Generator) -> Floats:
            normals = rng.standard_normal((count, p + len(self.mean)))
            for_trend, for_noise = np.split(normals, [p], axis=1)
            noise = for_noise * noise_root if self._is_independent else for_noise @ noise_root
            errors = for_trend @ loadings.T + noise
            return np.asarray(self.mean + np.sqrt(self.fit.scale) * errors)

        return draw

    def distributions(self) -> UnitDistributions:
        """Return each row's normal predictive distribution, which includes the error of β̂."""
        trend_sd = np.sqrt(self.fit.scale) * np.linalg.norm(
            self.adjusted_design @ self.fit.root, axis=1
        )
        return UnitDistributions(self.mean, np.hypot(self.residual_sd(), trend_sd))

    def residual_sd(self) -> Floats:
        """Return each row's standard deviation given the sample, as if β were known."""
        variances = (
            self.conditional_covariance
            if self._is_independent
            else np.diagonal(self.conditional_covariance)
        )
        return np.asarray(np.sqrt(self.fit.scale * np.maximum(variances, 0)))

    def sample_distributions(self) -> UnitDistributions:
        """Return the fitted distributions of the observed units."""
        return self.sample

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        """Return each observed unit's distribution, given the other units or clusters."""
        return self.left_out(clusters)

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        """Draw σ², β and any correlated noise, and yield the distributions of `rows` given them."""
        loadings = (self.adjusted_design[rows] @ self.fit.root).T
        if self._is_independent:
            own_sd = np.sqrt(self.conditional_covariance[rows])
        else:
            # Correlated noise is drawn together with β, so the rows keep no noise of their own.
            noise_root = _square_root(self.conditional_covariance[np.ix_(rows, rows)])
            loadings = np.concatenate([loadings, noise_root])
            own_sd = np.zeros(len(rows))

        degrees_of_freedom = self.fit.freedom
        for count in batches:
            if degrees_of_freedom:
                variance_ratios = degrees_of_freedom / rng.chisquare(degrees_of_freedom, count)
            else:
                variance_ratios = np.ones(count)
            sigma = np.sqrt(self.fit.scale * variance_ratios)[:, np.newaxis]
            shifts = rng.standard_normal((count, len(loadings))) @ loadings
            yield UnitDistributions(self.mean[rows] + sigma * shifts, sigma * own_sd)

    @property
    def _is_independent(self) -> bool:
        return self.conditional_covariance.ndim == 1


def _square_root(matrix: Floats) -> Floats:
    """Return R such that R'R is the given covariance matrix, which may be singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return np.asarray((eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T)
