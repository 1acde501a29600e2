"""Fitting a Gaussian process to a sample, or restoring one that was saved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf, log
from typing import Any

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.covariance import Covariance, parameters
from fpcore.errors import InputError, warn
from fpcore.kernels.kernel import Kernel, Space, check_geometry
from fpcore.kernels.neighbors import spatial_order
from fpcore.kernels.vecchia import require_distinct
from fpcore.solvers.base import SampleArrays, Solver, System
from fpcore.solvers.dense import Dense
from fpcore.solvers.kriging.likelihood import Criterion
from fpcore.solvers.kriging.parameterization import is_profiled, scale_variances
from fpcore.solvers.kriging.process import Process, standardized_covariance
from fpcore.solvers.kriging.reml import estimate_covariance, with_placeholders
from fpcore.solvers.linear.trend import InestimableError, Trend
from fpcore.solvers.vecchia import Vecchia

DENSE_UP_TO = 2000  # The default solver is dense up to this many observations.
_VARIANCES = ("partial_sill", "nugget")


@dataclass(frozen=True, eq=False)
class _PreparedSample:
    """A sample that has been sorted, standardised and given to a solver."""

    solver: Solver
    system: System
    order: Integers
    trend: Trend

    def process(self, **estimates: Any) -> Process:
        """Return the process of this sample, given the rest of its fields."""
        return Process(**vars(self), **estimates)


def fit_process(
    response: Floats,
    design: Floats,
    points: Floats,
    template: Covariance,
    solver: Solver | None = None,
    *,
    restricted: bool = True,
    globe: bool = False,
    names: Sequence[str] | None = None,
    rows: Integers | None = None,
    saved: dict[str, Any] | None = None,
) -> Process:
    """Fit a Gaussian process to a finite response (n,), design (n, p) and points (n, dimensions).

    The parameters that are None in `template` are estimated, by REML if `restricted` and otherwise
    by maximum likelihood, unless `saved` holds an earlier fit's `state`. Messages call the design's
    columns `names` and the observations `rows`.
    """
    n, p = design.shape
    # Sorted by place and then by value, the fit is the same in whatever order the rows come.
    order = np.argsort(response)
    order = order[spatial_order(points.take(order, axis=0))]
    response = response[order]
    design = design.take(order, axis=0)
    points = points.take(order, axis=0)

    space = Space.around(points, globe)
    check_geometry(template, space)
    trend = Trend.of(design, response, names or [f"x{j}" for j in range(p)])
    _require_estimable(template, n, p)
    if template.nugget == 0:
        require_distinct(points, order if rows is None else rows[order])

    if saved:
        solver = saved["solver"]
    if solver is None:
        solver = Dense() if n <= DENSE_UP_TO else Vecchia()
    system = solver._prepare(SampleArrays(points, trend.columns(design, response), space))
    prepared = _PreparedSample(solver, system, order, trend)
    if trend.exact and is_profiled(template):
        return _without_variance(prepared, template)
    if saved:
        return _restored(prepared, saved, restricted)
    return _estimated(prepared, template, restricted)


def _estimated(prepared: _PreparedSample, template: Covariance, restricted: bool) -> Process:
    """Return the process whose free covariance parameters maximise the likelihood."""
    trend = prepared.trend
    found = estimate_covariance(
        prepared.system, standardized_covariance(template, trend), restricted
    )
    if not found.converged:
        warn(
            "The search for the covariance parameters did not converge, so the estimates and their "
            "standard errors may be off. Fix some of the parameters, or use a simpler covariance."
        )
    best = found.evaluation

    # These Jacobians undo the standardisation of the response and, under REML, of the design.
    n, p = prepared.system.sample.design.shape
    deviance = best.value + 2 * (n - p if restricted else n) * log(trend.spread)
    if restricted:
        deviance -= 2 * float(np.log(np.abs(np.diagonal(trend.basis))).sum())

    covariance = scale_variances(best.kernel.covariance, best.scale * trend.spread**2)
    # A fixed variance is reported as it was given, without the rounding errors of rescaling.
    given: dict[str, Any] = parameters(template)
    fixed = {name: given[name] for name in _VARIANCES if given[name] is not None}
    return replace(prepared, system=found.system).process(
        covariance=replace(covariance, **fixed),
        log_likelihood=-deviance / 2,
        converged=found.converged,
        boundary=found.boundary,
        unit_covariance=best.kernel.covariance,
        scale=best.scale,
        gram=best.terms.gram,
        ordering=found.ordering,
    )


def _restored(prepared: _PreparedSample, saved: dict[str, Any], restricted: bool) -> Process:
    """Return the process that has a saved `state`, with the neighbours that it was fitted with."""
    system = prepared.system
    unit_covariance = standardized_covariance(saved["covariance"], prepared.trend)
    if saved["ordering"] is not None:
        ordering = replace(unit_covariance, anisotropy=saved["ordering"])
        system = system.adapted(Kernel(ordering, system.sample.space))
    evaluation = Criterion(system, restricted, profiled=False)(unit_covariance)
    return Process(
        **saved,
        system=system,
        order=prepared.order,
        trend=prepared.trend,
        unit_covariance=unit_covariance,
        scale=1.0,
        gram=evaluation.terms.gram,
    )


def _without_variance(prepared: _PreparedSample, template: Covariance) -> Process:
    """Return the process of a trend that fits exactly, whose estimated variances are zero."""
    independent = replace(with_placeholders(template, 1.0), partial_sill=0.0, nugget=1.0)
    return prepared.process(
        covariance=scale_variances(independent, 0.0),
        log_likelihood=inf,
        converged=True,
        boundary=tuple(name for name in _VARIANCES if getattr(template, name) is None),
        unit_covariance=independent,
        scale=0.0,
        gram=np.eye(prepared.system.sample.columns.shape[1]),
    )


def _require_estimable(template: Covariance, n: int, p: int) -> None:
    """Refuse a covariance that is zero, or that n observations and p coefficients cannot give."""
    if template.partial_sill == 0 and template.nugget == 0:
        raise InputError("The partial sill and the nugget are both fixed at 0. Leave one free.")
    if n == p and None in parameters(template).values():
        raise InestimableError(
            f"{n} observations for {p} coefficients leave nothing to estimate the covariance from. "
            "Observe more units, simplify the formula or fix the covariance."
        )
