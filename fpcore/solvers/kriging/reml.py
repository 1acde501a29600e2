"""Estimation of a covariance's free parameters by REML or maximum likelihood."""

from contextlib import suppress
from dataclasses import replace
from math import isclose
from typing import NamedTuple

from fpcore.covariance import Anisotropy, Covariance, parameters, with_parameters
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.vecchia import SingularError
from fpcore.solvers.base import System
from fpcore.solvers.kriging.likelihood import Criterion, Evaluation
from fpcore.solvers.kriging.objective import Objective
from fpcore.solvers.kriging.parameterization import (
    LEAST_RATIO,
    NUGGET_FLOOR,
    SMOOTHNESS_LIMITS,
    is_profiled,
    parameterize,
)
from fpcore.solvers.kriging.search import descend_from, search, search_around

_MOST_RESTARTS = 2
_TIE = 1e-6  # A simpler model wins unless its criterion is worse by this much.


class CovarianceEstimate(NamedTuple):
    """The best covariance that was found, and the system under which it was evaluated."""

    system: System
    evaluation: Evaluation
    converged: bool
    boundary: tuple[str, ...]  # the parameters whose estimates lie on a limit
    ordering: Anisotropy | None  # the anisotropy to which the system is adapted


def estimate_covariance(
    system: System, template: Covariance, restricted: bool
) -> CovarianceEstimate:
    """Estimate a template's free parameters, by REML if `restricted` and otherwise by ML."""
    parameterization = parameterize(system, template)
    free = parameterization.free
    spacing = parameterization.spacing
    estimates_anisotropy = bool(free & {"angle", "ratio"})
    ordering = None if estimates_anisotropy else template.anisotropy
    if ordering is not None:
        system = system.adapted(Kernel(with_placeholders(template, spacing), system.sample.space))

    criterion = Criterion(system, restricted, is_profiled(template))
    only_scale_is_free = free == {"partial_sill"} and criterion.profiled
    if template.partial_sill == 0 or not free or only_scale_is_free:
        evaluation = criterion(with_placeholders(template, spacing))
        return CovarianceEstimate(
            system, evaluation, converged=True, boundary=(), ordering=ordering
        )

    objective = Objective.of(criterion, parameterization)
    optima = search(objective)
    if estimates_anisotropy:
        # The nearest neighbours depend on the anisotropy, so the search resumes under its estimate.
        kernel = objective.evaluation(optima[0].x).kernel
        adapted = system.adapted(kernel)
        if adapted is not system:
            system = adapted
            objective = objective.under(adapted)
            ordering = kernel.covariance.anisotropy
            optima = descend_from(objective, [optimum.x for optimum in optima])
            optima = search_around(objective, optima)
    optimum = optima[0]
    for _ in range(_MOST_RESTARTS):
        # Steps towards a tiny nugget are short, since a repeated site rules out a nugget of zero.
        if not optimum.converged:
            optimum = objective.descend(optimum.x)

    best = _simplest(objective.criterion, template, objective.evaluation(optimum.x), spacing)
    boundary = _on_boundary(best.kernel, free, parameterization.extent)
    return CovarianceEstimate(system, best, optimum.converged, boundary, ordering)


def with_placeholders(template: Covariance, spacing: float) -> Covariance:
    """Fill in free parameters whose values do not matter, or that the profiled scale will set."""
    placeholders = {
        "partial_sill": 1,
        "nugget": 1,
        "range": spacing,
        "angle": 0,
        "ratio": 1,
        "smoothness": 0.5,
    }
    free = [name for name, value in parameters(template).items() if value is None]
    return with_parameters(template, **{name: placeholders[name] for name in free})


def _simplest(
    criterion: Criterion, template: Covariance, best: Evaluation, spacing: float
) -> Evaluation:
    """Return the fit without a nugget, or without a field, if that is as good as the best found.

    The search itself can only come close to either.
    """
    kernel = best.kernel
    simpler = []
    if template.nugget is None and kernel.nugget > 0 and _is_nugget_at_floor(kernel):
        simpler.append(with_parameters(kernel.covariance, nugget=0.0))
    if template.partial_sill is None and template.nugget != 0:
        simpler.append(with_placeholders(replace(template, partial_sill=0.0), spacing))
    for covariance in simpler:
        with suppress(SingularError):
            candidate = criterion(covariance)
            if candidate.value <= best.value + _TIE:
                best = candidate
    return best


def _on_boundary(kernel: Kernel, free: frozenset[str], extent: float) -> tuple[str, ...]:
    """Return the free parameters that lie on a limit. A range beyond the sample's extent counts."""
    if kernel.partial_sill == 0:
        return ("partial_sill",)
    values = {name: value or 0.0 for name, value in parameters(kernel.covariance).items()}
    smoothness = values.get("smoothness", 1)
    is_on_limit = {
        "nugget": _is_nugget_at_floor(kernel),
        "range": kernel.range > extent,
        "ratio": values.get("ratio", 1) <= LEAST_RATIO * (1 + 1e-9),
        "smoothness": any(isclose(smoothness, limit) for limit in SMOOTHNESS_LIMITS),
    }
    return tuple(name for name in is_on_limit if is_on_limit[name] and name in free)


def _is_nugget_at_floor(kernel: Kernel) -> bool:
    return kernel.nugget <= 2 * NUGGET_FLOOR * kernel.partial_sill
