"""From a covariance with free parameters to the best one."""

from contextlib import suppress
from dataclasses import replace
from math import inf, isclose
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats
from fpcore.covariance import (
    Anisotropy,
    Covariance,
    Gaussian,
    parameters,
    with_parameters,
)
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.neighbors import NeighborSearch, bounds, repeated
from fpcore.kernels.vecchia import SingularError
from fpcore.solvers.base import System
from fpcore.solvers.kriging.fisher_scoring import descend
from fpcore.solvers.kriging.likelihood import Criterion, Evaluation
from fpcore.solvers.kriging.parameterization import (
    LEAST_RATIO,
    NUGGET_FLOOR,
    SMOOTHNESS_LIMITS,
    Parameterization,
    is_profiled,
)
from fpcore.solvers.kriging.search import descend_from, search, search_around

_MOST_RESTARTS = 2
_TIE = 1e-6  # a simpler model wins unless its criterion is worse by this much


class Estimation(NamedTuple):
    system: System
    evaluation: Evaluation
    converged: bool
    boundary: tuple[str, ...]
    ordering: Anisotropy | None  # to which the system is adapted


def estimate(system: System, template: Covariance, restricted: bool) -> Estimation:
    chart = chart_of(system, template)
    free, spacing = chart.free, chart.spacing
    ordering = None if free & {"angle", "ratio"} else template.anisotropy
    if ordering is not None:
        system = system.adapted(Kernel(placeholder(template, spacing), system.sample.space))
    criterion = Criterion(system, restricted, is_profiled(template))
    if template.partial_sill == 0 or not free or (free == {"partial_sill"} and criterion.profiled):
        return Estimation(system, criterion(placeholder(template, spacing)), True, (), ordering)

    optima = search(criterion, chart)
    if free & {"angle", "ratio"}:
        kernel = optima[0].evaluation.kernel
        if (adapted := system.adapted(kernel)) is not system:
            system = adapted
            criterion = replace(criterion, likelihood=adapted)
            ordering = kernel.covariance.anisotropy
            optima = descend_from(criterion, chart, [optimum.x for optimum in optima])
            optima = search_around(criterion, chart, optima)
    optimum = optima[0]
    for _ in range(_MOST_RESTARTS):
        # Steps towards a tiny nugget are short, since a repeated site rules out a nugget of zero.
        if not optimum.converged:
            optimum = descend(criterion, chart, optimum.x)

    best = _simplest(criterion, template, optimum.evaluation, spacing)
    return Estimation(
        system, best, optimum.converged, _boundary(best.kernel, free, chart.extent), ordering
    )


def chart_of(system: System, template: Covariance) -> Parameterization:
    points, smoothness = system.sample.points, parameters(template).get("smoothness", 0.5)
    smooth = isinstance(template, Gaussian) or (smoothness or inf) > 0.5
    floor = NUGGET_FLOOR if smooth or len(repeated(points)) else 0.0
    return Parameterization(template, *_scales(points), system.reach, floor)


def placeholder(template: Covariance, spacing: float) -> Covariance:
    """Values for free parameters that do not matter, or that the profiled scale will set."""
    values = {
        "partial_sill": 1,
        "nugget": 1,
        "range": spacing,
        "angle": 0,
        "ratio": 1,
        "smoothness": 0.5,
    }
    free = [name for name, value in parameters(template).items() if value is None]
    return with_parameters(template, **{name: values[name] for name in free})


def _scales(points: Floats) -> tuple[float, float]:
    """The typical distance from a point to its nearest neighbour, and across all of them."""
    extent = float(np.linalg.norm(bounds(points)[1])) or 1.0
    if len(points) > 20_000:  # in spatial order, runs of points are compact patches
        points = points[np.arange(len(points)) % (len(points) // 20) < 500]
    distinct = points[np.append(True, np.diff(points, axis=0).any(axis=1))]
    some = distinct[:: 1 + len(distinct) // 500]
    nearest = distinct[NeighborSearch(distinct).nearest(some, 2)[:, -1]]
    spacing = float(np.median(np.linalg.norm(nearest - some, axis=1)))
    return max(spacing, 1e-9 * extent) if spacing else extent, extent


def _simplest(
    criterion: Criterion, template: Covariance, best: Evaluation, spacing: float
) -> Evaluation:
    """Sets a variance to exactly zero where the search could only come close."""
    kernel, simpler = best.kernel, []
    if template.nugget is None and 0 < kernel.nugget <= 2 * NUGGET_FLOOR * kernel.partial_sill:
        simpler.append(with_parameters(kernel.covariance, nugget=0.0))
    if template.partial_sill is None and template.nugget != 0:
        independent = placeholder(replace(template, partial_sill=0.0), spacing)
        simpler.append(independent)
    for covariance in simpler:
        with suppress(SingularError):
            if (candidate := criterion(covariance)).value <= best.value + _TIE:
                best = candidate
    return best


def _boundary(kernel: Kernel, free: frozenset[str], extent: float) -> tuple[str, ...]:
    if kernel.partial_sill == 0:
        return ("partial_sill",)
    values = {name: value or 0.0 for name, value in parameters(kernel.covariance).items()}
    reached = {
        "nugget": kernel.nugget <= 2 * NUGGET_FLOOR * kernel.partial_sill,
        "range": kernel.range > extent,
        "ratio": values.get("ratio", 1) <= LEAST_RATIO * (1 + 1e-9),
        "smoothness": any(isclose(values.get("smoothness", 1), x) for x in SMOOTHNESS_LIMITS),
    }
    return tuple(name for name, hit in reached.items() if hit and name in free)
