"""The search for the best of a likelihood's local optima.

An isotropic likelihood in a smooth family has few, and a coarse profile along the range finds them.
That of the spherical family, or with a free anisotropy, is multimodal. It is screened at many
points, and descents start from those that are lower than their neighbours. The surroundings of the
best optimum are then screened likewise.
"""

from collections.abc import Iterable
from contextlib import suppress
from math import inf, pi
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats
from fpcore.kernels.small_likelihoods import Optimum
from fpcore.kernels.vecchia import SingularError
from fpcore.solvers.kriging.objective import Objective
from fpcore.solvers.kriging.parameterization import LEAST_RATIO, Parameterization

_RIVAL_MARGIN = 4.0  # A start whose criterion is this close to the best may lead to a better one.
_DISTINCT = 1e-3  # Optima whose criteria differ by less are taken to be one.
_MOST_RIVALS = 3
_PROFILE_RANGES = 8

# These limits are numbers of observations.
_THOROUGH_UP_TO = 600  # A multimodal likelihood is itself screened, though it has a pilot.
_AROUND_UP_TO = 5000  # The surroundings of the best optimum are screened.
_FULL_EFFORT_UP_TO = 400  # Beyond this, the effort falls in proportion.

# The points screened and the descents made depend on the number of multimodal coordinates.
_SCREENED = {1: 48, 2: 200, 3: 600}
_DESCENTS = {1: 4, 2: 8, 3: 14}
_NUGGET_FRACTIONS = (0.05, 0.4)
_SURROUNDINGS = 0.8  # This is the half-width of the box around the best optimum.
_LEAST_AROUND = 24  # At least this many points are screened in that box.
_MOST_ROUNDS = 3

# The inverses of the plastic number and of its square give an even lattice in two dimensions.
_LATTICE_STEPS = (0.7548776662466927, 0.5698402909980532)


class _Candidates(NamedTuple):
    """Possible starting points, of shape (places, coordinates), and the criterion at each."""

    points: Floats
    values: Floats


def search(objective: Objective) -> list[Optimum]:
    """Return the best local minimum of the criterion that was found, and then its close rivals."""
    parameterization = objective.parameterization
    multimodal = parameterization.multimodal
    optima = _descend_from_pilot(objective)
    if optima and not multimodal:
        return _leaders(optima)
    if optima and objective.observations > _THOROUGH_UP_TO:
        # A pilot finds the right valley, but its ripples are not those of the likelihood itself.
        if parameterization.is_rippled:
            return search_around(objective, optima)
        return _leaders(optima)

    starts = _minima_along_range(objective)
    optima += descend_from(objective, starts)
    if not multimodal:
        return _leaders(optima)
    screened = _scattered_points(parameterization, _effort(objective, _SCREENED[len(multimodal)]))
    starts = _minima_among(objective, screened)
    optima += descend_from(objective, starts)
    return search_around(objective, optima)


def _descend_from_pilot(objective: Objective) -> list[Optimum]:
    """Return the minima below those of the likelihood's cheaper pilot, if it has one that works."""
    pilot = objective.criterion.likelihood.pilot()
    if pilot is None:
        return []
    try:
        pilot_optima = search(objective.under(pilot))
    except SingularError:
        return []
    if not objective.parameterization.multimodal:
        pilot_optima = pilot_optima[:1]
    return descend_from(objective, [optimum.x for optimum in pilot_optima])


