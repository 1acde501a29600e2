"""Correlation sums over the unobserved units of a block, and their interpolation in the decay."""

from collections.abc import Callable
from math import ceil, log, pi
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from fpcore._types import Booleans, Floats, Integers
from fpcore.covariance import Gaussian, Spherical
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.quadratic_forms import quadratic_form
from fpcore.kernels.sums import grid_pays, group_forms, group_sums, summation
from fpcore.solvers.regional.layout import Layout

_INTERPOLATION_ERROR = 1e-5
_MOST_NODES = 80
_EXACT_PAIRS = 1e8  # Sums over more pairs of points than this may be approximated on a grid.
_DENSE_UP_TO = 2000  # The correlation matrix of up to this many observations is held in memory.


class DecayNodes:
    """A few decays, from which a smooth function of the decay is interpolated at all those given.

    They are Chebyshev nodes in the log decay, or the given decays themselves if those are fewer.
    """

    def __init__(self, layout: Layout, decays: Floats) -> None:
        x = np.log(np.unique(decays))
        if len(x) > 1:
            # exp(−d eˣ) is analytic in a strip, whose width sets the rate of convergence.
            strip = pi / 4 if isinstance(layout.family, Gaussian | Spherical) else pi / 2
            middle = (x[-1] + x[0]) / 2
            half_width = (x[-1] - x[0]) / 2
            needed = ceil(-log(_INTERPOLATION_ERROR) / np.arcsinh(strip / half_width))
            count = min(needed, _MOST_NODES)
            if count < len(x):
                x = middle + half_width * np.cos(pi * (np.arange(count) + 0.5) / count)
        self.decays = np.exp(x) if layout.has_field else np.empty(0)
        self._basis = BarycentricInterpolator(x, np.eye(len(x)), rng=0) if len(x) > 1 else None

    def weights(self, decays: Floats) -> Floats:
        """Return the interpolation weights at these decays, of shape (decays, nodes)."""
        if self._basis is None:
            return np.ones((len(decays), len(self.decays)))
        return np.asarray(self._basis(np.log(decays)))


class Block(NamedTuple):
    """The unobserved rows of one block, with their weights b, sorted into columns by domain.

    In the methods, R is the field's correlation matrix, `observed` holds the points of the block's
    observations, and `kriging_weights` (observed, columns) holds λ. A column's prediction error has
    the weights w, which are −λ on the observations and b on the column's rows.
    """

    points: Floats
    b: Floats
    offsets: Integers  # Column j has the rows from offsets[j] to offsets[j + 1].
    observed: slice  # the block's part of the sample

    def sums(self, kernel: Kernel, observed: Floats) -> Floats:
        """Return Rb at the observations, of shape (observed, columns)."""
        is_large = self._is_large(len(observed))
        sums = np.empty((len(observed), len(is_large)))
        if not is_large.all():
            small = self._with_columns(~is_large)
            sums[:, ~is_large] = small._exact_sums(kernel, observed)
        for column in np.flatnonzero(is_large).tolist():
            rows = self._rows_of(column)
            correlate = summation(kernel, self.points[rows], observed, _EXACT_PAIRS)
            sums[:, column] = correlate(self.b[rows])
        return sums

    def errors(
        self, kernel: Kernel, observed: Floats, kriging_weights: Floats
    ) -> tuple[Floats, Floats]:
        """Return Rw at the observations, of shape (observed, columns), and each column's w'Rw."""
        is_large = self._is_large(len(observed))
        is_small = ~is_large
        cross = np.zeros(kriging_weights.shape)
        forms = np.zeros(len(is_large))
        if is_small.any():
            small = self._with_columns(is_small)
            forms[is_small] = group_forms(kernel, small.points, small.b, small.offsets)
            if len(observed):
                weights = kriging_weights[:, is_small]
                sums = small._exact_sums(kernel, observed)
                cross[:, is_small] = sums - multiplier(kernel, observed)(weights)
                forms[is_small] -= np.einsum("nj,nj->j", weights, sums + cross[:, is_small])
        # A large column puts all of w on one grid, whose own errors then cancel.
        for column in np.flatnonzero(is_large).tolist():
            points, w = self._error_weights(column, observed, kriging_weights)
            if len(observed):
                cross[:, column] = summation(kernel, points, observed, _EXACT_PAIRS)(w)
            forms[column] = quadratic_form(kernel, points, w, besides=0.0)
        return cross, forms

    def joint_errors(
        self, kernel: Kernel, observed: Floats, kriging_weights: Floats
    ) -> tuple[Floats, Floats]:
        """Return Rw at the observations, and w'Rw between all columns, (columns, columns).

        This takes a pass over all the rows for each column.
        """
        width = kriging_weights.shape[1]
        all_points = np.concatenate([observed, self.points])
        cross = np.zeros(kriging_weights.shape)
        forms = np.zeros((width, width))
        columns = np.repeat(np.arange(width), np.diff(self.offsets))
        for column in np.unique(columns):
            points, w = self._error_weights(column, observed, kriging_weights)
            sums = summation(kernel, points, all_points, _EXACT_PAIRS)(w)
            cross[:, column], at_unobserved = np.split(sums, [len(observed)])
            over_unobserved = np.bincount(columns, self.b * at_unobserved, width)
            forms[column] = over_unobserved - cross[:, column] @ kriging_weights
        return cross, (forms + forms.T) / 2

    def _rows_of(self, column: int) -> slice:
        return slice(self.offsets[column], self.offsets[column + 1])

    def _exact_sums(self, kernel: Kernel, observed: Floats) -> Floats:
        """Return Rb at the observations, summed pair by pair, of shape (observed, columns)."""
        return group_sums(kernel, self.points, self.b, self.offsets, observed).T

    def _error_weights(
        self, column: int, observed: Floats, kriging_weights: Floats
    ) -> tuple[Floats, Floats]:
        """Return the points that one column's prediction error involves, and its weights w."""
        rows = self._rows_of(column)
        points = np.concatenate([observed, self.points[rows]])
        return points, np.append(-kriging_weights[:, column], self.b[rows])

    def _is_large(self, n: int) -> Booleans:
        """Return whether each column's sums, with n observations, are better made on a grid."""
        sizes = np.diff(self.offsets)
        pairs = sizes * (n + sizes / 2)
        is_quicker = grid_pays(pairs, n + sizes, self.points.shape[1])
        return np.asarray(is_quicker & (pairs.sum() > _EXACT_PAIRS))

    def _with_columns(self, is_kept: Booleans) -> "Block":
        """Return the block with only some of its columns."""
        if is_kept.all():
            return self
        sizes = np.diff(self.offsets)
        rows = np.repeat(is_kept, sizes)
        offsets = np.append(0, np.cumsum(sizes[is_kept]))
        return Block(self.points[rows], self.b[rows], offsets, self.observed)


def multiplier(kernel: Kernel, points: Floats) -> Callable[[Floats], Floats]:
    """Return a function that multiplies columns (points, k) by the points' correlation matrix."""
    if len(points) <= _DENSE_UP_TO:
        return kernel.correlations(points, points).__matmul__
    correlate = summation(kernel, points, points, _DENSE_UP_TO**2)
    return lambda columns: np.column_stack([correlate(column) for column in columns.T])
