"""The kriged mean of a population from a small sample, for studies that repeat it very often.

The model is `Kriging("y ~ 1")` with an exponential covariance, and it is fitted in the same way.
What is saved is the work on the whole frame, whose mean semivariances serve every sample.
"""

from math import exp, floor, log
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fpcore._types import Floats, Integers
from fpcore.covariance import Exponential
from fpcore.estimate import Results
from fpcore.intervals import adjusted_interval, normal_interval, skew_of_prediction
from fpcore.kernels.kernel import Kernel, Space
from fpcore.kernels.small_likelihoods import small_distances
from fpcore.kernels.sums import grid_pays, group_forms, summation
from fpcore.solvers.kriging.fitting import fit_process
from fpcore.solvers.kriging.process import Process
from fpcore.solvers.kriging.sigma_points import adjusted_variances

_TEMPLATE = Exponential()

# Mean semivariances are interpolated in the log range, by the polynomial through six nodes.
_NODE_STEP = 0.25
_NODES = np.arange(-2, 4)
_LAGRANGE = np.linalg.inv(np.vander(_NODES, increasing=True).T)
_MOST_CACHED = 2**18  # A frame of more units than this does not keep its nodes.
_EXACT_PAIRS = 1e8


class _Semivariances(NamedTuple):
    """Mean semivariances under an exponential covariance with a partial sill of 1 and no nugget."""

    by_unit: Floats  # of each of some units with all units of the frame
    overall: float  # over all pairs of the frame's units


class Frame:
    """The locations of a population's units, and their mean semivariances at any range.

    These are smooth in the range. If the frame is `reused` for many samples, they are computed at
    fixed ranges, kept, and interpolated.
    """

    def __init__(self, points: Floats, globe: bool, reused: bool) -> None:
        self.points = points
        self.globe = globe
        self._space = Space.around(points, globe)
        self._reused = reused and len(points) <= _MOST_CACHED
        self._nodes: dict[int, _Semivariances] = {}

    def distances(self, rows: Integers) -> Floats:
        """Return the matrix of distances among some units."""
        return small_distances(self.points[rows], self._space.globe)

    def semivariances(self, range_: float, rows: Integers) -> _Semivariances:
        """Return some units' mean semivariances with the whole frame, and the frame's own."""
        if self._reused:
            return self._interpolated(range_, rows)
        size, dimensions = self.points.shape
        if grid_pays(size**2 / 2, size, dimensions):
            by_unit = self._mean_semivariances(range_, self.points)
            return _Semivariances(by_unit[rows], float(by_unit.mean()))
        one_group = np.array([0, size])
        correlations = group_forms(self._kernel(range_), self.points, np.ones(size), one_group)
        by_unit = self._mean_semivariances(range_, self.points[rows])
        return _Semivariances(by_unit, 1 - correlations.item() / size**2)

    def _interpolated(self, range_: float, rows: Integers) -> _Semivariances:
        """Return the semivariances by Lagrange interpolation between the nodes around a range."""
        position = log(range_) / _NODE_STEP
        below = floor(position)
        weights = _LAGRANGE @ (position - below) ** np.arange(len(_NODES))
        nodes = [self._node(k) for k in (below + _NODES).tolist()]
        by_unit = weights @ [node.by_unit[rows] for node in nodes]
        overall = weights @ [node.overall for node in nodes]
        return _Semivariances(by_unit, float(overall))

    def _node(self, k: int) -> _Semivariances:
        """Return all units' semivariances at the range of node k, computing them only once."""
        if k not in self._nodes:
            by_unit = self._mean_semivariances(exp(k * _NODE_STEP), self.points)
            self._nodes[k] = _Semivariances(by_unit, float(by_unit.mean()))
        return self._nodes[k]

    def _mean_semivariances(self, range_: float, targets: Floats) -> Floats:
        """Return 1 minus each target's mean correlation with the frame's units."""
        size = len(self.points)
        sums = summation(self._kernel(range_), self.points, targets, _EXACT_PAIRS)
        return 1 - sums(np.ones(size)) / size

    def _kernel(self, range_: float) -> Kernel:
        return Kernel(Exponential(1.0, range_, 0.0), self._space)


