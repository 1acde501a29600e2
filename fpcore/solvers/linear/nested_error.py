"""The nested error regression y = Xβ + v + e (Battese, Harter and Fuller 1988), in arrays.

With weights, β and v are those of You and Rao (2002). Equal weights give the BLUP. Responses come
in columns, so that a bootstrap fits many at once.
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

_RATIOS = np.append(0, np.geomspace(1e-2, 1e10, 13))  # of the variances, times an area's size


class Fits(NamedTuple):
    """A row for each response."""

    area_variance: Floats
    unit_variance: Floats
    coefficients: Floats
    effects: Floats
    shrinkage: Floats  # γ
    deviance: Floats  # −2 log-likelihood


class _Means(NamedTuple):
    """Weighted sums within and between areas."""

    mean: Sparse  # takes the areas' means
    sizes: Floats
    x: Floats  # the design's means
    centred: Floats  # the design less its means, times the weights
    within: Floats
    outer: Floats  # of each area's means, flattened

    @classmethod
    def of(cls, design: Floats, areas: Integers, weights: Floats) -> "_Means":
        sizes = np.bincount(areas, weights).astype(float)
        mean = (indicators(areas, len(sizes)).T * (weights / sizes[areas])).tocsr()
        x = mean @ design
        centred = (design - x[areas]) * weights[:, np.newaxis]
        outer = (x[:, :, np.newaxis] * x[:, np.newaxis]).reshape(len(x), -1)
        return cls(mean, sizes, x, centred, centred.T @ (design - x[areas]), outer)

    def gram(self, between: Floats) -> Floats:
        return np.asarray(
            self.within + (between @ self.outer).reshape(len(between), *self.within.shape)
        )

    def solve(self, between: Floats, means: Floats, crossed: Floats) -> tuple[Floats, Floats]:
        """β, and the inverse of its equations, when the areas' means count `between` times."""
        inverse = np.linalg.inv(self.gram(between))
        return np.einsum("bij,bj->bi", inverse, crossed + (between * means) @ self.x), inverse


