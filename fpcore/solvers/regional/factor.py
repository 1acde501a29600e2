"""The sample's covariance under one θ, factored, and what follows from it for single units."""

from math import isfinite, log, sqrt
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from fpcore._types import Floats, Integers
from fpcore.kernels.regional import factor_covariances
from fpcore.kernels.vecchia import SingularError
from fpcore.solvers.regional.layout import Layout, Rows, Theta
from fpcore.solvers.vecchia import weight_matrix

Matrix: TypeAlias = Any  # dense or sparse


class Coefficients:
    """β given θ, from the Gram matrix [X y]' V⁻¹ [X y] with the prior's rows added."""

    def __init__(self, gram: Floats) -> None:
        p = len(gram) - 1
        lower, failed = lapack.dpotrf(gram, lower=1)
        if 0 < failed <= p:
            raise SingularError
        self._lower = lower
        if failed:  # the fit is exact
            lower[p, :p] = np.linalg.solve(lower[:p, :p], gram[:p, p])
        self.squares = 0.0 if failed else float(lower[p, p]) ** 2
        self.logdet = 2 * sum(map(log, lower.diagonal()[:p].tolist()))

    @property
    def root(self) -> Floats:
        """Of its covariance."""
        lower = self._lower[:-1, :-1]
        return np.asarray(lapack.dtrtri(lower, lower=1)[0].T if len(lower) else lower)

    @property
    def mean(self) -> Floats:
        return self._solve(self._lower[-1, :-1])

    def draw(self, rng: np.random.Generator, scale: float = 1.0) -> Floats:
        white = self._lower[-1, :-1]
        return self._solve(white + sqrt(scale) * rng.standard_normal(len(white)))

    def _solve(self, white: Floats) -> Floats:
        return blas.dtrsv(self._lower[:-1, :-1], white, lower=1, trans=1) if len(white) else white


