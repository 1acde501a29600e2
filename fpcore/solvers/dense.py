"""The exact solver, which takes the Cholesky factor of the whole covariance matrix.

All matrix products go through SciPy's BLAS. NumPy ships another, and the two pools of threads would
take the cores from each other.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.linalg import blas, lapack

from fpcore._progress import progress
from fpcore._types import Floats
from fpcore.kernels.global_kriging import GlobalKriging
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.vecchia import SINGULAR, SingularError, Terms
from fpcore.runtime.machine import require_memory
from fpcore.solvers.base import Likelihood, SampleArrays, Solver, System
from fpcore.solvers.information import derivative_terms
from fpcore.solvers.precisions import DensePrecision
from fpcore.solvers.vecchia import Vecchia

_PILOT_FROM = 300  # From this many observations on, Vecchia's likelihood is the pilot.
_MATRICES_HELD = 6  # These are the factor, the correlation matrix and its derivatives.
_ENTRIES_PER_CHUNK = 2**21  # This bounds the covariances with new points that are held at once.
_LEAST_POINTS_PER_CHUNK = 256


@dataclass(frozen=True)
class Dense(Solver):
    """The exact solver, which factors the whole covariance matrix.

    For n observations it takes O(n³) time and O(n²) memory. Kriging uses it by default for up to
    2,000 observations.

    Examples
    --------
    >>> import fpcore as fp
    >>> fp.Kriging("height ~ 1", ("x", "y"), solver=fp.Dense()).solver
    Dense()
    """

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
    """The exact likelihood of a sample. `System` describes the methods."""

    sample: SampleArrays

    exact: ClassVar[bool] = True
    tapered: ClassVar[bool] = False
    kriges_from_neighbors: ClassVar[bool] = False
    reach = np.inf

    def terms(self, kernel: Kernel) -> Terms:
        """Return log |Σ| and Z'Σ⁻¹Z, with their derivatives if any parameters vary."""
        if kernel.varying:
            return self._terms_with_derivatives(kernel)
        factor = self.factor(kernel)
        gram = blas.dgemm(1, factor.whitened, factor.whitened, trans_a=1)
        return Terms(len(self.sample.points), factor.logdet, gram)

    def _terms_with_derivatives(self, kernel: Kernel) -> Terms:
        """Return the likelihood's terms, their derivatives and the average information.

        With R the correlation matrix, Σ = partial_sill × R + nugget × I. So dΣ is R for the partial
        sill, I for the nugget, and partial_sill × dR for each parameter of the correlation.
        """
        z = self.sample.columns
        n = len(z)
        sill = kernel.partial_sill
        # Transposed, the kernel's upper triangles are LAPACK's column-major lower ones.
        triangles = kernel.derivative_matrices(kernel.place(self.sample.points)).swapaxes(1, 2)
        correlation = triangles[0]
        d_correlations = triangles[1:]

        matrix = sill * correlation
        matrix.flat[:: n + 1] += kernel.nugget
        factor = DenseFactor(self.sample, kernel, matrix)
        solved = factor.solve(z)
        gram = blas.dgemm(1, z, solved, trans_a=1)

        products = [blas.dsymm(1, correlation, solved, lower=1), solved]
        products += [sill * blas.dsymm(1, d, solved, lower=1) for d in d_correlations]
        d_gram, information = derivative_terms(solved, np.stack(products), gram, factor.solve)

        # The derivative of log |Σ| is tr(Σ⁻¹ dΣ). The inverse overwrites the factor to save memory.
        inverse = lapack.dpotri(factor.lower, lower=1, overwrite_c=1)[0]
        trace = np.trace(inverse)
        # Doubling a triangle counts the diagonal twice. That of R is 1, and that of each dR is 0.
        d_logdet = [2 * _inner_product(inverse, correlation) - trace, trace]
        d_logdet += [sill * (2 * _inner_product(inverse, d)) for d in d_correlations]
        return Terms(n, factor.logdet, gram, np.array(d_logdet), d_gram, information)

    def factor(self, kernel: Kernel) -> "DenseFactor":
        matrix = kernel.matrix(kernel.place(self.sample.points))
        return DenseFactor(self.sample, kernel, matrix.T)

    def pilot(self) -> Likelihood | None:
        """Return Vecchia's likelihood, unless the sample is too small for it to be cheaper."""
        if len(self.sample.points) < _PILOT_FROM:
            return None
        return Vecchia()._prepare(self.sample)

    def adapted(self, kernel: Kernel) -> System:
        return self


