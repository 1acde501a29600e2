"""The tapered solver, which makes the covariance matrix sparse.

Prediction follows Furrer, Genton and Nychka (2006). The likelihood is the one-taper approximation
of Kaufman, Schervish and Nychka (2008).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import degrees, exp
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array

from fpcore._types import Floats, Integers
from fpcore.covariance import parameters, with_parameters
from fpcore.kernels.kernel import Kernel, Taper
from fpcore.kernels.local_kriging import LocalKriging
from fpcore.kernels.neighbors import bounds, spatial_order
from fpcore.kernels.tapered import search_tree, tapered_matrix
from fpcore.kernels.vecchia import SINGULAR, SingularError, Terms, conditionals
from fpcore.solvers.base import Likelihood, SampleArrays, Solver, System
from fpcore.solvers.information import derivative_terms
from fpcore.solvers.left_out import Precision
from fpcore.solvers.sparse import cholesky
from fpcore.solvers.vecchia import VecchiaSystem

_STEP = 1e-6  # This is the relative step of the finite differences.
_VARIANCE_NEIGHBORS = 100  # A kriging variance conditions on this many observations.
_PRECISION_NEIGHBORS = 60  # The sparse form of the inverse conditions on this many.
_POINTS_PER_CHUNK = 2**15  # The covariances of this many new points are held at once.
_PILOT_PATCHES = 8
_PILOT_PATCH_SIZE = 300


@dataclass(frozen=True)
class Tapered(Solver):
    """The solver that multiplies the covariance by a Wendland taper, which makes it sparse.

    The method is that of Furrer, Genton and Nychka (2006) and of Kaufman, Schervish and Nychka
    (2008). The estimated parameters are biased unless the radius is several times the range: see
    docs/large-samples.md.

    Parameters
    ----------
    radius : float
        The distance at which the taper reaches zero, in the units of the range.
    order : {0, 1, 2}, default 1
        The taper is 2 × `order` times differentiable. A smoother field needs a higher order.

    Examples
    --------
    >>> import fpcore as fp
    >>> fp.Kriging("height ~ 1", ("x", "y"), solver=fp.Tapered(radius=500)).solver
    Tapered(radius=500, order=1)
    """

    radius: float
    order: int = 1

    def __post_init__(self) -> None:
        Taper(self.radius, self.order)  # Making the taper checks both values.

    def _prepare(self, sample: SampleArrays) -> System:
        return TaperedSystem(sample, Taper(self.radius, self.order))


@dataclass(frozen=True, eq=False)
class TaperedSystem:
    """The likelihood of a sample under the tapered covariance. `System` describes the methods."""

    sample: SampleArrays
    taper: Taper

    exact: ClassVar[bool] = False
    tapered: ClassVar[bool] = True
    kriges_from_neighbors: ClassVar[bool] = False

    @cached_property
    def elimination_order(self) -> Integers:
        """The observations' order along the longest axis, which keeps the matrix's band narrow."""
        points = self.sample.points
        longest_axis = bounds(points)[1].argmax()
        return np.argsort(points[:, longest_axis], kind="stable")

    @property
    def reach(self) -> float:
        return self.taper.radius

    def terms(self, kernel: Kernel) -> Terms:
        """Return log |Σ| and Z'Σ⁻¹Z, with their derivatives if any parameters vary."""
        z = self.sample.columns
        factor = self.factor(kernel)
        gram = np.einsum("np,nq->pq", z, factor.solved)
        if not kernel.varying:
            return Terms(len(z), factor.logdet, gram)
        d_logdet, products = self._finite_differences(kernel, factor)
        d_gram, information = derivative_terms(factor.solved, products, gram, factor.solve)
        return Terms(len(z), factor.logdet, gram, d_logdet, d_gram, information)

    def _finite_differences(self, kernel: Kernel, factor: "TaperedFactor") -> tuple[Floats, Floats]:
        """Return the derivatives of log |Σ| by k parameters, and each dΣ Σ⁻¹Z, of shape (k, n, q).

        SciPy cannot select entries of a sparse inverse, so a derivative costs a factorisation.
        """
        z = self.sample.columns
        n = len(z)
        solved = factor.solved
        variances = (kernel.partial_sill, kernel.nugget)  # They are parameters 0 and 1.
        larger = 1 if kernel.nugget > kernel.partial_sill else 0
        smaller = 1 - larger

        d_logdet = np.empty(len(kernel.derivatives))
        products = np.empty((len(kernel.derivatives), *z.shape))
        for j, name in enumerate(kernel.derivatives):
            if j == larger:
                continue
            moved_kernel, step = _perturbed(kernel, name, typical_variance=exp(factor.logdet / n))
            moved = self.factor(moved_kernel)
            d_logdet[j] = (moved.logdet - factor.logdet) / step
            products[j] = (moved.multiply(solved) - factor.multiply(solved)) / step

        # Σ is the sum of each variance times its dΣ, so one derivative follows from the other.
        d_logdet[larger] = (n - variances[smaller] * d_logdet[smaller]) / variances[larger]
        products[larger] = (z - variances[smaller] * products[smaller]) / variances[larger]
        return d_logdet, products

    def factor(self, kernel: Kernel) -> "TaperedFactor":
        tapered = Kernel(kernel.covariance, kernel.space, factored=True, taper=self.taper)
        return TaperedFactor(self.sample, tapered, self.elimination_order)

    def pilot(self) -> Likelihood | None:
        """Return the likelihood of the least squares residuals in a few compact patches.

        There is no pilot if the patches would hold over a third of the sample.
        """
        points = self.sample.points
        if len(points) < 3 * _PILOT_PATCHES * _PILOT_PATCH_SIZE:
            return None
        # The sample is in spatial order, so a run of rows is a compact patch.
        starts = np.arange(_PILOT_PATCHES) * (len(points) // _PILOT_PATCHES)
        rows = np.add.outer(starts, np.arange(_PILOT_PATCH_SIZE)).ravel()
        patches = SampleArrays(points[rows], self.sample.response[rows], self.sample.space)
        return replace(self, sample=patches)

    def adapted(self, kernel: Kernel) -> System:
        return self


class TaperedFactor:
    """A sparse Cholesky factor of the tapered covariance matrix. `Factor` describes the methods.

    The matrix's rows are in the elimination `order`, but arguments and results are in the sample's.
    """

    exact: ClassVar[bool] = False

    def __init__(self, sample: SampleArrays, kernel: Kernel, order: Integers) -> None:
        self._sample = sample
        self._kernel = kernel
        self._order = order
        self._inverse_order = np.argsort(order)
        self._points = kernel.place(sample.points[order])
        self._tree = search_tree(self._points)
        self._matrix: csr_array[np.float64] = tapered_matrix(kernel, self._tree)
        pivots, self._solve = cholesky(self._matrix)
        if not pivots.min() > SINGULAR * (kernel.partial_sill + kernel.nugget):
            raise SingularError
        self.logdet = float(np.log(pivots).sum())

    @cached_property
    def solved(self) -> Floats:
        """The product Σ⁻¹Z, of shape (n, p + 1)."""
        return self.solve(self._sample.columns)

    @cached_property
    def _from_neighbors(self) -> LocalKriging:
        return LocalKriging(self._kernel, self._points, _VARIANCE_NEIGHBORS)

    def multiply(self, columns: Floats) -> Floats:
        """Return the tapered Σ times columns of shape (n, k)."""
        return np.asarray(self._matrix @ columns[self._order])[self._inverse_order]

    def solve(self, columns: Floats) -> Floats:
        return self._solve(columns[self._order])[self._inverse_order]

    def inverse_diagonal(self) -> Floats:
        """Approximate the diagonal of Σ⁻¹ by 1 / each unit's variance given its nearest others."""
        nearest = self._from_neighbors.search.nearest(self._points, _VARIANCE_NEIGHBORS + 1)
        is_dropped = nearest == np.arange(len(nearest))[:, np.newaxis]
        # Others at the same place may crowd a unit out of its own list. The farthest then goes.
        is_dropped[:, -1] |= ~is_dropped.any(axis=1)
        others = nearest[~is_dropped].reshape(len(nearest), -1)
        _, variances = conditionals(self._kernel, self._points, self._points, others)
        return 1 / variances[self._inverse_order]

    def precision(self) -> Precision:
        """Return Vecchia's approximation to the tapered matrix's inverse, which is itself dense."""
        system = VecchiaSystem(self._sample, _PRECISION_NEIGHBORS).adapted(self._kernel)
        return system.factor(self._kernel).precision()

    def krige(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the simple kriging k'Σ⁻¹Z at placed points, and its variances.

        The variances condition on the nearest observations, since a solve for each would be slow.
        """
        _, variances = self._from_neighbors(points, np.empty((len(self._points), 0)))
        return self._covariance_sums(points, self.solved), variances

    def krige_columns(self, points: Floats, columns: Floats) -> Floats:
        """Return the simple kriging k'Σ⁻¹ columns at placed points."""
        return self._covariance_sums(points, self.solve(columns))

    def _covariance_sums(self, points: Floats, weights: Floats) -> Floats:
        """Return the tapered covariances of placed points with the sample, times weights (n, k)."""
        weights = weights[self._order]
        sums = np.empty((len(points), weights.shape[1]))
        order = spatial_order(points)
        for start in range(0, len(points), _POINTS_PER_CHUNK):
            rows = order[start : start + _POINTS_PER_CHUNK]
            sums[rows] = tapered_matrix(self._kernel, self._tree, points[rows]) @ weights
        return sums


def _perturbed(kernel: Kernel, name: str, typical_variance: float) -> tuple[Kernel, float]:
    """Return the kernel with one parameter moved by a small step, and that step.

    The step is on the scale that `Terms` uses: variances as they are, the angle in radians, and the
    logarithms of the others.
    """
    value = parameters(kernel.covariance)[name] or 0.0
    if name in ("partial_sill", "nugget"):
        step = _STEP * max(value, typical_variance)
        moved = value + step
    else:
        step = -_STEP  # The step is downward, because a ratio may be at its limit of 1.
        moved = value + degrees(step) if name == "angle" else value * exp(step)
    covariance = with_parameters(kernel.covariance, **{name: moved})
    return Kernel(covariance, kernel.space), step