class Factor:
    """V = Σ + δ²ZZ', where Σ holds the field and the noise, and Σ⁻¹ = W'W.

    The region effects over δ are coefficients with a standard normal prior, on the columns δZ.
    """

    def __init__(self, layout: Layout, theta: Theta) -> None:
        self.layout, self.theta, self.delta = layout, theta, np.sqrt(theta.region_variance)
        self.nuggets = theta.nugget[layout.rows.regions]
        self._w, self.logdet = self._whitener()
        self._a = self._w @ (self.delta * layout.membership)
        if layout.separate or not self.delta:
            precisions = 1 + _squares(self._a, 0)
            self._c: Matrix = sparse.diags_array(1 / precisions, format="csr")
            self.logdet += float(np.log(precisions).sum())
        else:
            precision = _as_dense(self._a.T @ self._a) + np.eye(layout.regions)
            self._c = np.linalg.inv(precision)
            self.logdet += float(np.linalg.slogdet(precision)[1])
        self.white = self.whiten(layout.columns)
        self.coefficients = Coefficients(self.white.T @ self.white + layout.prior.T @ layout.prior)

    def whiten(self, columns: Floats) -> Floats:
        """Rows for the units and then the regions, whose inner products are columns' V⁻¹ columns.

        Those of the regions are the effects, over δ, that the columns imply.
        """
        white = self._w @ columns
        effects = self._c @ (self._a.T @ white)
        return np.concatenate([white - self._a @ effects, effects])

    def solve(self, columns: Floats) -> Floats:
        return np.asarray(self._w.T @ self.whiten(columns)[: len(columns)])

    def projection(self) -> tuple[Floats, Floats]:
        """Py and the diagonal of P, the precision of y with β and all effects integrated out."""
        solved, through_regions = self._w.T @ self.white[: len(self.nuggets)], self._w.T @ self._a
        diagonal = _squares(self._w, 0) - _forms(through_regions, self._c)
        diagonal -= _squares(solved[:, :-1] @ self.coefficients.root, 1)
        return solved @ np.append(-self.coefficients.mean, 1), diagonal

    def region_effects(self) -> tuple[Floats, Floats]:
        """Their means and variances."""
        effects = self.delta * self.white[len(self.nuggets) :]
        variances = self.delta**2 * self._c.diagonal()
        return self._with_trend(effects[:, -1], -effects[:, :-1], variances)

    def draw_residuals(self, rng: np.random.Generator) -> Floats:
        """y less a draw of the trend and the region effects."""
        contrast = np.append(-self.coefficients.draw(rng), 1)
        effects = self.white[len(self.nuggets) :] @ contrast
        effects += np.linalg.cholesky(_as_dense(self._c)) @ rng.standard_normal(len(effects))
        return np.asarray(
            self.layout.columns @ contrast - self.delta * effects[self.layout.rows.regions]
        )

    def predict(
        self, rows: Rows, nearest: Integers | None, field_only: bool = False
    ) -> tuple[Floats, Floats]:
        """The mean and variance of each row's value without its noise, or of its field alone."""
        layout, (weights, variances) = self.layout, self._kriging(rows, nearest)
        own = self.delta * (not field_only)
        gaps = own * layout.indicators(rows.regions) - self.delta * (weights @ layout.membership)
        fitted = weights @ layout.columns + gaps @ self.white[len(self.nuggets) :]
        variances = variances + _forms(gaps, self._c) + own**2 * (rows.regions >= layout.regions)
        design = rows.design * (not field_only)
        return self._with_trend(fitted[:, -1], design - fitted[:, :-1], variances)

    def smooth(self, rows: Rows, nearest: Integers | None, columns: Floats) -> Floats:
        """The region effect and field at the rows, kriged from columns of mean zero."""
        layout = self.layout
        effects = self.delta * self.whiten(columns)[len(columns) :]
        rest = columns - effects[layout.rows.regions]
        if layout.shape is not None and nearest is None:
            field = self._covariances(rows) @ (self._w.T @ (self._w @ rest))
        else:
            field = self._kriging(rows, nearest)[0] @ rest
        return np.asarray(layout.indicators(rows.regions) @ effects + field)

    def _with_trend(self, values: Floats, gaps: Floats, variances: Floats) -> tuple[Floats, Floats]:
        beta = self.coefficients
        return values + gaps @ beta.mean, variances + _squares(gaps @ beta.root, 1)

    def _whitener(self) -> tuple[Matrix, float]:
        layout, theta, n = self.layout, self.theta, len(self.nuggets)
        if layout.shape is None:
            root = sparse.diags_array(self.nuggets**-0.5, format="csr")
            return root, float(np.log(self.nuggets).sum())
        if layout.neighbors is None:
            ((lower, _, logdet),) = dense_factors(layout, [theta._replace(region_variance=0.0)])
            if not isfinite(logdet):
                raise SingularError
            return np.tril(lapack.dtrtri(lower, lower=1, overwrite_c=1)[0]), logdet
        weights, variances = innovations(layout, theta, slice(None))
        entries = np.column_stack([np.ones(n), -weights]) / np.sqrt(variances)[:, np.newaxis]
        places = np.column_stack([np.arange(n, dtype=np.int32), layout.graph])
        # An absent neighbour must not stand in another block, even with a weight of zero.
        places = np.where(places < 0, places[:, :1], places)
        return weight_matrix(entries, places, n), float(np.log(variances).sum())

    def _covariances(self, rows: Rows) -> Floats:
        kernel, points = self.layout.kernel(self.theta.decay[0]), self.layout.rows.points
        return np.asarray(self.theta.partial_sill[0] * kernel.correlations(rows.points, points))

    def _kriging(self, rows: Rows, nearest: Integers | None) -> tuple[Matrix, Floats]:
        """Simple kriging weights of the field under Σ, and its variance."""
        layout, shape = self.layout, (len(rows.regions), len(self.nuggets))
        if layout.shape is None:
            return sparse.csr_array(shape), np.zeros(shape[0])
        if nearest is None:
            white = self._covariances(rows) @ self._w.T
            return white @ self._w, np.maximum(self.theta.partial_sill[0] - _squares(white, 1), 0)
        weights, variances = layout.condition(self.theta, layout.rows, rows, nearest)
        return weight_matrix(weights, nearest, shape[1]), variances


def dense_factors(layout: Layout, thetas: list[Theta]) -> list[tuple[Floats, Floats, float]]:
    """For each θ: L for one block with its region effects, L⁻¹[X y], and log |V| or NaN."""
    lowers, whites = layout.correlations(thetas), np.array([layout.columns.T] * len(thetas)).T
    sills, between = np.array([(t.partial_sill[0], t.region_variance) for t in thetas]).T.copy()
    nuggets = np.array([theta.nugget[: layout.regions] for theta in thetas])
    logdets = factor_covariances(lowers, layout.offsets, sills, nuggets, between, whites)
    return [(lowers[..., t], whites[..., t], v) for t, v in enumerate(logdets.tolist())]


def innovations(layout: Layout, theta: Theta, rows: Integers | slice) -> tuple[Floats, Floats]:
    """Vecchia's weights of some observations on their neighbours, and the variances left."""
    targets = layout.rows.take(rows)
    weights, variances = layout.condition(theta, layout.rows, targets, layout.graph[rows])
    variances += theta.nugget[targets.regions]
    if not variances.min() > 0:
        raise SingularError
    return weights, variances


def _squares(matrix: Matrix, axis: int) -> Floats:
    return np.asarray((matrix * matrix).sum(axis=axis))


def _forms(rows: Matrix, matrix: Matrix) -> Floats:
    """r' matrix r for each row."""
    return np.asarray((rows * (rows @ matrix)).sum(axis=1))


def _as_dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())
