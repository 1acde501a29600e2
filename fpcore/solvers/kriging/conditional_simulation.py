"""Conditional simulation by kriging: draws of unobserved units, given the sample.

An unconditional field is drawn at the observed and the unobserved points together. The differences
between the data and that draw are kriged to the unobserved points, and added to it. Universal
kriging makes the draws carry the uncertainty of the coefficients too.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from fpcore._types import Floats
from fpcore.covariance import Covariance
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.vecchia import SingularError
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.predictor import Draw
from fpcore.runtime.machine import require_memory
from fpcore.solvers.base import System
from fpcore.solvers.kriging.equations import KrigingEquations, product
from fpcore.solvers.kriging.interpolation import Interpolator
from fpcore.solvers.kriging.likelihood import Criterion, Evaluation
from fpcore.solvers.kriging.nonsample import Nonsample
from fpcore.solvers.kriging.objective import Objective
from fpcore.solvers.kriging.parameter_draws import draw_covariances
from fpcore.solvers.kriging.parameterization import is_profiled, parameterize
from fpcore.solvers.kriging.process import Process
from fpcore.solvers.kriging.random_field import Field, Sites
from fpcore.solvers.vecchia import Vecchia

_ENTRIES_PER_BATCH = 2**23  # This bounds the arrays of shape (draws, sites).
_MOST_COVARIANCES = 100  # Any further batches use the drawn covariances again.
_DENSE_SITES = 500  # A field is drawn exactly at up to this many sites.
_NEIGHBORS = 30  # At more sites it is drawn by Vecchia's approximation, with this many neighbours.
_ARRAYS_HELD = 3  # So many arrays of shape (sites, draws) are in memory at once.


def simulator(process: Process, nonsample: Nonsample, neighbors: int) -> Draw:
    """Return a function that draws the rows' values (draws, rows) under the fitted covariance.

    A row that stands for several units gets their mean. A large field is drawn by Vecchia's
    approximation, with so many `neighbors`.
    """
    sample = process.system.sample
    trend = process.trend
    n = len(sample.points)
    trend_mean = trend.mean(nonsample.design)
    counts = np.concatenate([np.ones(n), np.maximum(nonsample.counts, 1)])
    all_points = np.concatenate([sample.points, nonsample.points])
    field = Field(process.kernel, all_points, neighbors, counts)
    interpolate = Interpolator(
        equations=process.equations,
        sites=process.kernel.place(nonsample.points),
        design=trend.rotate(nonsample.design),
        scale=process.scale,
    )

    def draw_batch(count: int, rng: np.random.Generator) -> Floats:
        unconditional = np.sqrt(process.scale) * field(count, rng)
        differences = sample.response - unconditional[:, :n].T
        conditional = unconditional[:, n:] + interpolate(differences).T
        return np.asarray(trend_mean + trend.spread * conditional)

    # The field is drawn at the observations too, which may far outnumber the other rows.
    step = max(_ENTRIES_PER_BATCH // len(counts), 1)

    def draw(count: int, rng: np.random.Generator) -> Floats:
        sizes = [min(step, count - start) for start in range(0, count, step)]
        return np.concatenate([draw_batch(size, rng) for size in sizes])

    return draw


def conditional_draws(
    process: Process,
    template: Covariance,
    points: Floats,
    design: Floats,
    batches: Sequence[int],
    rng: np.random.Generator,
) -> ConditionalDraws:
    """Draw the covariance, the trend and the field, and yield the units' distributions given those.

    Each item holds one batch of draws, in arrays of shape (draws, points). The mean is the drawn
    trend plus field, and the standard deviation is that of the nugget. The parameters that are None
    in `template` are drawn anew for each batch, and their common scale for each draw.
    """
    sample = process.system.sample
    trend = process.trend
    mean = trend.mean(design)
    if process.scale == 0:
        for count in batches:
            shape = (count, len(points))
            yield UnitDistributions(np.broadcast_to(mean, shape), np.zeros(shape))
        return

    # The field is drawn under the true covariance, so kriging must not use a tapered one.
    system = Vecchia()._prepare(sample) if process.system.tapered else process.system
    fitted = Kernel(process.unit_covariance, sample.space, factored=True)
    x = trend.rotate(design)
    if not system.exact:
        # The draws are kriged from neighbours only. This centres them on the fit's predictions.
        from_neighbors = _universal_kriging(system, fitted, sample.response, points, x)[0]
        predictions, _ = process.predict(points, design)
        mean = predictions - trend.spread * from_neighbors

    n, p = sample.design.shape
    all_sites = n + len(points)
    require_memory(
        8 * _ARRAYS_HELD * all_sites * max(batches, default=0),
        f"Drawing the field at {all_sites:,} sites",
        "Ask for fewer draws.",
    )
    sites = Sites(fitted, np.concatenate([sample.points, points]), _NEIGHBORS, _DENSE_SITES)
    covariances = _covariances(process, system, template, min(len(batches), _MOST_COVARIANCES), rng)
    for batch, count in enumerate(batches):
        covariance = covariances[batch % len(covariances)]
        kernel = covariance.kernel
        # An estimated scale has a scaled inverse chi-squared posterior on n − p degrees of freedom.
        inflation = np.ones(count)
        if is_profiled(template):
            inflation = (n - p) / rng.chisquare(n - p, count)
        root_scale = np.sqrt(covariance.scale * inflation)
        nugget_sd = np.sqrt(kernel.nugget) * root_scale

        field_from_normals = sites.field_from_normals(kernel)
        unconditional = root_scale * field_from_normals(rng.standard_normal((all_sites, count)))
        differences = sample.response - unconditional[:n]
        differences = differences - nugget_sd * rng.standard_normal((n, count))
        field = unconditional[n:].T + _universal_kriging(system, kernel, differences, points, x)
        sd = np.broadcast_to(trend.spread * nugget_sd[:, np.newaxis], field.shape)
        yield UnitDistributions(mean + trend.spread * field, sd)


def _universal_kriging(
    system: System, kernel: Kernel, values: Floats, points: Floats, design: Floats
) -> Floats:
    """Krige each column of values (n, k) with the solver's own factor, to shape (k, points).

    The points' `design` is on the trend's orthonormal basis.
    """
    equations = KrigingEquations(system, kernel)
    beta = equations.coefficients(values)
    residuals = values - product(equations.design, beta)
    kriged_residuals = equations.factor.krige_columns(kernel.place(points), residuals)
    return (product(design, beta) + kriged_residuals).T


def _covariances(
    process: Process, system: System, template: Covariance, count: int, rng: np.random.Generator
) -> list[Evaluation]:
    """Return `count` covariances from their posterior, or the estimate alone if none can vary."""
    template = process.standardized(template)
    criterion = Criterion(system, restricted=True, profiled=is_profiled(template))
    parameterization = parameterize(system, template)
    at_estimate = criterion(process.unit_covariance)
    if parameterization.names and template.partial_sill != 0:
        # At the edge of what can be factored, the estimate must serve for all draws.
        with suppress(SingularError):
            objective = Objective.of(criterion, parameterization)
            return draw_covariances(objective, process.unit_covariance, count, rng)
    return [at_estimate]