def _inner_product(a: Floats, b: Floats) -> float:
    """Return the sum of the products of the entries of two column-major matrices."""
    return float(blas.ddot(a.ravel("F"), b.ravel("F")))


class DenseFactor:
    """The Cholesky factorisation Σ = LL'. `Factor` describes the methods."""

    exact: ClassVar[bool] = True

    def __init__(self, sample: SampleArrays, kernel: Kernel, matrix: Floats) -> None:
        """Factor the lower triangle of a column-major covariance matrix, in place."""
        self._sample = sample
        self._kernel = kernel
        self._variance = kernel.partial_sill + kernel.nugget
        self.lower, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
        pivots = np.diagonal(self.lower) ** 2
        if failed or not pivots.min() > SINGULAR * self._variance:
            raise SingularError
        self.logdet = float(np.log(pivots).sum())

    @cached_property
    def whitened(self) -> Floats:
        """The whitened design and response L⁻¹Z, of shape (n, p + 1)."""
        return blas.dtrsm(1, self.lower, self._sample.columns, lower=1)

    def solve(self, columns: Floats) -> Floats:
        return np.asarray(lapack.dpotrs(self.lower, columns, lower=1)[0])

    def inverse_diagonal(self) -> Floats:
        return np.array(lapack.dpotri(self.lower, lower=1)[0].diagonal())

    def precision(self) -> DensePrecision:
        return DensePrecision(lapack.dtrtri(self.lower, lower=1)[0].T)

    def krige(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the simple kriging of Z at placed points, and its variances."""
        if not GlobalKriging.pays(len(self.lower), len(points)):
            return self.krige_directly(points)
        return self._by_tiles(points, self.krige_directly)

    @cached_property
    def _by_tiles(self) -> GlobalKriging:
        """The kriging of many points, which holds Σ⁻¹."""
        precision = lapack.dpotri(self.lower, lower=1)[0]
        precision += np.tril(precision, -1).T
        columns = self._sample.columns
        observed = self._kernel.place(self._sample.points)
        return GlobalKriging(self._kernel, observed, precision.T, columns, self.solve(columns))

    def krige_directly(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the simple kriging (L⁻¹k)'L⁻¹Z at placed points, and C(0) − |L⁻¹k|²."""
        observed = self._kernel.place(self._sample.points)
        kriged = np.empty((len(points), self.whitened.shape[1]))
        variances = np.empty(len(points))
        for chunk in progress(self._chunks(len(points)), "Predicting"):
            k = self._kernel.matrix(points[chunk], observed).T
            whitened_k = blas.dtrsm(1, self.lower, k, lower=1, overwrite_b=1)
            kriged[chunk] = blas.dgemm(1, whitened_k, self.whitened, trans_a=1)
            variances[chunk] = self._variance - np.einsum("ij,ij->j", whitened_k, whitened_k)
        return kriged, variances

    def krige_columns(self, points: Floats, columns: Floats) -> Floats:
        """Return the simple kriging k'Σ⁻¹ columns at placed points."""
        observed = self._kernel.place(self._sample.points)
        solved = self.solve(columns)
        kriged = np.empty((len(points), columns.shape[1]))
        for chunk in self._chunks(len(points)):
            k = self._kernel.matrix(points[chunk], observed).T
            kriged[chunk] = blas.dgemm(1, k, solved, trans_a=1)
        return kriged

    def _chunks(self, size: int) -> list[slice]:
        """Split so many new points into chunks whose covariances with the sample are small."""
        step = max(_ENTRIES_PER_CHUNK // len(self.lower), _LEAST_POINTS_PER_CHUNK)
        return [slice(start, start + step) for start in range(0, size, step)]
