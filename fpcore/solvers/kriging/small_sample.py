"""The kriged mean of a population from a small sample, for studies that repeat it very often.

The model is `Kriging("y ~ 1")` with an exponential covariance, with the same REML criterion,
coordinates and limits. Here the compiled core evaluates several covariances at once, so Newton's
method takes its derivatives from finite differences.
"""

from math import exp, floor, log, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fpcore._types import Floats, Integers
from fpcore.covariance import Exponential
from fpcore.estimate import Results
from fpcore.intervals import adjusted_interval, normal_interval, skew_of_prediction
from fpcore.kernels.kernel import Kernel, Space
from fpcore.kernels.small_likelihoods import small_deviances, small_distances
from fpcore.kernels.sums import grid_pays, group_forms, summation
from fpcore.solvers.kriging.curvature import LocalQuadratic, local_quadratic
from fpcore.solvers.kriging.parameterization import (
    LEAST_SIGNAL,
    LONGEST_RANGE,
    NUGGET_FLOOR,
    SHORTEST_RANGE,
)
from fpcore.solvers.kriging.sigma_points import adjusted_variances, sigma_points

_TOLERANCE = 0.02  # A step that predicts a smaller decrease of the deviance is the last.
_TIE = 1e-6  # Spatial dependence must lower the deviance by more than this.
_MOST_STEPS = 40
_LONGEST_SHARE_STEP = 0.4
_LONGEST_RANGE_STEP = 1.5
# Starts are spread evenly over the log ranges that data can tell apart, and alternate between two
# fractions of the nugget in the variance.
_START_RANGES = np.linspace(0, 1, 12)
_START_FRACTIONS = np.tile([0.7, 0.25], 6)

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
    """Ordinary kriging fitted by REML to the `response` at some `rows` of a frame.

    The estimate `x` has the coordinates `share` and `range` of a `Parameterization`. It is None if
    there is no spatial dependence.
    """

    def __init__(self, frame: Frame, rows: Integers, response: Floats) -> None:
        self._frame = frame
        self._rows = rows
        self._distances = frame.distances(rows)
        self._squared_distances = self._distances**2
        self._unit_kernel = Kernel(Exponential(1.0, 1.0, 0.0), Space(np.zeros(1)), factored=True)
        self._sample_mean = float(response.mean())
        self._sample_sd = float(response.std())
        self._y = (response - self._sample_mean) / (self._sample_sd or 1)

        points = frame.points[rows]
        extent = float(np.linalg.norm(points.max(axis=0) - points.min(axis=0))) or 1.0
        to_nearest = np.where(self._distances > 0, self._distances, np.inf).min(axis=1)
        self._spacing = min(float(np.sort(to_nearest)[len(rows) // 2]), extent)
        self._longest_log_range = log(2 * extent / self._spacing)
        self._lower = np.array([0, log(SHORTEST_RANGE)])
        self._upper = np.array([1 - LEAST_SIGNAL, log(LONGEST_RANGE * extent / self._spacing)])
        # For a constant or a census, the answer is the same under any covariance.
        needs_covariance = np.ptp(response) > 0 and len(rows) < len(frame.points)
        self.x = self._search() if needs_covariance else None

    def mean(self, adjusted: bool, level: float) -> Results:
        """Return the population's kriged mean, with the normal interval or the `adjusted` one."""
        kriged = self._krige(self.x, with_residuals=adjusted)
        if not adjusted:
            return normal_interval(kriged.estimate, kriged.variance, level)

        perturbed = []
        if self.x is not None:
            widths = np.array([1, self._longest_log_range + 1])
            for point in sigma_points(self.deviances, self.x, self._lower, self._upper, widths):
                moved = self._krige(point, with_residuals=False)
                perturbed.append((moved.estimate, moved.variance))
        n = len(self._rows)
        variance, freedom = adjusted_variances(kriged.estimate, kriged.variance, perturbed, n - 1)
        sampling_fraction = n / len(self._frame.points)
        skew = skew_of_prediction(kriged.residuals, np.array([n]), np.array([sampling_fraction]))
        return adjusted_interval(kriged.estimate, variance, freedom, skew, level)

    def deviances(self, points: Floats) -> Floats:
        """Return the profiled REML criterion, less a constant, at coordinates of shape (m, 2)."""
        trials = np.empty(points.shape)
        trials[:, 0], trials[:, 1] = self._range_and_ratio(points[:, 0], points[:, 1])
        return small_deviances(self._unit_kernel, self._squared_distances, self._y, trials)

    def _range_and_ratio(self, share: Floats, log_range: Floats) -> tuple[Floats, Floats]:
        """Return the range, and the nugget over the partial sill, from the coordinates."""
        spacings = np.exp(log_range)
        ratio = share / ((1 - share) * (1 + spacings)) + NUGGET_FLOOR
        return self._spacing * spacings, ratio

    def _best_start(self) -> Floats:
        """Return the starting point that has the lowest deviance."""
        log_ranges = _START_RANGES * (self._longest_log_range + 1) - 1
        signals = (1 - _START_FRACTIONS) / (1 + np.exp(log_ranges))
        starts = np.empty((len(log_ranges), 2))
        starts[:, 0] = _START_FRACTIONS / (_START_FRACTIONS + signals)
        starts[:, 1] = log_ranges
        return np.asarray(starts[self.deviances(starts).argmin()])

    def _search(self) -> Floats | None:
        """Return the REML estimate by Newton's method, or None if independence fits as well."""
        x = self._best_start()
        here = local_quadratic(self.deviances, x, self._lower, self._upper)
        step, decrease = self._newton_step(x, here)
        for _ in range(_MOST_STEPS):
            moved = np.minimum(np.maximum(x + step, self._lower), self._upper)
            if decrease < _TOLERANCE:
                break
            there = local_quadratic(self.deviances, moved, self._lower, self._upper)
            if there.value < here.value:
                x = moved
                here = there
                step, decrease = self._newton_step(x, here)
            else:
                step = step / 3
                decrease = decrease / 3
        n = len(self._rows)
        deviance_if_independent = n * log(n)
        return moved if here.value < deviance_if_independent - _TIE else None

    def _newton_step(self, x: Floats, here: LocalQuadratic) -> tuple[Floats, float]:
        """Return a downhill Newton step from x, and the decrease that it predicts.

        A coordinate that presses against its limit stays there. The 2 × 2 algebra is written out,
        because calls to NumPy would take most of the time.
        """
        slopes = here.gradient.tolist()
        for k in (0, 1):
            is_blocked = x[k] <= self._lower[k] if slopes[k] > 0 else x[k] >= self._upper[k]
            if is_blocked:
                slopes[k] = 0.0
        g0, g1 = slopes
        (h00, h01), (_, h11) = here.hessian.tolist()
        if not (g0 and g1):
            h01 = 0.0

        # Making the eigenvalues positive keeps the step downhill. The result is |H| = A / trace,
        # where A = H² + |det H| I, and the trace of |H| is the square root of that of A.
        determinant = abs(h00 * h11 - h01 * h01) + 1e-9
        trace = sqrt(h00 * h00 + 2 * h01 * h01 + h11 * h11 + 2 * determinant)
        a00 = h00 * h00 + h01 * h01 + determinant
        a01 = h01 * (h00 + h11)
        a11 = h11 * h11 + h01 * h01 + determinant
        share_step = (a01 * g1 - a11 * g0) / (determinant * trace)
        range_step = (a01 * g0 - a00 * g1) / (determinant * trace)

        shrink = max(
            abs(share_step) / _LONGEST_SHARE_STEP, abs(range_step) / _LONGEST_RANGE_STEP, 1
        )
        decrease = -(g0 * share_step + g1 * range_step) / (2 * shrink)
        return np.array([share_step / shrink, range_step / shrink]), decrease

    def _krige(self, x: Floats | None, with_residuals: bool) -> _KrigedMean:
        """Return the ordinary block kriging of the population's mean, at the coordinates x.

        V is the sample's covariance matrix over the partial sill. The observations' covariances
        with the mean are 1 + c on that scale. The 1 drops out because the weights sum to 1, and
        leaving it out keeps the digits that a long range would cancel.
        """
        n = len(self._rows)
        size = len(self._frame.points)
        y = self._y
        if x is None:
            variance = self._sample_sd**2 / (n - 1) * (1 - n / size)
            return _KrigedMean(np.array([self._sample_mean]), np.array([variance]), y)

        range_, ratio = map(float, self._range_and_ratio(x[0], x[1]))
        semivariances = self._frame.semivariances(range_, self._rows)
        v = np.exp(self._distances / -range_)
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
