"""Draws of a process's trend and field at unobserved points, given the sample.

Each is an unconditional draw, plus the kriging of its misfit to the observations. The covariance
changes from batch to batch, and its scale from draw to draw.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from fpcore._types import Floats
from fpcore.covariance import Covariance
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.vecchia import SingularError
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.runtime.machine import require_memory
from fpcore.solvers.base import System
from fpcore.solvers.dense import Dense
from fpcore.solvers.kriging.equations import Equations, product
from fpcore.solvers.kriging.likelihood import Criterion
from fpcore.solvers.kriging.parameter_draws import plausible
from fpcore.solvers.kriging.parameterization import is_profiled
from fpcore.solvers.kriging.process import Process, scaled
from fpcore.solvers.kriging.random_field import Sites
from fpcore.solvers.kriging.reml import chart_of
from fpcore.solvers.tapered import Tapered
from fpcore.solvers.vecchia import Vecchia

_MOST_COVARIANCES = 100
_DENSE_SITES = 500
_NEIGHBORS = 30
_ARRAYS_HELD = 3  # of sites by draws


def conditional_draws(
    process: Process,
    template: Covariance,
    points: Floats,
    design: Floats,
    batches: Sequence[int],
    rng: np.random.Generator,
) -> ConditionalDraws:
    """`template` is the model's covariance, in which None marks what was estimated."""
    sample, trend = process.system.sample, process.trend
    if process.scale == 0:
        shapes = ((count, len(points)) for count in batches)
        yield from (
            UnitDistributions(np.broadcast_to(trend.mean(design), s), np.zeros(s)) for s in shapes
        )
        return
    tapered = isinstance(process.solver, Tapered)
    system = Vecchia()._prepare(sample) if tapered else process.system
    fitted = Kernel(process.unit_covariance, sample.space, factored=True)
    response, rotated, mean = sample.columns[:, -1:], trend.rotate(design), trend.mean(design)
    if not isinstance(process.solver, Dense):  # it kriges from near observations only
        local = _krige(system, fitted, response, points, rotated)[0]
        mean = process.predict(points, design)[0] - trend.spread * local

    n, p = len(response), design.shape[1]
    require_memory(
        8 * _ARRAYS_HELD * (n + len(points)) * max(batches, default=0),
        f"Drawing the field at {n + len(points):,} sites",
        "Ask for fewer draws.",
    )
    sites = Sites(fitted, np.concatenate([sample.points, points]), _NEIGHBORS, _DENSE_SITES)
    covariances = _covariances(process, system, template, min(len(batches), _MOST_COVARIANCES), rng)
    for batch, count in enumerate(batches):
        kernel, scale = covariances[batch % len(covariances)]
        freedom = (n - p) / rng.chisquare(n - p, count) if is_profiled(template) else np.ones(count)
        roots = np.sqrt(scale * freedom)
        noise = np.sqrt(kernel.nugget) * roots
        free = roots * sites.colouring(kernel)(rng.standard_normal((n + len(points), count)))
        misfits = response - free[:n] - noise * rng.standard_normal((n, count))
        latent = free[n:].T + _krige(system, kernel, misfits, points, rotated)
        spreads = np.broadcast_to(trend.spread * noise[:, np.newaxis], latent.shape)
        yield UnitDistributions(mean + trend.spread * latent, spreads)


def _krige(
    system: System, kernel: Kernel, values: Floats, points: Floats, design: Floats
) -> Floats:
    """Universal kriging (columns of values, points)."""
    equations = Equations(system, kernel)
    beta = equations.coefficients(values)
    residuals = values - product(equations.design, beta)
    return (product(design, beta) + equations.factor.smooth(kernel.place(points), residuals)).T


def _covariances(
    process: Process, system: System, template: Covariance, count: int, rng: np.random.Generator
) -> list[tuple[Kernel, float]]:
    """Kernels, each with the factor that its variances lack."""
    template = scaled(template, process.trend.spread**-2)
    criterion = Criterion(system, True, is_profiled(template))
    chart = chart_of(system, template)
    found = [criterion(process.unit_covariance)]
    if chart.names and template.partial_sill != 0:
        with suppress(SingularError):  # at the edge of what can be factored, the estimate serves
            found = plausible(criterion, chart, process.unit_covariance, count, rng)
    return [(evaluation.kernel, evaluation.scale) for evaluation in found]