def search_around(objective: Objective, optima: list[Optimum]) -> list[Optimum]:
    """Screen the surroundings of the best optimum until they hold no better one."""
    if objective.observations > _AROUND_UP_TO:
        return _leaders(optima)
    parameterization = objective.parameterization
    multimodal = parameterization.multimodal
    count = max(_effort(objective, _SCREENED[len(multimodal)] // 2), _LEAST_AROUND)
    offsets = _SURROUNDINGS * (2 * _lattice(count, len(multimodal)) - 1)
    for _ in range(_MOST_ROUNDS):
        best = _leaders(optima)[0]
        points = np.tile(best.x, (count, 1))
        points[:, multimodal] += offsets
        points = np.clip(points, parameterization.lower, parameterization.upper)
        starts = _minima_among(objective, points[:, np.newaxis])
        optima = optima + descend_from(objective, starts)
        if _leaders(optima)[0].value > best.value - _DISTINCT:
            break
    return _leaders(optima)


def descend_from(objective: Objective, starts: Iterable[Floats]) -> list[Optimum]:
    """Return the local minimum below each start at which the covariance can be factored."""
    optima = []
    for start in starts:
        with suppress(SingularError):
            optima.append(objective.descend(start))
    return optima


def _leaders(optima: list[Optimum]) -> list[Optimum]:
    """Return the best few distinct optima in order. Without any, the covariance is singular."""
    if not optima:
        raise SingularError
    ranked = sorted(optima, key=lambda optimum: optimum.value)
    leaders = ranked[:1]
    for optimum in ranked[1:]:
        value = optimum.value
        if value < leaders[-1].value + _DISTINCT:
            if optimum.converged and not leaders[-1].converged:
                leaders[-1] = optimum
        elif value < ranked[0].value + _RIVAL_MARGIN:
            leaders.append(optimum)
    return leaders[:_MOST_RIVALS]


def _effort(objective: Objective, full: int) -> int:
    """Return a count that falls to a fifth of `full` for large samples, which have fewer optima."""
    share = _FULL_EFFORT_UP_TO / objective.observations
    return max(round(full * min(max(share, 0.2), 1)), 3)


def _lowest(objective: Objective, points: Floats) -> _Candidates:
    """Return each place's best variant, among points of shape (places, variants, coordinates)."""
    places, variants, k = points.shape
    values = objective.values(points.reshape(-1, k)).reshape(places, variants)
    best = np.arange(places), values.argmin(axis=1)
    return _Candidates(points[best], values[best])


def _minima_along_range(objective: Objective) -> list[Floats]:
    """Return the lowest local minima of a coarse profile of the criterion along the range."""
    starts, values = _lowest(objective, objective.parameterization.starts(_PROFILE_RANGES))
    before = np.append(inf, values[:-1])
    after = np.append(values[1:], inf)
    is_rival = values < values.min() + _RIVAL_MARGIN
    minima = np.flatnonzero((values < before) & (values <= after) & is_rival)
    best_first = minima[np.argsort(values[minima])]
    return list(starts[best_first[:_MOST_RIVALS]])


def _minima_among(objective: Objective, points: Floats) -> list[Floats]:
    """Return the lowest of the points that are lower than their nearest neighbours.

    `points` has shape (places, variants, coordinates). Each place is judged by its best variant.
    """
    multimodal = objective.parameterization.multimodal
    starts, values = _lowest(objective, points)
    places = points[:, 0, multimodal]
    distances = np.linalg.norm(places[:, np.newaxis] - places, axis=2)
    # In d dimensions, a place is compared with itself and its d + 1 nearest others.
    neighbors = np.argsort(distances, axis=1)[:, : len(multimodal) + 2]
    minima = np.flatnonzero(np.isfinite(values) & (values <= values[neighbors].min(axis=1)))
    best_first = minima[np.argsort(values[minima])]
    most = _effort(objective, _DESCENTS[len(multimodal)])
    return list(starts[best_first[:most]])


def _scattered_points(parameterization: Parameterization, count: int) -> Floats:
    """Return points (count, nugget fractions, coordinates) spread over ranges and anisotropies."""
    for_range, for_angle, for_ratio = _lattice(count, 3).T
    log_ratios = np.zeros(count)
    if "ratio" in parameterization.free:
        log_ratios = np.log(LEAST_RATIO) * for_ratio
    # The geometric mean of the two ranges runs from a third of the spacing to twice the extent.
    log_ranges = for_range * (parameterization.longest_log_range + 1) - 1 - log_ratios / 2
    points = [
        [parameterization.point(share, log_range, angle, log_ratio) for share in _NUGGET_FRACTIONS]
        for log_range, angle, log_ratio in zip(log_ranges, pi * for_angle, log_ratios, strict=True)
    ]
    return np.array(points)


def _lattice(count: int, dimensions: int) -> Floats:
    """Return a Kronecker lattice in the unit cube, whose first coordinate is a regular grid."""
    steps = np.array([1 / count, *_LATTICE_STEPS])[:dimensions]
    return np.asarray(np.outer(np.arange(count) + 0.5, steps) % 1)
