"""The exact solver: a Cholesky factor of the whole matrix.

All matrix products go through SciPy's BLAS. NumPy ships another, and the two pools of threads would
take the cores from each other.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.linalg import blas, lapack

from fpcore._types import Floats
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.vecchia import SINGULAR, SingularError, Terms
from fpcore.runtime.machine import require_memory
from fpcore.solvers.base import Likelihood, SampleArrays, Solver, System
from fpcore.solvers.information import derivative_terms
from fpcore.solvers.vecchia import Vecchia

_PILOT_FROM = 300  # observations
_MATRICES_HELD = 6  # the factor, the correlation and its derivatives
_ENTRIES_PER_CHUNK = 2**21


@dataclass(frozen=True)
class Dense(Solver):
    """Exact, in O(n³) time and O(n²) memory."""

    def _prepare(self, sample: SampleArrays) -> System:
        n = len(sample.points)
        require_memory(
            8 * _MATRICES_HELD * n**2,
            f"The dense solver, for {n:,} observations,",
            "Use solver=fp.Vecchia() or solver=fp.Tapered(radius).",
        )
        return DenseSystem(sample)


@dataclass(frozen=True, eq=False)
class DenseSystem:
    sample: SampleArrays
    reach = np.inf

    def terms(self, kernel: Kernel) -> Terms:
        z = self.sample.columns
        if not kernel.varying:
            factor = self.factor(kernel)
            return Terms(
                len(z), factor.logdet, blas.dgemm(1, factor.white, factor.white, trans_a=1)
            )

        shapes = kernel.derivative_matrices(kernel.place(self.sample.points)).swapaxes(1, 2)
        matrix = kernel.partial_sill * shapes[0]
        matrix.flat[:: len(z) + 1] += kernel.nugget
        factor = DenseFactor(self.sample, kernel, matrix)
        solved = factor.solve(z)
        gram, logdet = blas.dgemm(1, z, solved, trans_a=1), factor.logdet

        by_sill, *by_shape = (blas.dsymm(1, shape, solved, lower=1) for shape in shapes)
        products = np.stack([by_sill, solved, *(kernel.partial_sill * p for p in by_shape)])
        d_gram, information = derivative_terms(solved, products, gram, factor.solve)

        # tr(V⁻¹ dV) from lower triangles. The correlation's diagonal is 1; its derivatives' is 0.
        inverse = lapack.dpotri(factor.lower, lower=1, overwrite_c=1)[0]
        trace = np.trace(inverse)
        sill, *shape = (2 * blas.ddot(inverse.ravel("F"), s.ravel("F")) for s in shapes)
        d_logdet = np.array([sill - trace, trace, *(kernel.partial_sill * s for s in shape)])
        return Terms(len(z), logdet, gram, d_logdet, d_gram, information)

    def factor(self, kernel: Kernel) -> "DenseFactor":
        return DenseFactor(self.sample, kernel, kernel.matrix(kernel.place(self.sample.points)).T)

    def pilot(self) -> Likelihood | None:
        return Vecchia()._prepare(self.sample) if len(self.sample.points) >= _PILOT_FROM else None

    def adapted(self, kernel: Kernel) -> System:
        return self


class DenseFactor:
    exact: ClassVar[bool] = True

    def __init__(self, sample: SampleArrays, kernel: Kernel, matrix: Floats) -> None:
        """Factors the lower triangle of a column-major matrix, in place."""
        self._sample, self._kernel = sample, kernel
        self._variance = kernel.partial_sill + kernel.nugget
        self.lower, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
        pivots = np.diagonal(self.lower) ** 2
        if failed or not pivots.min() > SINGULAR * self._variance:
            raise SingularError
        self.logdet = float(np.log(pivots).sum())

    @cached_property
    def white(self) -> Floats:
        """L⁻¹Z."""
        return blas.dtrsm(1, self.lower, self._sample.columns, lower=1)

    def solve(self, columns: Floats) -> Floats:
        return np.asarray(lapack.dpotrs(self.lower, columns, lower=1)[0])

    def inverse_diagonal(self) -> Floats:
        return np.array(lapack.dpotri(self.lower, lower=1)[0].diagonal())

    def krige(self, points: Floats) -> tuple[Floats, Floats]:
        observed = self._kernel.place(self._sample.points)
        fitted, variances = np.empty((len(points), self.white.shape[1])), np.empty(len(points))
        for chunk in self._chunks(len(points)):
            cross = self._kernel.matrix(points[chunk], observed).T
            cross = blas.dtrsm(1, self.lower, cross, lower=1, overwrite_b=1)
            fitted[chunk] = blas.dgemm(1, cross, self.white, trans_a=1)
            variances[chunk] = self._variance - np.einsum("ij,ij->j", cross, cross)
        return fitted, variances

    def smooth(self, points: Floats, columns: Floats) -> Floats:
        observed, solved = self._kernel.place(self._sample.points), self.solve(columns)
        out = np.empty((len(points), columns.shape[1]))
        for chunk in self._chunks(len(points)):
            cross = self._kernel.matrix(points[chunk], observed).T
            out[chunk] = blas.dgemm(1, cross, solved, trans_a=1)
        return out

    def _chunks(self, size: int) -> list[slice]:
        step = max(_ENTRIES_PER_CHUNK // len(self.lower), 256)
        return [slice(start, start + step) for start in range(0, size, step)]
