"""The nested error regression y = Xβ + v + e (Battese, Harter and Fuller 1988), in arrays.

With weights, β and v are those of You and Rao (2002). Equal weights give the BLUP. Responses come
in columns, so that a bootstrap fits many at once.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import elementwise

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.solvers.latent.effects import Sparse, indicators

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
        self.design, self.areas, self._restricted = design, areas, restricted
        self._plain = _Means.of(design, areas, np.ones(len(areas)))
        self._weights = np.ones(len(areas)) if weights is None else weights / weights.mean()
        self._weighted = self._plain if weights is None else _Means.of(design, areas, self._weights)
        self._deltas = np.bincount(areas, self._weights**2) / self._weighted.sizes**2  # δ²
        (n, p), m = design.shape, len(self._deltas)
        varying = np.linalg.matrix_rank(self._plain.within, 1e-10) if p else 0
        if m <= p - varying or n <= m + varying:
            raise InputError(
                f"{n:,} observations in {m:,} areas, with {p} coefficients, cannot tell the areas' "
                "variance from the units'. Observe more of both, or simplify the formula."
            )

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

    def errors(self, fit: Fits) -> "Errors":
        """For a single fit."""
        v, e, gamma = fit.area_variance.item(), fit.unit_variance.item(), fit.shrinkage[0]
        weighted, areas, w = self._weighted, self.areas, self._weights[:, np.newaxis]
        inverse = np.linalg.inv(weighted.gram(weighted.sizes * (1 - gamma[np.newaxis]))[0])
        influence = w * (self.design - (gamma[:, np.newaxis] * weighted.x)[areas]) @ inverse
        sums = self._plain.sizes[:, np.newaxis] * (self._plain.mean @ influence)
        covariance = e * influence.T @ influence + v * sums.T @ sums
        crossed = (gamma - 1)[:, np.newaxis] * v * sums + gamma[:, np.newaxis] * e * (
            weighted.mean @ influence
        )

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
        pulled = gamma[:, np.newaxis] * weighted.x
        return Errors(
            covariance, pulled, crossed, v * (1 - gamma), estimation, e * np.sqrt(spread[1, 1])
        )


@dataclass(frozen=True, eq=False)
class Errors:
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
