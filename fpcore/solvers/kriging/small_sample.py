"""The kriged mean of a population from a small sample, for studies that repeat it very often.

It is `Kriging("y ~ 1")` with an exponential covariance: the same criterion, coordinates and limits.
Here the kernel takes several covariances at once, so Newton's method needs no derivatives.
"""

from math import exp, floor, log, sqrt

import numpy as np
from scipy.linalg import lapack

from fpcore._types import Floats, Integers
from fpcore.covariance import Exponential
from fpcore.estimate import Results
from fpcore.intervals import adjusted_interval, normal_interval, skew_of_prediction
from fpcore.kernels.kernel import Kernel, Space
from fpcore.kernels.small_likelihoods import small_deviances, small_distances
from fpcore.kernels.sums import grid_pays, group_forms, summation
from fpcore.solvers.kriging.curvature import Shape, shape_at
from fpcore.solvers.kriging.parameterization import (
    LEAST_SIGNAL,
    LONGEST_RANGE,
    NUGGET_FLOOR,
    SHORTEST_RANGE,
)
from fpcore.solvers.kriging.sigma_points import sigma_points, with_estimation

_TOLERANCE = 0.02  # of the deviance, before a last step
_MOST_STEPS = 40
_START_RANGES = np.linspace(0, 1, 12)  # along the logarithms of those that data can tell apart
_START_SHARES = np.tile([0.7, 0.25], 6)  # of the nugget in the variance
_LONGEST_STEPS = 0.4, 1.5
_NODE_STEP, _NODES = 0.25, np.arange(-2, 4)  # in the log range
_LAGRANGE = np.linalg.inv(np.vander(_NODES, increasing=True).T)
_MOST_CACHED = 2**18  # units


class Frame:
    """Units, and each one's mean semivariance with all of them at a partial sill of 1.

    That is smooth in the range. If the frame is `reused`, it is interpolated between nodes.
    """

    def __init__(self, points: Floats, globe: bool, reused: bool) -> None:
        self.points, self.globe, self._space = points, globe, Space.around(points, globe)
        self._reused = reused and len(points) <= _MOST_CACHED
        self._nodes: dict[int, tuple[Floats, float]] = {}

    def distances(self, rows: Integers) -> Floats:
        points = self.points[rows]
        return small_distances(points, self._space.globe)

    def semivariances(self, reach: float, rows: Integers) -> tuple[Floats, float]:
        """Those of some rows, and the mean of all."""
        size, ones = len(self.points), np.ones(len(self.points))
        if not self._reused:
            if grid_pays(size**2 / 2, size, self.points.shape[1]):
                every = self._everywhere(reach, self.points)
                return every[rows], float(every.mean())
            form = group_forms(self._kernel(reach), self.points, ones, np.array([0, size]))
            return self._everywhere(reach, self.points[rows]), 1 - form.item() / size**2
        place = log(reach) / _NODE_STEP
        weights = _LAGRANGE @ (place - floor(place)) ** np.arange(len(_NODES))
        nodes = [self._node(k) for k in (floor(place) + _NODES).tolist()]
        return weights @ [each[rows] for each, _ in nodes], float(
            weights @ [mean for _, mean in nodes]
        )

    def _node(self, k: int) -> tuple[Floats, float]:
        if k not in self._nodes:
            each = self._everywhere(exp(k * _NODE_STEP), self.points)
            self._nodes[k] = each, float(each.mean())
        return self._nodes[k]

    def _everywhere(self, reach: float, targets: Floats) -> Floats:
        sums = summation(self._kernel(reach), self.points, targets, 1e8)
        return 1 - sums(np.ones(len(self.points))) / len(self.points)

    def _kernel(self, reach: float) -> Kernel:
        return Kernel(Exponential(1.0, reach, 0.0), self._space)


