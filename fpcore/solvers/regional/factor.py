"""The sample's covariance under one θ, factored, and what follows from it for single units."""

from math import isfinite, log, sqrt
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from fpcore._types import Floats, Integers
from fpcore.kernels.regional import factor_covariances
from fpcore.kernels.vecchia import SingularError, weight_matrix
from fpcore.solvers.regional.layout import Layout, Rows, Theta

Matrix: TypeAlias = Any  # a dense or a sparse array


class Coefficients:
    """The normal posterior of β given θ.

    It comes from the Cholesky factor of the Gram matrix [X y]' V⁻¹ [X y], to which the prior's
    pseudo-observations have been added. `residual_squares` is the generalised residual sum of
    squares, and `logdet` is the log determinant of β's precision.
    """

    def __init__(self, gram: Floats) -> None:
        p = len(gram) - 1
        lower, failed_at = lapack.dpotrf(gram, lower=1)
        if 0 < failed_at <= p:
            raise SingularError
        # A failure in the last column means only that the trend fits y exactly.
        if failed_at:
            lower[p, :p] = np.linalg.solve(lower[:p, :p], gram[:p, p])
        self._lower = lower
        self.residual_squares = 0.0 if failed_at else float(lower[p, p]) ** 2
        self.logdet = 2 * sum(map(log, lower.diagonal()[:p].tolist()))

    @property
    def root(self) -> Floats:
        """A square root of β's posterior covariance, of shape (p, p)."""
        lower = self._lower[:-1, :-1]
        return np.asarray(lapack.dtrtri(lower, lower=1)[0].T if len(lower) else lower)

    @property
    def mean(self) -> Floats:
        """The posterior mean of β."""
        return self._unwhiten(self._lower[-1, :-1])

    def draw(self, rng: np.random.Generator, scale: float = 1.0) -> Floats:
        """Draw β, with all variances multiplied by `scale`."""
        whitened_mean = self._lower[-1, :-1]
        return self._unwhiten(whitened_mean + sqrt(scale) * rng.standard_normal(len(whitened_mean)))

    def _unwhiten(self, whitened: Floats) -> Floats:
        """Solve L'β = whitened, where LL' is β's precision."""
        if not len(whitened):
            return whitened
        return blas.dtrsv(self._lower[:-1, :-1], whitened, lower=1, trans=1)


