"""The search for the best of a likelihood's local optima.

An isotropic likelihood in a smooth family has few, and a coarse profile along the range finds them.
That of the spherical family, or with a free anisotropy, is rugged. It is screened at many points,
and descents start from those that are lower than their neighbours. The surroundings of the best
optimum are then screened likewise.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from math import inf, pi

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats
from fpcore.kernels.vecchia import SingularError
from fpcore.solvers.kriging.fisher_scoring import Optimum, descend
from fpcore.solvers.kriging.likelihood import Criterion
from fpcore.solvers.kriging.parameterization import LEAST_RATIO, Parameterization

_RIVALS = 4.0  # a start this close to the best one may lead to a better optimum
_DISTINCT = 1e-3  # optima whose criteria differ by less are taken to be one
_MOST_RIVALS = 3
_RANGES = 8  # in the coarse profile
_THOROUGH_UP_TO = 600  # observations: a rugged likelihood is screened beyond its pilot
_AROUND_UP_TO = 5000  # observations: the surroundings of its best optimum are screened
_FULL_EFFORT_UP_TO = 400  # observations: the effort falls in proportion beyond

# The points screened and the descents made, by the number of rugged coordinates.
_SCREENED = {1: 48, 2: 200, 3: 600}
_DESCENTS = {1: 4, 2: 8, 3: 14}
_NUGGET_FRACTIONS = 0.05, 0.4
_SURROUNDINGS = 0.8  # the half-width of the box around the best optimum
_LEAST_AROUND = 24  # points screened in that box
_MOST_ROUNDS = 3


def search(criterion: Criterion, chart: Parameterization) -> list[Optimum]:
    """Return the best local minimum of the criterion that was found, and then its close rivals."""
    n = len(criterion.likelihood.sample.points)
    optima = []
    if (pilot := criterion.likelihood.pilot()) is not None:
        with suppress(SingularError):
            piloted = search(replace(criterion, likelihood=pilot), chart)
            starts = [optimum.x for optimum in (piloted if chart.rugged else piloted[:1])]
            optima = descend_from(criterion, chart, starts)
    if optima and not chart.rugged:
        return _leaders(optima)
    if optima and n > _THOROUGH_UP_TO:
        # A pilot finds the right valley, but its ripples are not those of the likelihood itself.
        return search_around(criterion, chart, optima) if chart.is_rippled else _leaders(optima)

    optima += descend_from(criterion, chart, _dips_along_range(criterion, chart))
    if not chart.rugged:
        return _leaders(optima)
    screened = _scattered(chart, _effort(criterion, _SCREENED[len(chart.rugged)]))
    optima += descend_from(criterion, chart, _dips(criterion, chart, screened))
    return search_around(criterion, chart, optima)


def search_around(
    criterion: Criterion, chart: Parameterization, optima: list[Optimum]
) -> list[Optimum]:
    """Screen the surroundings of the best optimum, until they hold no better one."""
    if len(criterion.likelihood.sample.points) > _AROUND_UP_TO:
        return _leaders(optima)
    count = max(_effort(criterion, _SCREENED[len(chart.rugged)] // 2), _LEAST_AROUND)
    offsets = _SURROUNDINGS * (2 * _evenly_spread(count, len(chart.rugged)) - 1)
    for _ in range(_MOST_ROUNDS):
        best = _leaders(optima)[0]
        points = np.tile(best.x, (count, 1))
        points[:, chart.rugged] += offsets
        points = np.clip(points, chart.lower, chart.upper)
        starts = _dips(criterion, chart, points[:, np.newaxis])
        optima = optima + descend_from(criterion, chart, starts)
        if _leaders(optima)[0].evaluation.value > best.evaluation.value - _DISTINCT:
            break
    return _leaders(optima)


def descend_from(
    criterion: Criterion, chart: Parameterization, starts: Iterable[Floats]
) -> list[Optimum]:
    """Return the local minimum below each start at which the covariance can be factored."""
    optima = []
    for start in starts:
        with suppress(SingularError):
            optima.append(descend(criterion, chart, start))
    return optima


def _leaders(optima: list[Optimum]) -> list[Optimum]:
    """Return the best few distinct optima in order. Without any, the covariance is singular."""
    if not optima:
        raise SingularError
    ranked = sorted(optima, key=lambda optimum: optimum.evaluation.value)
    leaders = ranked[:1]
    for optimum in ranked[1:]:
        value = optimum.evaluation.value
        if value < leaders[-1].evaluation.value + _DISTINCT:
            if optimum.converged and not leaders[-1].converged:
                leaders[-1] = optimum
        elif value < ranked[0].evaluation.value + _RIVALS:
            leaders.append(optimum)
    return leaders[:_MOST_RIVALS]


def _effort(criterion: Criterion, full: int) -> int:
    """Return a count that falls to a fifth of `full` for large samples, which have fewer optima."""
    share = _FULL_EFFORT_UP_TO / len(criterion.likelihood.sample.points)
    return max(round(full * min(max(share, 0.2), 1)), 3)


def _lowest(
    criterion: Criterion, chart: Parameterization, points: Iterable[Floats]
) -> tuple[float, Floats]:
    """Return the lowest value of the criterion at some points, and the point that has it."""

    def value(x: Floats) -> float:
        try:
            return criterion(chart.covariance(x)).value
        except SingularError:
            return inf

    return min(((value(x), x) for x in points), key=lambda pair: pair[0])


def _dips_along_range(criterion: Criterion, chart: Parameterization) -> list[Floats]:
    """Return the lowest dips in a coarse profile of the criterion along the range."""
    profile = [_lowest(criterion, chart, row) for row in chart.starts(_RANGES)]
    values = np.array([inf, *(value for value, _ in profile), inf])
    inner = values[1:-1]
    dips = np.flatnonzero(
        (inner < values[:-2]) & (inner <= values[2:]) & (inner < inner.min() + _RIVALS)
    )
    return [profile[i][1] for i in dips[np.argsort(inner[dips])][:_MOST_RIVALS]]


def _dips(criterion: Criterion, chart: Parameterization, rows: Floats) -> list[Floats]:
    """Return the lowest of the points that are lower than their nearest neighbours.

    `rows` has shape (places, variants, coordinates). Each place is judged by its best variant.
    """
    lowest = [_lowest(criterion, chart, row) for row in progress(list(rows), "Screening")]
    values = np.array([value for value, _ in lowest])
    places = rows[:, 0, chart.rugged]
    distances = np.linalg.norm(places[:, np.newaxis] - places, axis=2)
    neighbors = np.argsort(distances, axis=1)[:, : len(chart.rugged) + 2]
    dips = np.flatnonzero(np.isfinite(values) & (values <= values[neighbors].min(axis=1)))
    most = _effort(criterion, _DESCENTS[len(chart.rugged)])
    return [lowest[i][1] for i in dips[np.argsort(values[dips])][:most]]


def _scattered(chart: Parameterization, count: int) -> Floats:
    """Return points (count, nugget fractions, coordinates) spread over ranges and anisotropies."""
    along, around, across = _evenly_spread(count, 3).T
    log_ratios = np.log(LEAST_RATIO) * across if "ratio" in chart.free else np.zeros(count)
    # The geometric mean of the two ranges runs from a third of the spacing to twice the extent.
    log_ranges = along * (chart.widest + 1) - 1 - log_ratios / 2
    return np.array(
        [
            [chart.point(fraction, log_range, angle, log_ratio) for fraction in _NUGGET_FRACTIONS]
            for log_range, angle, log_ratio in zip(log_ranges, pi * around, log_ratios, strict=True)
        ]
    )


def _evenly_spread(count: int, dimensions: int) -> Floats:
    """Return a Kronecker lattice in the unit cube, whose first coordinate is a regular grid."""
    steps = np.array([1 / count, 0.7548776662466927, 0.5698402909980532])[:dimensions]
    return np.asarray(np.outer(np.arange(count) + 0.5, steps) % 1)