class SmallKriging:
    """Its coordinates are the chart's: the nugget's share, and the log of the range in spacings."""

    def __init__(self, frame: Frame, rows: Integers, response: Floats) -> None:
        self._frame, self._rows, self._distances = frame, rows, frame.distances(rows)
        self._centre, self._spread = float(response.mean()), float(response.std())
        self._y = (response - self._centre) / (self._spread or 1)
        self._squares, self._unit = (
            self._distances**2,
            Kernel(Exponential(1.0, 1.0, 0.0), Space(np.zeros(1)), factored=True),
        )

        points, apart = frame.points[rows], np.where(self._distances > 0, self._distances, np.inf)
        extent = float(np.linalg.norm(points.max(axis=0) - points.min(axis=0))) or 1.0
        self._spacing = min(float(np.sort(apart.min(axis=1))[len(rows) // 2]), extent)
        self._widest = log(2 * extent / self._spacing)
        self._lower = np.array([0, log(SHORTEST_RANGE)])
        self._upper = np.array([1 - LEAST_SIGNAL, log(LONGEST_RANGE * extent / self._spacing)])
        # None is no spatial dependence, which is also exact for a constant or a census.
        self.x = self._search() if np.ptp(response) and len(rows) < len(frame.points) else None

    def mean(self, adjusted: bool, level: float) -> Results:
        value, variance, residuals = self._predict(self.x, adjusted)
        if not adjusted:
            return normal_interval(value, variance, level)
        others, n = [], len(self._rows)
        if self.x is not None:
            sides = np.array([1, self._widest + 1])
            points = sigma_points(self.deviances, self.x, self._lower, self._upper, sides)
            others = [self._predict(x, False)[:2] for x in points]
        skew = skew_of_prediction(residuals, np.array([n]), np.array([n / len(self._frame.points)]))
        return adjusted_interval(
            value, *with_estimation(value, variance, others, n - 1), skew, level
        )

    def deviances(self, points: Floats) -> Floats:
        trials = np.empty(points.shape)
        trials[:, 0], trials[:, 1] = self._range_and_ratio(points[:, 0], points[:, 1])
        return small_deviances(self._unit, self._squares, self._y, trials)

    def _range_and_ratio(self, share: Floats, u: Floats) -> tuple[Floats, Floats]:
        spacings = np.exp(u)
        return self._spacing * spacings, share / ((1 - share) * (1 + spacings)) + NUGGET_FLOOR

    def _search(self) -> Floats | None:
        starts, n = np.empty((len(_START_SHARES), 2)), len(self._rows)
        starts[:, 1] = u = _START_RANGES * (self._widest + 1) - 1
        starts[:, 0] = _START_SHARES / (_START_SHARES + (1 - _START_SHARES) / (1 + np.exp(u)))
        x = starts[self.deviances(starts).argmin()]
        here = shape_at(self.deviances, x, self._lower, self._upper)
        step, gain = self._step(x, here)
        for _ in range(_MOST_STEPS):
            moved = np.minimum(np.maximum(x + step, self._lower), self._upper)
            if gain < _TOLERANCE:
                break
            there = shape_at(self.deviances, moved, self._lower, self._upper)
            if there.value < here.value:
                x, here, (step, gain) = moved, there, self._step(moved, there)
            else:
                step, gain = step / 3, gain / 3
        return moved if here.value < n * log(n) - 1e-6 else None

    def _step(self, x: Floats, here: Shape) -> tuple[Floats, float]:
        """Newton's, downhill and along any limit that it rests on, and its promised gain."""
        sides = zip(
            *(v.tolist() for v in (here.gradient, x, self._lower, self._upper)), strict=True
        )
        g, h = (0.0 if (at <= low if s > 0 else at >= high) else s for s, at, low, high in sides)
        (a, b), (_, c) = here.hessian.tolist()
        b *= bool(g and h)
        # The Hessian's absolute value is (H² + |det H|) over the sum of its eigenvalues' sizes.
        size = abs(a * c - b * b) + 1e-9
        total = sqrt(a * a + 2 * b * b + c * c + 2 * size)
        a, b, c = a * a + b * b + size, b * (a + c), c * c + b * b + size
        s, u = (b * h - c * g) / (size * total), (b * g - a * h) / (size * total)
        shrink = max(abs(s) / _LONGEST_STEPS[0], abs(u) / _LONGEST_STEPS[1], 1)
        return np.array([s / shrink, u / shrink]), -(g * s + h * u) / (2 * shrink)

    def _predict(self, x: Floats | None, residuals: bool) -> tuple[Floats, Floats, Floats]:
        """The mean, its variance, and if asked the standardised leave-one-out residuals."""
        n, size, y = len(self._rows), len(self._frame.points), self._y
        if x is None:
            variance = self._spread**2 / (n - 1) * (1 - n / size)
            return np.array([self._centre]), np.array([variance]), y
        reach, ratio = map(float, self._range_and_ratio(x[0], x[1]))
        own, overall = self._frame.semivariances(reach, self._rows)
        v = np.exp(self._distances / -reach)
        v.flat[:: n + 1] += ratio
        lower = lapack.dpotrf(v.T, lower=1, overwrite_a=1)[0]
        columns = np.array([np.ones(n), y, ratio / size - own])  # the last is Cov(y, mean) − 1
        solved = lapack.dpotrs(lower, columns.T, lower=1)[0]
        (ones, ones_y, ones_c), (_, y_y, y_c), (_, _, c_c) = (columns @ solved).tolist()
        beta, gap = ones_y / ones, 1 - ones_c
        scale = self._spread**2 * (y_y - beta * ones_y) / (n - 1)
        variance = scale * (ratio / size - overall - c_c + gap**2 / ones - 1)
        if residuals:
            diagonal = np.diagonal(lapack.dpotri(lower, lower=1)[0]) - solved[:, 0] ** 2 / ones
            y = (solved[:, 1] - beta * solved[:, 0]) / np.sqrt(diagonal)
        return np.array([self._centre + self._spread * (y_c + gap * beta)]), np.array([variance]), y