class Factor:
    """A factorisation of the sample's covariance V = Σ + δ²ZZ' under one θ.

    Σ holds the field and the noise, and Σ⁻¹ = W'W. The region effects, divided by δ, are treated as
    coefficients of the columns δZ with a standard normal prior. With A = δWZ, their covariance
    given y and β is C = (I + A'A)⁻¹. `logdet` is log |V|.
    """

    def __init__(self, layout: Layout, theta: Theta) -> None:
        self.layout = layout
        self.theta = theta
        self.delta = np.sqrt(theta.region_variance)
        self.nuggets = theta.nugget[layout.rows.regions]
        self._w, self.logdet = self._factor_field_and_noise()
        self._a = self._w @ (self.delta * layout.membership)
        if layout.separate or not self.delta:
            # No field links the regions, so C is diagonal.
            precisions = 1 + _sum_of_squares(self._a, axis=0)
            self._c: Matrix = sparse.diags_array(1 / precisions, format="csr")
            self.logdet += float(np.log(precisions).sum())
        else:
            precision = _as_dense(self._a.T @ self._a) + np.eye(layout.regions)
            self._c = np.linalg.inv(precision)
            self.logdet += float(np.linalg.slogdet(precision)[1])
        self.whitened = self.whiten(layout.columns)
        gram = self.whitened.T @ self.whitened + layout.prior.T @ layout.prior
        self.coefficients = Coefficients(gram)

    @property
    def whitener(self) -> Matrix:
        """The matrix W, of shape (n, n)."""
        return self._w

    @property
    def whitened_indicators(self) -> Matrix:
        """The matrix A = δWZ, of shape (n, m)."""
        return self._a

    def whiten(self, columns: Floats) -> Floats:
        """Return a matrix (n + m, k) whose Gram matrix is columns' V⁻¹ columns.

        Its last m rows are the region effects that the columns imply, divided by δ.
        """
        whitened = self._w @ columns
        effects = self._c @ (self._a.T @ whitened)
        return np.concatenate([whitened - self._a @ effects, effects])

    def solve(self, columns: Floats) -> Floats:
        """Return V⁻¹ columns, of shape (n, k)."""
        return np.asarray(self._w.T @ self.whiten(columns)[: self.layout.size])

    def projection(self) -> tuple[Floats, Floats]:
        """Return Py and the diagonal of P, the precision of y with β integrated out."""
        solved = self._w.T @ self.whitened[: self.layout.size]
        diagonal = _sum_of_squares(self._w, axis=0) - _quadratic_forms(self._w.T @ self._a, self._c)
        diagonal -= _sum_of_squares(solved[:, :-1] @ self.coefficients.root, axis=1)
        return solved @ np.append(-self.coefficients.mean, 1), diagonal

    def region_effects(self) -> tuple[Floats, Floats]:
        """Return the posterior means and variances of the sampled regions' effects."""
        effects = self.delta * self._standardized_effects
        variances = self.delta**2 * self._c.diagonal()
        return self._integrate_beta(effects[:, -1], -effects[:, :-1], variances)

    def draw_residuals(self, rng: np.random.Generator) -> Floats:
        """Return y less a posterior draw of the trend and the region effects."""
        contrast = np.append(-self.coefficients.draw(rng), 1)  # [X y] @ contrast is y − Xβ.
        effects = self._standardized_effects @ contrast
        effects += np.linalg.cholesky(_as_dense(self._c)) @ rng.standard_normal(len(effects))
        layout = self.layout
        return np.asarray(layout.columns @ contrast - self.delta * effects[layout.rows.regions])

    def predict(
        self, rows: Rows, nearest: Integers | None, field_only: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the mean and variance of each row's value without its noise, or of its field."""
        layout = self.layout
        weights, variances = self._simple_kriging(rows, nearest)
        effect_sd = 0.0 if field_only else self.delta
        design = np.zeros_like(rows.design) if field_only else rows.design

        # The kriging error still depends on the region effects, through these loadings.
        kriged_indicators = weights @ layout.membership
        loadings = effect_sd * layout.indicators(rows.regions) - self.delta * kriged_indicators
        kriged = weights @ layout.columns + loadings @ self._standardized_effects
        is_unsampled = rows.regions >= layout.regions
        variances = variances + _quadratic_forms(loadings, self._c) + effect_sd**2 * is_unsampled
        return self._integrate_beta(kriged[:, -1], design - kriged[:, :-1], variances)

    def smooth(self, rows: Rows, nearest: Integers | None, columns: Floats) -> Floats:
        """Krige the region effect plus the field at the rows, from columns (n, k) of mean zero."""
        layout = self.layout
        effects = self.delta * self.whiten(columns)[layout.size :]
        remainder = columns - effects[layout.rows.regions]
        if layout.has_field and nearest is None:
            field = self._field_covariances(rows) @ (self._w.T @ (self._w @ remainder))
        else:
            weights, _ = self._simple_kriging(rows, nearest)
            field = weights @ remainder
        return np.asarray(layout.indicators(rows.regions) @ effects + field)

    @property
    def _standardized_effects(self) -> Floats:
        """The region effects over δ that each column of [X y] implies, of shape (m, p + 1)."""
        return self.whitened[self.layout.size :]

    def _integrate_beta(
        self, values: Floats, slopes: Floats, variances: Floats
    ) -> tuple[Floats, Floats]:
        """Return the moments of quantities that are N(values + slopes @ β, variances) given β."""
        beta = self.coefficients
        return values + slopes @ beta.mean, variances + _sum_of_squares(slopes @ beta.root, axis=1)

    def _factor_field_and_noise(self) -> tuple[Matrix, float]:
        """Return W, of shape (n, n), and log |Σ|."""
        layout = self.layout
        n = layout.size
        if not layout.has_field:
            cholesky_factor = sparse.diags_array(self.nuggets**-0.5, format="csr")
            return cholesky_factor, float(np.log(self.nuggets).sum())
        if layout.neighbors is None:
            (dense,) = dense_factors(layout, [self.theta._replace(region_variance=0.0)])
            if not isfinite(dense.logdet):
                raise SingularError
            return np.tril(lapack.dtrtri(dense.lower, lower=1, overwrite_c=1)[0]), dense.logdet
        weights, variances = innovations(layout, self.theta, slice(None))
        entries = np.column_stack([np.ones(n), -weights]) / np.sqrt(variances)[:, np.newaxis]
        columns = np.column_stack([np.arange(n, dtype=np.int32), layout.graph])
        # An absent neighbour must not stand in another block, even with a weight of zero.
        columns = np.where(columns < 0, columns[:, :1], columns)
        return weight_matrix(entries, columns, n), float(np.log(variances).sum())

    def _field_covariances(self, rows: Rows) -> Floats:
        """Return a shared field's covariances between the rows and the sample, (rows, n)."""
        kernel = self.layout.kernel(self.theta.decay[0])
        correlations = kernel.correlations(rows.points, self.layout.rows.points)
        return np.asarray(self.theta.partial_sill[0] * correlations)

    def _simple_kriging(self, rows: Rows, nearest: Integers | None) -> tuple[Matrix, Floats]:
        """Return the field's simple kriging weights (rows, n) under Σ, and its variances."""
        layout = self.layout
        count = len(rows.regions)
        if not layout.has_field:
            return sparse.csr_array((count, layout.size)), np.zeros(count)
        if nearest is None:
            whitened = self._field_covariances(rows) @ self._w.T
            variances = self.theta.partial_sill[0] - _sum_of_squares(whitened, axis=1)
            return whitened @ self._w, np.maximum(variances, 0)
        weights, variances = layout.condition(self.theta, layout.rows, rows, nearest)
        return weight_matrix(weights, nearest, layout.size), variances


class DenseFactor(NamedTuple):
    """The Cholesky factorisation V = LL' of a sample under one shared field."""

    lower: Floats  # L
    whitened: Floats  # L⁻¹[X y]
    logdet: float  # log |V|, or NaN if V is singular


def dense_factors(layout: Layout, thetas: list[Theta]) -> list[DenseFactor]:
    """Factor the sample's covariance under each θ, in one compiled call."""
    # The kernel overwrites these two column-major arrays with its results.
    lowers = layout.correlations(thetas)
    whitened = np.array([layout.columns.T] * len(thetas)).T
    sills = np.array([theta.partial_sill[0] for theta in thetas])
    nuggets = np.array([theta.nugget[: layout.regions] for theta in thetas])
    region_variances = np.array([theta.region_variance for theta in thetas], dtype=float)
    logdets = factor_covariances(lowers, layout.offsets, sills, nuggets, region_variances, whitened)
    return [
        DenseFactor(lowers[..., k], whitened[..., k], logdet)
        for k, logdet in enumerate(logdets.tolist())
    ]


def innovations(layout: Layout, theta: Theta, rows: Integers | slice) -> tuple[Floats, Floats]:
    """Return some observations' Vecchia weights on their neighbours, and conditional variances."""
    targets = layout.rows.take(rows)
    weights, variances = layout.condition(theta, layout.rows, targets, layout.graph[rows])
    variances += theta.nugget[targets.regions]
    if not variances.min() > 0:
        raise SingularError
    return weights, variances


def _sum_of_squares(matrix: Matrix, axis: int) -> Floats:
    return np.asarray((matrix * matrix).sum(axis=axis))


def _quadratic_forms(rows: Matrix, matrix: Matrix) -> Floats:
    """Return r' matrix r for each row r."""
    return np.asarray((rows * (rows @ matrix)).sum(axis=1))


def _as_dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())
