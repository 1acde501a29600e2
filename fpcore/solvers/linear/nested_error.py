"""The nested error regression y = Xβ + v + e (Battese, Harter and Fuller 1988), in arrays.

With weights, β and v are those of You and Rao (2002). Equal weights give the BLUP. Responses come
in columns, so that a bootstrap fits many at once. The sample has n units, p coefficients and m
areas. An area's shrinkage is γ = σ_v² / (σ_v² + σ_e² δ²), where δ² is the sum of its squared
normalised weights.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq, elementwise

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.runtime.machine import require_memory
from fpcore.solvers.latent.effects import Sparse, indicators
from fpcore.solvers.linear.complement import Complement

# The search for σ_v² / σ_e² starts from these values, divided by the mean sample size of an area.
_RATIO_GRID = np.append(0, np.geomspace(1e-2, 1e10, 13))


class Fits(NamedTuple):
    """Fits of the nested error model, with a row for each response."""

    area_variance: Floats  # σ_v²
    unit_variance: Floats  # σ_e²
    coefficients: Floats  # (responses, p)
    effects: Floats  # (responses, m)
    shrinkage: Floats  # (responses, m): γ
    deviance: Floats  # −2 log-likelihood


class _ResponseSums(NamedTuple):
    """What the estimating equations need from the responses."""

    area_means: Floats  # (responses, m)
    within_products: Floats  # (responses, p): y times the design, within areas


class _AreaSums(NamedTuple):
    """The weighted sums of the design within and between areas."""

    averaging: Sparse  # (m, n): takes the units' values to the areas' weighted means
    sizes: Floats  # (m,): the sums of the weights
    x_means: Floats  # (m, p)
    centred: Floats  # (n, p): the design less its area means, times the weights
    within: Floats  # (p, p): the cross-products within areas
    outer_products: Floats  # (m, p²): those of each area's means, flattened

    @classmethod
    def of(cls, design: Floats, areas: Integers, weights: Floats) -> "_AreaSums":
        sizes = np.bincount(areas, weights).astype(float)
        averaging = (indicators(areas, len(sizes)).T * (weights / sizes[areas])).tocsr()
        x_means = averaging @ design
        deviations = design - x_means[areas]
        centred = deviations * weights[:, np.newaxis]
        outer_products = x_means[:, :, np.newaxis] * x_means[:, np.newaxis]
        return cls(
            averaging=averaging,
            sizes=sizes,
            x_means=x_means,
            centred=centred,
            within=centred.T @ deviations,
            outer_products=outer_products.reshape(len(sizes), -1),
        )

    def of_responses(self, responses: Floats) -> _ResponseSums:
        """Return the same sums for responses of shape (n, responses)."""
        return _ResponseSums((self.averaging @ responses).T, responses.T @ self.centred)

    def gram(self, mean_weights: Floats) -> Floats:
        """Return β's equations (k, p, p), when the areas' means have the weights (k, m)."""
        between = mean_weights @ self.outer_products
        return np.asarray(self.within + between.reshape(len(mean_weights), *self.within.shape))

    def solve(self, mean_weights: Floats, y: _ResponseSums) -> tuple[Floats, Floats]:
        """Return β (k, p) and its equations' inverse, when the areas' means have these weights."""
        inverse = np.linalg.inv(self.gram(mean_weights))
        right_side = y.within_products + (mean_weights * y.area_means) @ self.x_means
        return np.einsum("bij,bj->bi", inverse, right_side), inverse


class _Profile(NamedTuple):
    """The likelihood at given ratios σ_v² / σ_e², with β and σ_e² at their estimates."""

    deviance: Floats
    slope: Floats  # of the deviance in the ratio
    unit_variance: Floats


class NestedDesign:
    """A sample's design, areas and weights, to which any number of responses can be fitted.

    The variances are estimated without the weights, by REML if `restricted` and otherwise by ML.
    """

    def __init__(
        self, design: Floats, areas: Integers, weights: Floats | None, restricted: bool
    ) -> None:
        n, p = design.shape
        m = int(areas.max()) + 1
        require_memory(
            16 * m * p**2 + 64 * n * p,
            f"A nested error model with {p:,} coefficients and {m:,} areas",
            "Simplify the formula.",
        )
        self.design = design
        self.areas = areas
        self._restricted = restricted
        self._plain = _AreaSums.of(design, areas, np.ones(len(areas)))
        self._weights = np.ones(len(areas)) if weights is None else weights / weights.mean()
        self._weighted = (
            self._plain if weights is None else _AreaSums.of(design, areas, self._weights)
        )
        self._delta_squared = np.bincount(areas, self._weights**2) / self._weighted.sizes**2
        # The other columns of the design are constant within areas, and use up areas.
        varying = np.linalg.matrix_rank(self._plain.within, 1e-10) if p else 0
        if m <= p - varying or n <= m + varying:
            raise InputError(
                f"{n:,} observations in {m:,} areas, with {p} coefficients, cannot tell the areas' "
                "variance from the units'. Observe more of both, or simplify the formula."
            )
        self._between_degrees_of_freedom = m - (p - varying)

    def fit(self, responses: Floats) -> Fits:
        """Fit each column of `responses`, of shape (n, responses)."""
        y = self._plain.of_responses(responses)
        within_squares = np.square(responses - y.area_means.T[self.areas]).sum(axis=0)
        ratio = self._best_ratios(y, within_squares)
        deviance, _, unit_variance = self._profile(ratio, y, within_squares)

        weighted = self._weighted
        if weighted is not self._plain:
            y = weighted.of_responses(responses)
        gamma = ratio[:, np.newaxis] / np.add.outer(ratio, self._delta_squared)
        # This is equation 5 of Parker, Janicki and Holan (2019).
        beta, _ = weighted.solve(weighted.sizes * (1 - gamma), y)
        return Fits(
            area_variance=ratio * unit_variance,
            unit_variance=unit_variance,
            coefficients=beta,
            effects=gamma * (y.area_means - beta @ weighted.x_means.T),
            shrinkage=gamma,
            deviance=deviance,
        )

    def _best_ratios(self, y: _ResponseSums, within_squares: Floats) -> Floats:
        """Return each response's σ_v² / σ_e²: the slope's root beside the best point of a grid."""
        count = len(within_squares)
        rows = np.arange(count)
        grid = _RATIO_GRID / self._plain.sizes.mean()
        on_grid = [self._profile(np.full(count, ratio), y, within_squares) for ratio in grid]
        best = np.argmin([profile.deviance for profile in on_grid], axis=0)
        slopes = np.array([profile.slope for profile in on_grid])[best, rows]
        downhill = np.clip(best - np.sign(slopes).astype(int), 0, len(grid) - 1)
        bracket = np.sort([grid[best], grid[downhill]], axis=0)

        def slope(ratio: Floats, unsolved: Integers) -> Floats:
            sums = _ResponseSums(y.area_means[unsolved], y.within_products[unsolved])
            return self._profile(ratio, sums, within_squares[unsolved]).slope

        find_root: Any = elementwise.find_root
        root = find_root(slope, tuple(bracket), args=(rows,), tolerances={"xrtol": 1e-11})
        has_root = root.success  # There is none if the best ratio is on the boundary.
        return np.asarray(np.where(has_root, root.x, grid[best]))

    def _profile(self, ratio: Floats, y: _ResponseSums, within_squares: Floats) -> _Profile:
        """Return the profile likelihood of each response at its own ratio σ_v² / σ_e²."""
        plain = self._plain
        n, p = self.design.shape
        degrees_of_freedom = n - p if self._restricted else n
        mean_weights = plain.sizes / (1 + np.outer(ratio, plain.sizes))
        beta, inverse = plain.solve(mean_weights, y)
        mean_squares = (y.area_means - beta @ plain.x_means.T) ** 2
        within = within_squares + ((beta @ plain.within - 2 * y.within_products) * beta).sum(axis=1)
        between = (mean_weights * mean_squares).sum(axis=1)
        unit_variance = np.maximum(within + between, 1e-300) / degrees_of_freedom

        deviance = degrees_of_freedom * (np.log(2 * np.pi * unit_variance) + 1)
        deviance -= np.log(mean_weights / plain.sizes).sum(axis=1)
        mean_squares /= unit_variance[:, np.newaxis]
        if self._restricted:
            deviance -= np.linalg.slogdet(inverse)[1]
            mean_squares += inverse.reshape(len(ratio), -1) @ plain.outer_products.T
        slope = (mean_weights - mean_weights**2 * mean_squares).sum(axis=1)
        return _Profile(deviance, slope, unit_variance)

    def away_from_zero(self, fit: Fits) -> Fits:
        """Return a single fit with the area variance at which its errors are to be evaluated.

        An estimate at or near zero does not show that the areas are alike, but errors computed
        from it would say so. Li and Lahiri (2010) multiply the likelihood by the variance, which
        moves an estimate of zero up to about the variance that equals its own standard error. An
        estimate of zero gets that variance here. One that is at least three quarters of its
        standard error is left as it is, and between the two the variance is interpolated.
        """
        if not fit.unit_variance.item():
            return fit
        estimate = fit.area_variance.item() / fit.unit_variance.item()
        resolved = self._ratio_of_score(0.75)
        if estimate >= resolved:
            return fit
        ratio = np.interp(estimate, [0, resolved], [self._ratio_of_score(1.0), resolved])
        shrinkage = ratio / (ratio + self._delta_squared[np.newaxis])
        return fit._replace(area_variance=ratio * fit.unit_variance, shrinkage=shrinkage)

    def _ratio_of_score(self, score: float) -> float:
        """Return the ratio of the variances that is `score` times its own standard error."""
        sizes = self._plain.sizes

        def squared_score(gamma: Floats) -> float:
            """Return (ratio / its standard error)², from the Fisher information."""
            information = (gamma @ gamma - gamma.sum() ** 2 / sizes.sum()) / 2
            return float(information * self._between_degrees_of_freedom / len(sizes))

        # With very few areas, every ratio is less than its standard error, so the aim is lowered.
        target = score**2 * min(1.0, 0.75 * squared_score(np.ones(len(sizes))))

        def excess(log_ratio: float) -> float:
            return squared_score(sizes / (sizes + np.exp(-log_ratio))) - target

        return float(np.exp(brentq(excess, -60, 30)))

    def dispersions(self, residuals: Floats) -> Floats:
        """Return the weighted variance within areas over the unweighted one, for each column.

        REML estimates the variance of the sampled units. Under informative sampling, this ratio
        turns it into that of the population's units. It is 1 if the weights are equal.
        """
        if self._weighted is self._plain:
            return np.ones(residuals.shape[1])
        weighted_errors = residuals - (self._weighted.averaging @ residuals)[self.areas]
        weighted = (
            self._weights @ weighted_errors**2 / (self._weighted.sizes @ (1 - self._delta_squared))
        )
        plain_errors = residuals - (self._plain.averaging @ residuals)[self.areas]
        plain = np.square(plain_errors).sum(axis=0) / (len(self.areas) - len(self._delta_squared))
        varies = plain > 1e-20 * np.mean(residuals**2)
        return np.asarray(np.divide(weighted, plain, np.ones(len(plain)), where=varies))

    def noise_factor(self, residuals: Floats, weights: Floats) -> float:
        """Return the factor by which informative weights change the noise in a weighted sum.

        The model gives Σ w² σ², and the sample gives Σ w² e², as a sandwich estimator would. They
        differ if the units with large weights have unusually large or small errors.
        """
        normalised = self._weights / self._weighted.sizes[self.areas]
        squares = (residuals - (self._weighted.averaging @ residuals)[self.areas]) ** 2
        expected = np.maximum(1 - 2 * normalised + self._delta_squared[self.areas], 0)
        if squares.sum() <= 1e-20 * (residuals @ residuals) or weights**2 @ expected == 0:
            return 1.0
        plain = np.full(len(squares), 1 / expected.sum())
        weighted = weights**2 / (weights**2 @ expected)
        ratio = (weighted @ squares) / (plain @ squares)
        sampling_variance = 2 * np.sum(((weighted - plain) * expected) ** 2)
        return float(shrunk_to_one(ratio, sampling_variance))

    def benchmarks(self, fits: Fits, residuals: Floats, complement: Complement) -> Floats:
        """Return the shift, common to the sampled areas, that makes their totals add up.

        You and Rao's (2002) estimates add up to the survey regression estimate because what they
        shrink away cancels over all units. Over the unobserved units alone, this much is left.
        """
        return np.asarray(
            complement.shares @ (self._weighted.averaging @ residuals - fits.effects.T)
        )

    def errors(
        self, fit: Fits, complement: Complement | None = None, noise_factor: float = 1.0
    ) -> "PrasadRaoTerms":
        """Return the terms of a single fit's mean squared error.

        Given the variances, every estimate is a linear function of the responses. With a
        `complement`, the effects include its contrasts, and the benchmark shift follows β as one
        more coefficient, whose true value is zero. The `noise_factor` multiplies the variance
        that the observed units' errors contribute.
        """
        sigma2_v = fit.area_variance.item()
        sigma2_e = fit.unit_variance.item()
        gamma = fit.shrinkage[0]
        weighted = self._weighted
        inverse = np.linalg.inv(weighted.gram(weighted.sizes * (1 - gamma[np.newaxis]))[0])
        shrunk_design = self.design - (gamma[:, np.newaxis] * weighted.x_means)[self.areas]
        # The estimate of β is influence' y, and those of the effects are smoother @ residuals.
        influence = self._weights[:, np.newaxis] * shrunk_design @ inverse
        smoother = sparse.diags_array(gamma) @ weighted.averaging
        if complement is not None:
            smoother = smoother + complement.contrasts
        gamma_x = smoother @ self.design
        if complement is not None:
            on_residuals = (complement.shares * (1 - gamma)) @ weighted.averaging
            on_responses = on_residuals - influence @ (on_residuals @ self.design)
            influence = np.column_stack([influence, on_responses])
            gamma_x = np.pad(gamma_x, ((0, 0), (0, 1)))

        area_influence = self._plain.sizes[:, np.newaxis] * (self._plain.averaging @ influence)
        noise = noise_factor * sigma2_e
        covariance = noise * influence.T @ influence + sigma2_v * area_influence.T @ area_influence
        through_effects = (gamma - 1)[:, np.newaxis] * sigma2_v * area_influence
        g1 = sigma2_v * (1 - gamma) ** 2 + noise * (smoother * smoother).sum(axis=1)

        ratio = sigma2_v / sigma2_e if sigma2_e else 0.0
        variance_covariance = self._variance_covariance(ratio)
        contrast = np.array([1, -ratio])
        ratio_variance = contrast @ variance_covariance @ contrast
        delta_squared = self._delta_squared
        g3 = sigma2_e * delta_squared**2 / (ratio + delta_squared) ** 3 * ratio_variance
        # One g3 is the cost of estimating the variances, and the other undoes the bias of g1.
        g3_correction = 2 * g3
        if not self._restricted:
            bias_v, bias_e = self._ml_biases(ratio, sigma2_e, variance_covariance)
            g3_correction -= bias_v * (1 - gamma) ** 2 + bias_e * gamma**2 * delta_squared
        return PrasadRaoTerms(
            covariance=covariance,
            gamma_x=gamma_x,
            cross_covariance=through_effects + noise * (smoother @ influence),
            g1=g1,
            g3_correction=g3_correction,
            unit_variance_se=sigma2_e * np.sqrt(variance_covariance[1, 1]),
        )

    def _variance_covariance(self, ratio: float) -> Floats:
        """Return the inverse Fisher information of (σ_v², σ_e²), divided by σ_e⁴."""
        sizes = self._plain.sizes
        slopes = np.array([sizes, np.ones(len(sizes))]) / (1 + sizes * ratio)
        information = (slopes @ slopes.T + np.diag([0, np.sum(sizes - 1)])) / 2
        return np.linalg.inv(information)

    def _ml_biases(self, ratio: float, sigma2_e: float, variance_covariance: Floats) -> Floats:
        """Return the biases of the ML estimates of σ_v² and σ_e² (Datta and Lahiri 2000)."""
        plain = self._plain
        inflations = 1 + plain.sizes * ratio
        mean_weights = plain.sizes / inflations
        inverse = np.linalg.inv(plain.gram(mean_weights[np.newaxis])[0])
        leverages = plain.outer_products @ inverse.ravel()
        trace_v = mean_weights**2 @ leverages
        trace_e = np.sum(inverse * plain.within) + (mean_weights / inflations) @ leverages
        return np.asarray(-sigma2_e * variance_covariance @ np.array([trace_v, trace_e]) / 2)


def shrunk_to_one(ratios: Floats, sampling_variances: Floats) -> Floats:
    """Return ratios without the part of their distance from 1 that chance would explain.

    This is the positive-part James-Stein rule, so a small sample falls back on the model.
    """
    excesses = ratios - 1
    kept = np.maximum(excesses**2 - sampling_variances, 0) / np.maximum(excesses**2, 1e-300)
    return np.asarray(1 + kept * excesses)


@dataclass(frozen=True, eq=False)
class PrasadRaoTerms:
    """The terms of Prasad and Rao's (1990) estimated mean squared error, g1 + g2 + 2 g3.

    g1 is the error with all parameters known, g2 comes from estimating β, and g3 from estimating
    the variances. Rows are the sampled areas.
    """

    covariance: Floats  # (p, p): that of the estimate of β
    gamma_x: Floats  # (m, p): γ x̄, by which an effect's estimate falls as that of β rises
    cross_covariance: Floats  # (m, p): of the errors of the effects and of β, 0 without weights
    g1: Floats
    g3_correction: Floats  # 2 g3, and under ML the correction for the variances' bias
    unit_variance_se: float

    def of(self, trends: Floats, masses: Sparse) -> Floats:
        """Return the mean squared errors of trends @ β + masses @ v, for (k, p) and (k, m)."""
        d = trends - masses @ self.gamma_x
        g2 = ((d @ self.covariance + 2 * (masses @ self.cross_covariance)) * d).sum(axis=1)
        return np.asarray(g2 + (masses * masses) @ (self.g1 + self.g3_correction))

    def products(self, trends: Floats, masses: Sparse) -> Floats:
        """Return the mean products (k, k) of the same errors, whose diagonal `of` gives."""
        d = trends - masses @ self.gamma_x
        half_g2 = (d @ self.covariance / 2 + masses @ self.cross_covariance) @ d.T
        of_effects = masses @ sparse.diags_array(self.g1 + self.g3_correction) @ masses.T
        return np.asarray(half_g2 + half_g2.T + of_effects.toarray())
