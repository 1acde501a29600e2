"""The prediction of observations from the other units or clusters, under one θ."""

from functools import partial

import numpy as np
from scipy import sparse

from fpcore._types import Floats, Integers
from fpcore.kernels.neighbors import NeighborSearch
from fpcore.solvers.left_out import Clusters, LeftOutErrors, Precision, left_out_errors
from fpcore.solvers.precisions import (
    DensePrecision,
    DiagonalPrecision,
    EffectCovariance,
    MixedPrecision,
    SparsePrecision,
)
from fpcore.solvers.regional.factor import Factor


def regional_errors(factor: Factor, clusters: Clusters) -> LeftOutErrors:
    """Return the errors of predicting each cluster from the others, or NaN where they cannot."""
    layout = factor.layout
    precision = _without_effects(factor)
    if factor.delta:
        loadings = sparse.csr_array(factor.whitener.T @ factor.whitened_indicators)
        information = sparse.csr_array(factor.whitened_indicators.T @ factor.whitened_indicators)
        covariance = EffectCovariance(information + sparse.eye_array(layout.regions))
        precision = MixedPrecision(precision, loadings, covariance)
    p_y = factor.solve(layout.columns) @ np.append(-factor.coefficients.mean, 1)
    return left_out_errors(clusters, precision, layout.rows.design, p_y, layout.prior[:, :-1])


def _without_effects(factor: Factor) -> Precision:
    """Return the precision of the field and the noise."""
    if not factor.layout.has_field:
        return DiagonalPrecision(1 / factor.nuggets)
    if factor.layout.neighbors is None:
        return DensePrecision(np.ascontiguousarray(factor.whitener.T))
    return SparsePrecision(sparse.csr_array(factor.whitener.T), partial(_variances_given, factor))


def _variances_given(factor: Factor, units: Integers, others: Integers) -> Floats:
    """Return the variances of some observations, given the nearest of others in their blocks."""
    layout = factor.layout
    targets = layout.rows.take(units)
    count = 2 * (layout.neighbors or 0) + 1
    nearest = np.full((len(units), count), -1, dtype=np.int32)
    blocks = layout.block_of(targets.regions)
    other_blocks = layout.block_of(layout.rows.regions[others])
    for block in np.intersect1d(blocks, other_blocks):
        sources = others[other_blocks == block]
        is_inside = blocks == block
        search = NeighborSearch(layout.rows.points[sources])
        found = search.nearest(targets.points[is_inside], count)
        nearest[is_inside, : found.shape[1]] = sources[found]
    _, variances = layout.condition(factor.theta, layout.rows, targets, nearest)
    return np.asarray(variances + factor.nuggets[units])
