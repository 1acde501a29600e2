"""The kriging equations Σλ = c + Xμ, X'λ = t, under the true covariance whatever the solver."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from fpcore._types import Floats
from fpcore.errors import warn
from fpcore.kernels._kernel import Kernel
from fpcore.kernels._sums import summation
from fpcore.solvers.base import System

# Up to this many observations, many right-hand sides share a dense Σ.
DENSE_PRODUCTS = 5000
_MOST_ITERATIONS = 300


def product(a: Floats, b: Floats) -> Floats:
    """a @ b on SciPy's BLAS, which is the one that the solvers keep busy."""
    return blas.dgemm(1, a, b) if a.size and b.size else np.zeros((len(a), b.shape[1]))


class Equations:
    def __init__(self, system: System, kernel: Kernel) -> None:
        self.kernel, self.factor = kernel, system.factor(kernel)
        self.points = kernel.place(system.sample.points)
        self.design = system.sample.columns[:, :-1]

    @cached_property
    def _trend(self) -> tuple[Floats, Floats]:
        """H = Σ⁻¹XM, whose columns weigh the data into coefficients, and M = (X'Σ⁻¹X)⁻¹."""
        solved = self.factor.solve(self.design) if self.design.size else self.design
        inverse = np.linalg.inv(product(self.design.T, solved))
        return product(solved, inverse), inverse

    def coefficients(self, columns: Floats) -> Floats:
        """Generalised least squares, under the solver's own Σ⁻¹."""
        return product(self._trend[0].T, columns)

    def project(self, columns: Floats) -> Floats:
        """P columns, with P = Σ⁻¹ − Σ⁻¹XMX'Σ⁻¹ from the solver's own Σ⁻¹."""
        solved = self.factor.solve(columns)
        return solved - product(self._trend[0], product(self.design.T, solved))

    def projection_diagonal(self) -> Floats:
        h, m = self._trend
        through_trend = np.einsum("np,np->n", product(h, np.linalg.inv(m)), h)
        return np.asarray(self.factor.inverse_diagonal() - through_trend)

    def interpolate(self, values: Floats, tolerance: float = 1e-9) -> tuple[Floats, Floats]:
        """α and β, such that x'β + k'α is the universal kriging of each column of values."""
        solved, covered = self.solve(
            values, np.zeros((self.design.shape[1], values.shape[1])), tolerance
        )
        return solved, product(self.design.T, values - covered)  # the design is orthonormal

    def solve(self, c: Floats, t: Floats, tolerance: float = 1e-9) -> tuple[Floats, Floats]:
        """λ and Σλ, for each column of c (n, k) and t (p, k).

        Iterations stop once they could remove no more than `tolerance` of the error variance.
        """
        h, m = self._trend
        if not self.factor.exact:
            return self._refine(self.project(c) + product(h, t), c, tolerance)
        covered = c + product(self.design, product(m, t) - product(h.T, c))
        return self.factor.solve(covered), covered

    def _refine(self, weights: Floats, c: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """Conjugate gradients, preconditioned by P. No step changes X'λ, so λ stays unbiased."""
        multiply = self._multiplier(c.shape[1])
        covered = multiply(weights)
        direction, before = np.zeros_like(weights), np.ones(c.shape[1])
        moving = np.ones(c.shape[1], dtype=bool)
        for _ in range(_MOST_ITERATIONS):
            residual = c - covered
            # The part along X never shrinks, and its rounding error would swamp the rest.
            residual -= product(self.design, product(self._trend[0].T, residual))
            descent = self.project(residual)
            excess = np.einsum("nk,nk->k", residual, descent)
            # The error variance is of the order of Σ λ² / diag(Σ⁻¹).
            moving &= excess > tolerance * np.einsum("nk,nk,n->k", weights, weights, self._spreads)
            if not moving.any():
                return weights, covered
            direction = (
                descent + np.divide(excess, before, np.zeros_like(excess), where=moving) * direction
            )
            change = np.zeros_like(direction)
            change[:, moving] = multiply(direction[:, moving])
            curvature = np.einsum("nk,nk->k", direction, change)
            moving &= curvature > 0
            length = np.divide(excess, curvature, np.zeros_like(excess), where=moving)
            weights, covered, before = (
                weights + length * direction,
                covered + length * change,
                excess,
            )
        warn(
            "The kriging weights did not converge. Standard errors are right for the weights used, "
            "but larger than need be. Give the solver more neighbors or a larger radius."
        )
        return weights, covered

    @cached_property
    def _spreads(self) -> Floats:
        return 1 / self.factor.inverse_diagonal()

    def _multiplier(self, count: int) -> Callable[[Floats], Floats]:
        if count >= 4 and len(self.points) <= DENSE_PRODUCTS:
            matrix = self.kernel.matrix(self.points).T
            return lambda columns: product(matrix, columns)
        sums = summation(self.kernel, self.points, self.points, DENSE_PRODUCTS**2)
        return lambda columns: (
            np.column_stack([sums(column) for column in columns.T]) + self.kernel.nugget * columns
        )