class _KrigedMean(NamedTuple):
    """The prediction of the population's mean under one covariance."""

    estimate: Floats  # (1,)
    variance: Floats  # (1,)
    residuals: Floats  # (n,): the standardised leave-one-out errors, if they were asked for


class SmallSampleKriging:
    """Ordinary kriging fitted by REML to the `response` at some `rows` of a frame."""

    def __init__(self, frame: Frame, rows: Integers, response: Floats) -> None:
        self._frame = frame
        self._rows = rows
        self._sample_mean = float(response.mean())
        self._sample_sd = float(response.std())
        self._y = (response - self._sample_mean) / (self._sample_sd or 1)
        # For a constant or a census, the answer is the same under any covariance.
        self._process = None
        if np.ptp(response) > 0 and len(rows) < len(frame.points):
            ones = np.ones((len(rows), 1))
            points = frame.points[rows]
            self._process = fit_process(response, ones, points, _TEMPLATE, globe=frame.globe)

    def mean(self, adjusted: bool, level: float) -> Results:
        """Return the population's kriged mean, with the normal interval or the `adjusted` one."""
        kriged = self._krige(self._process, with_residuals=adjusted)
        if not adjusted:
            return normal_interval(kriged.estimate, kriged.variance, level)

        perturbed = []
        for process in self._process.at_sigma_points(_TEMPLATE) if self._process else []:
            moved = self._krige(process, with_residuals=False)
            perturbed.append((moved.estimate, moved.variance))
        n = len(self._rows)
        variance, freedom = adjusted_variances(kriged.estimate, kriged.variance, perturbed, n - 1)
        sampling_fraction = n / len(self._frame.points)
        skew = skew_of_prediction(kriged.residuals, np.array([n]), np.array([sampling_fraction]))
        return adjusted_interval(kriged.estimate, variance, freedom, skew, level)

    def _krige(self, process: Process | None, with_residuals: bool) -> _KrigedMean:
        """Return the ordinary block kriging of the population's mean, under a process's covariance.

        V is the sample's covariance matrix over the partial sill. The observations' covariances
        with the mean are 1 + c on that scale. The 1 drops out because the weights sum to 1, and
        leaving it out keeps the digits that a long range would cancel.
        """
        n = len(self._rows)
        size = len(self._frame.points)
        y = self._y
        if process is None or not process.unit_covariance.partial_sill:
            variance = self._sample_sd**2 / (n - 1) * (1 - n / size)
            return _KrigedMean(np.array([self._sample_mean]), np.array([variance]), y)

        kernel = Kernel(process.unit_covariance, process.system.sample.space)
        range_ = kernel.range
        ratio = kernel.nugget / kernel.partial_sill
        semivariances = self._frame.semivariances(range_, self._rows)
        v = np.exp(self._frame.distances(self._rows) / -range_)
        v.flat[:: n + 1] += ratio
        lower = lapack.dpotrf(v.T, lower=1, overwrite_a=1)[0]
        c = ratio / size - semivariances.by_unit
        columns = np.array([np.ones(n), y, c])
        solved = lapack.dpotrs(lower, columns.T, lower=1)[0]
        # Each name is a product a'V⁻¹b.
        (one_one, one_y, one_c), (_, y_y, y_c), (_, _, c_c) = (columns @ solved).tolist()

        beta = one_y / one_one
        gap = 1 - one_c
        estimate = self._sample_mean + self._sample_sd * (y_c + gap * beta)
        partial_sill = self._sample_sd**2 * (y_y - beta * one_y) / (n - 1)
        variance = partial_sill * (
            ratio / size - semivariances.overall - c_c + gap**2 / one_one - 1
        )

        residuals = y
        if with_residuals:
            # They are (Py)_i / √P_ii, with P the REML projection (Dubrule 1983).
            inverse = lapack.dpotri(lower, lower=1)[0]
            p_ii = np.diagonal(inverse) - solved[:, 0] ** 2 / one_one
            residuals = (solved[:, 1] - beta * solved[:, 0]) / np.sqrt(p_ii)
        return _KrigedMean(np.array([estimate]), np.array([variance]), residuals)