class NestedDesign:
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
        self._plain = _Means.of(design, areas, np.ones(len(areas)))
        self._weights = np.ones(len(areas)) if weights is None else weights / weights.mean()
        self._weighted = self._plain if weights is None else _Means.of(design, areas, self._weights)
        self._deltas = np.bincount(areas, self._weights**2) / self._weighted.sizes**2  # δ²
        varying = np.linalg.matrix_rank(self._plain.within, 1e-10) if p else 0
        if m <= p - varying or n <= m + varying:
            raise InputError(
                f"{n:,} observations in {m:,} areas, with {p} coefficients, cannot tell the areas' "
                "variance from the units'. Observe more of both, or simplify the formula."
            )
        self._between_freedom = m - (p - varying)

    def fit(self, responses: Floats) -> Fits:
        plain, (n, p), count = self._plain, self.design.shape, responses.shape[1]
        means, crossed = (plain.mean @ responses).T, responses.T @ plain.centred
        squares = np.square(responses - means.T[self.areas]).sum(axis=0)
        freedom = n - p * self._restricted

        def profile(ratio: Floats, rows: Integers) -> tuple[Floats, Floats, Floats]:
            """The deviance, its slope in the ratio of the variances, and the unit variance."""
            between = plain.sizes / (1 + np.outer(ratio, plain.sizes))
            beta, inverse = plain.solve(between, means[rows], crossed[rows])
            gaps = (means[rows] - beta @ plain.x.T) ** 2
            within = squares[rows] + ((beta @ plain.within - 2 * crossed[rows]) * beta).sum(axis=1)
            variance = np.maximum(within + (between * gaps).sum(axis=1), 1e-300) / freedom
            value = freedom * (np.log(2 * np.pi * variance) + 1)
            value -= np.log(between / plain.sizes).sum(axis=1)
            gaps /= variance[:, np.newaxis]
            if self._restricted:
                value -= np.linalg.slogdet(inverse)[1]
                gaps += inverse.reshape(len(ratio), -1) @ plain.outer.T
            return value, (between - between**2 * gaps).sum(axis=1), variance

        grid, rows = _RATIOS / plain.sizes.mean(), np.arange(count)
        values, slopes, _ = np.stack([profile(np.full(count, r), rows) for r in grid], axis=2)
        best = values.argmin(axis=1)
        beside = np.clip(best - np.sign(slopes[rows, best]).astype(int), 0, len(grid) - 1)
        bracket = np.sort([grid[best], grid[beside]], axis=0)
        find_root: Any = elementwise.find_root
        root = find_root(
            lambda r, k: profile(r, k)[1], tuple(bracket), args=(rows,), tolerances={"xrtol": 1e-11}
        )
        ratio = np.where(root.success, root.x, grid[best])
        deviance, _, variance = profile(ratio, rows)

        weighted, gamma = self._weighted, ratio[:, np.newaxis] / np.add.outer(ratio, self._deltas)
        if weighted is not plain:
            means, crossed = (weighted.mean @ responses).T, responses.T @ weighted.centred
        beta = weighted.solve(weighted.sizes * (1 - gamma), means, crossed)[0]  # equation 5
        effects = gamma * (means - beta @ weighted.x.T)
        return Fits(ratio * variance, variance, beta, effects, gamma, deviance)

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
        shrinkage = ratio / (ratio + self._deltas[np.newaxis])
        return fit._replace(area_variance=ratio * fit.unit_variance, shrinkage=shrinkage)

    def _ratio_of_score(self, score: float) -> float:
        """Return the ratio of the variances that is `score` times its own standard error."""
        sizes = self._plain.sizes

        def squared_score(gamma: Floats) -> float:
            """Return (ratio / its standard error)², from the Fisher information."""
            information = (gamma @ gamma - gamma.sum() ** 2 / sizes.sum()) / 2
            return float(information * self._between_freedom / len(sizes))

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
        weighted_gaps = residuals - (self._weighted.mean @ residuals)[self.areas]
        weighted = self._weights @ weighted_gaps**2 / (self._weighted.sizes @ (1 - self._deltas))
        plain_gaps = residuals - (self._plain.mean @ residuals)[self.areas]
        plain = np.square(plain_gaps).sum(axis=0) / (len(self.areas) - len(self._deltas))
        varies = plain > 1e-20 * np.mean(residuals**2)
        return np.asarray(np.divide(weighted, plain, np.ones(len(plain)), where=varies))

    def noise_factor(self, residuals: Floats, weights: Floats) -> float:
        """Return the factor by which informative weights change the noise in a weighted sum.

        The model gives Σ w² σ², and the sample gives Σ w² e², as a sandwich estimator would. They
        differ if the units with large weights have unusually large or small errors.
        """
        normalised = self._weights / self._weighted.sizes[self.areas]
        squares = (residuals - (self._weighted.mean @ residuals)[self.areas]) ** 2
        expected = np.maximum(1 - 2 * normalised + self._deltas[self.areas], 0)
        if squares.sum() <= 1e-20 * (residuals @ residuals) or weights**2 @ expected == 0:
            return 1.0
        plain = np.full(len(squares), 1 / expected.sum())
        weighted = weights**2 / (weights**2 @ expected)
        ratio = (weighted @ squares) / (plain @ squares)
        chance_variance = 2 * np.sum(((weighted - plain) * expected) ** 2)
        return float(shrunk_to_one(ratio, chance_variance))

    def benchmarks(self, fits: Fits, residuals: Floats, complement: Complement) -> Floats:
        """Return the shift, common to the sampled areas, that makes their totals add up.

        You and Rao's (2002) estimates add up to the survey regression estimate because what they
        shrink away cancels over all units. Over the unobserved units alone, this much is left.
        """
        return np.asarray(complement.shares @ (self._weighted.mean @ residuals - fits.effects.T))

    def errors(
        self, fit: Fits, complement: Complement | None = None, noise_factor: float = 1.0
    ) -> "PrasadRaoTerms":
        """Return the parts of a single fit's mean squared error.

        Given the variances, every estimate is a linear function of the responses. With a
        `complement`, the effects include its contrasts, and the benchmark shift follows β as one
        more coefficient, whose true value is zero. The `noise_factor` multiplies the variance
        that the observed units' errors contribute.
        """
        v = fit.area_variance.item()
        e = fit.unit_variance.item()
        gamma = fit.shrinkage[0]
        weighted = self._weighted
        inverse = np.linalg.inv(weighted.gram(weighted.sizes * (1 - gamma[np.newaxis]))[0])
        shrunk_design = self.design - (gamma[:, np.newaxis] * weighted.x)[self.areas]
        influence = self._weights[:, np.newaxis] * shrunk_design @ inverse
        smoother = sparse.diags_array(gamma) @ weighted.mean  # takes residuals to effects
        if complement is not None:
            smoother = smoother + complement.contrasts
        pulled = smoother @ self.design
        if complement is not None:
            on_residuals = (complement.shares * (1 - gamma)) @ weighted.mean
            on_responses = on_residuals - influence @ (on_residuals @ self.design)
            influence = np.column_stack([influence, on_responses])
            pulled = np.pad(pulled, ((0, 0), (0, 1)))
        sums = self._plain.sizes[:, np.newaxis] * (self._plain.mean @ influence)
        noise = noise_factor * e
        covariance = noise * influence.T @ influence + v * sums.T @ sums
        crossed = (gamma - 1)[:, np.newaxis] * v * sums + noise * (smoother @ influence)
        g1 = v * (1 - gamma) ** 2 + noise * (smoother * smoother).sum(axis=1)

        # The information of the two variances, in units of the second.
        n, ratio = self._plain.sizes, v / e if e else 0.0
        total, deltas = 1 + n * ratio, self._deltas
        slopes = np.array([n, np.ones(len(n))]) / total
        information = (slopes @ slopes.T + np.diag([0, np.sum(n - 1)])) / 2
        spread = np.linalg.inv(information)
        contrast = np.array([1, -ratio])
        g3 = e * deltas**2 / (ratio + deltas) ** 3 * (contrast @ spread @ contrast)
        estimation = 2 * g3
        if not self._restricted:  # the bias of ML (Datta and Lahiri 2000)
            plain, between = self._plain, n / total
            gls = np.linalg.inv(plain.gram(between[np.newaxis])[0])
            leverages = plain.outer @ gls.ravel()
            traces = (
                between**2 @ leverages,
                np.sum(gls * plain.within) + (between / total) @ leverages,
            )
            bias = -e * spread @ traces / 2
            estimation -= bias[0] * (1 - gamma) ** 2 + bias[1] * gamma**2 * deltas
        return PrasadRaoTerms(
            covariance, pulled, crossed, g1, estimation, e * np.sqrt(spread[1, 1])
        )


def shrunk_to_one(ratios: Floats, chance_variances: Floats) -> Floats:
    """Return ratios without the part of their distance from 1 that chance would explain.

    This is the positive-part James-Stein rule, so a small sample falls back on the model.
    """
    gaps = ratios - 1
    kept = np.maximum(gaps**2 - chance_variances, 0) / np.maximum(gaps**2, 1e-300)
    return np.asarray(1 + kept * gaps)


@dataclass(frozen=True, eq=False)
class PrasadRaoTerms:
    """The parts of Prasad and Rao's (1990) mean squared error. Rows are the sampled areas."""

    covariance: Floats  # of β
    pulled: Floats  # γ x̄
    crossed: Floats  # the covariance of β's error with the effect's, which is 0 without weights
    effect: Floats  # g1
    estimation: Floats  # what estimating the variances adds
    unit_variance_se: float

    def of(self, trends: Floats, masses: Sparse) -> Floats:
        """For trends @ β + masses @ v."""
        gaps = trends - masses @ self.pulled
        through_beta = (gaps @ self.covariance + 2 * (masses @ self.crossed)) * gaps
        return np.asarray(
            through_beta.sum(axis=1) + (masses * masses) @ (self.effect + self.estimation)
        )
