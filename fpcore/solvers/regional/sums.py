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
_EXACT_PAIRS = 1e8
_DENSE_UP_TO = 2000  # observations in a block, for products with their correlation matrix


class Nodes:
    """Decays from which a function of the decay can be interpolated at all of those given."""

    def __init__(self, layout: Layout, decays: Floats) -> None:
        x = np.log(np.unique(decays))
        if len(x) > 1:  # exp(−d e^x) is analytic in a strip, which sets Chebyshev's rate
            strip = pi / 4 if isinstance(layout.shape, Gaussian | Spherical) else pi / 2
            middle, half = (x[-1] + x[0]) / 2, (x[-1] - x[0]) / 2
            count = min(ceil(-log(_INTERPOLATION_ERROR) / np.arcsinh(strip / half)), _MOST_NODES)
            if count < len(x):
                x = middle + half * np.cos(pi * (np.arange(count) + 0.5) / count)
        self.decays = np.exp(x) if layout.shape else x[:0]
        self._basis = BarycentricInterpolator(x, np.eye(len(x)), rng=0) if len(x) > 1 else None

    def weights(self, decays: Floats) -> Floats:
        """(decays, nodes)"""
        if self._basis is None:
            return np.ones((len(decays), len(self.decays)))
        return np.asarray(self._basis(np.log(decays)))


class Block(NamedTuple):
    """Unobserved rows with weights b, in columns. Column j has offsets[j] to offsets[j + 1]."""

    points: Floats
    b: Floats
    offsets: Integers
    observed: slice  # the block's part of the sample

    def sums(self, kernel: Kernel, observed: Floats) -> Floats:
        """(observed, columns)"""
        large = self._large(len(observed))
        out = np.empty((len(observed), len(large)))
        if not large.all():
            out[:, ~large] = group_sums(kernel, *self._only(~large), observed).T
        for j in np.flatnonzero(large):
            rows = slice(*self.offsets[j : j + 2])
            out[:, j] = summation(kernel, self.points[rows], observed, _EXACT_PAIRS)(self.b[rows])
        return out

    def errors(self, kernel: Kernel, observed: Floats, lam: Floats) -> tuple[Floats, Floats]:
        """Rw at the observations and w'Rw, where each w is a column's b and −λ."""
        large = self._large(len(observed))
        cross, forms = np.zeros(lam.shape), np.zeros(len(large))
        if not large.all():
            small, own = self._only(~large), lam[:, ~large]
            forms[~large] = group_forms(kernel, *small)
            if len(observed):
                c = group_sums(kernel, *small, observed).T
                cross[:, ~large] = c - multiplier(kernel, observed)(own)
                forms[~large] -= np.einsum("nj,nj->j", own, c + cross[:, ~large])
        for j in np.flatnonzero(
            large
        ).tolist():  # all of w on one grid, whose own errors then cancel
            points, w = self._error(j, observed, lam)
            if len(observed):
                cross[:, j] = summation(kernel, points, observed, _EXACT_PAIRS)(w)
            forms[j] = quadratic_form(kernel, points, w, besides=0.0)
        return cross, forms

    def joint_errors(self, kernel: Kernel, observed: Floats, lam: Floats) -> tuple[Floats, Floats]:
        """The same with the forms between columns, at a pass over all the rows for each."""
        width, everywhere = lam.shape[1], np.concatenate([observed, self.points])
        cross, forms = np.zeros(lam.shape), np.zeros((width, width))
        columns = np.repeat(np.arange(width), np.diff(self.offsets))
        for j in np.unique(columns):
            points, w = self._error(j, observed, lam)
            sums = summation(kernel, points, everywhere, _EXACT_PAIRS)(w)
            cross[:, j], rest = np.split(sums, [len(observed)])
            forms[j] = np.bincount(columns, self.b * rest, width) - cross[:, j] @ lam
        return cross, (forms + forms.T) / 2

    def _error(self, j: int, observed: Floats, lam: Floats) -> tuple[Floats, Floats]:
        rows = slice(*self.offsets[j : j + 2])
        return np.concatenate([observed, self.points[rows]]), np.append(-lam[:, j], self.b[rows])

    def _large(self, n: int) -> Booleans:
        sizes = np.diff(self.offsets)
        pairs = sizes * (n + sizes / 2)
        pays = grid_pays(pairs, n + sizes, self.points.shape[1])
        return np.asarray(pays & (pairs.sum() > _EXACT_PAIRS))

    def _only(self, columns: Booleans) -> tuple[Floats, Floats, Integers]:
        if columns.all():
            return self[:3]
        sizes = np.diff(self.offsets)
        rows = np.repeat(columns, sizes)
        return self.points[rows], self.b[rows], np.append(0, np.cumsum(sizes[columns]))


def multiplier(kernel: Kernel, points: Floats) -> Callable[[Floats], Floats]:
    if len(points) <= _DENSE_UP_TO:
        return kernel.correlations(points, points).__matmul__
    sums = summation(kernel, points, points, _DENSE_UP_TO**2)
    return lambda columns: np.column_stack([sums(column) for column in columns.T])
