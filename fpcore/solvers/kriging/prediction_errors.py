"""The parts of kriging errors that the prediction of a transformed response needs."""

from dataclasses import replace
from functools import partial

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.neighbors import NeighborSearch, spatial_order
from fpcore.kernels.sums import summation
from fpcore.kernels.vecchia import conditionals
from fpcore.predictive.prediction_errors import PredictionErrors
from fpcore.solvers.kriging.equations import DENSE_PRODUCTS, IllConditionedError, Solution
from fpcore.solvers.kriging.parameterization import NUGGET_FLOOR
from fpcore.solvers.kriging.process import Process

_NEIGHBORS = 24  # A pair's correlation is conditioned on this many observations.
_PAIRS_PER_CHUNK = 2**15


def kriging_errors(
    process: Process, points: Floats, design: Floats, freedom: float
) -> PredictionErrors:
    """Return the parts of the universal kriging errors at new units.

    With V the covariance of the coefficients and H = Σ⁻¹XV, a unit with covariates x and
    covariances c has the Lagrange multipliers μ = Vx − H'c. The trend's part of its error has the
    variance μ'V⁻¹μ, and the excess is 2x'μ (Cressie 1993, equation 3.2.40).
    """
    if not (len(points) and process.scale):
        no_errors = np.zeros((len(points), 0))
        return PredictionErrors(loadings=no_errors, excess=np.zeros(len(points)), freedom=freedom)
    equations = process.equations
    placed = process.kernel.place(points)
    x = process.trend.rotate(design)
    gls = _generalized_least_squares(process)
    covariance = equations.design.T @ gls.covariances  # For ΣH = XV, and X is orthonormal.
    multipliers = x @ covariance
    has_field = bool(process.kernel.partial_sill)
    if has_field:
        sums = summation(process.kernel, equations.points, placed, DENSE_PRODUCTS**2)
        for column, weights in zip(multipliers.T, gls.weights.T, strict=True):
            column -= sums(np.ascontiguousarray(weights))

    factor = process.scale * process.trend.spread**2
    values, vectors = np.linalg.eigh(covariance)
    return PredictionErrors(
        loadings=multipliers @ (vectors * np.sqrt(factor / np.where(values > 0, values, np.inf))),
        excess=2 * factor * np.einsum("np,np->n", x, multipliers),
        freedom=freedom,
        nugget=factor * process.kernel.nugget,
        order=spatial_order(placed),
        correlations=partial(simple_correlations, process, placed) if has_field else None,
    )


def generalized_leverages(process: Process) -> Floats:
    """Return the diagonal of X(X'Σ⁻¹X)⁻¹X'Σ⁻¹, in the order in which the sample was given."""
    leverages = np.empty(len(process.order))
    weights = _generalized_least_squares(process).weights
    leverages[process.order] = np.einsum("np,np->n", weights, process.equations.design)
    return leverages


def _generalized_least_squares(process: Process) -> Solution:
    """Return the weights H of the coefficients, which krige a trend without any field."""
    equations = process.equations
    n, p = equations.design.shape
    if not p:
        return Solution(np.zeros((n, 0)), np.zeros((n, 0)))
    try:
        return equations.solve(np.zeros((n, p)), np.eye(p))
    except IllConditionedError:
        return equations.conjugate_gradients(np.zeros((n, p)), np.eye(p))


def simple_correlations(
    process: Process, placed: Floats, left: Integers, right: Integers
) -> Floats:
    """Return the correlations of pairs of simple kriging errors, given the nearest observations.

    The squared correlation is the share of the left unit's variance that observing the right one
    would remove.
    """
    correlations = np.empty(len(left))
    if not len(left):
        return correlations
    observed = process.equations.points
    search = NeighborSearch(observed)
    kernel = process.kernel
    # A tiny nugget keeps units at one place from making a matrix singular.
    nugget = max(kernel.nugget, NUGGET_FLOOR * kernel.partial_sill)
    kernel = Kernel(replace(kernel.covariance, nugget=nugget), kernel.space, factored=True)
    for start in range(0, len(left), _PAIRS_PER_CHUNK):
        chunk = slice(start, start + _PAIRS_PER_CHUNK)
        targets = placed[left[chunk]]
        neighbors = search.nearest(targets, _NEIGHBORS)
        _, before = conditionals(kernel, observed, targets, neighbors)

        partners = len(observed) + np.arange(len(targets), dtype=neighbors.dtype)
        sources = np.concatenate([observed, placed[right[chunk]]])
        neighbors = np.column_stack([neighbors, partners])
        weights, after = conditionals(kernel, sources, targets, neighbors)
        correlations[chunk] = np.sign(weights[:, -1]) * np.sqrt(np.clip(1 - after / before, 0, 1))
    return correlations
