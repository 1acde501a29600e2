"""A fitted Gaussian process, from arrays to arrays and in the caller's units."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from math import inf, log
from typing import Any

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats, Integers
from fpcore.covariance import Anisotropy, Covariance, parameters
from fpcore.errors import InputError, warn
from fpcore.kernels.kernel import Kernel, Space, check_geometry
from fpcore.kernels.neighbors import spatial_order
from fpcore.kernels.vecchia import SingularError, require_distinct
from fpcore.predictive.predictor import Draw
from fpcore.solvers.base import SampleArrays, Solver, System
from fpcore.solvers.dense import Dense
from fpcore.solvers.kriging.block import (
    Domains,
    krige_domains,
    krige_domains_from_neighbors,
    krige_domains_locally,
    solves_locally,
)
from fpcore.solvers.kriging.equations import Dual, Equations, UnresolvedError
from fpcore.solvers.kriging.interpolation import Interpolator, dual_form
from fpcore.solvers.kriging.likelihood import Criterion
from fpcore.solvers.kriging.parameterization import is_profiled
from fpcore.solvers.kriging.random_field import Field
from fpcore.solvers.kriging.reml import chart_of, estimate, placeholder
from fpcore.solvers.kriging.sigma_points import sigma_points
from fpcore.solvers.linear.trend import InestimableError, Trend
from fpcore.solvers.vecchia import Vecchia

DENSE_UP_TO = 2000  # observations, for the automatic choice of solver
_SITES_PER_CHUNK = 2**15
_ENTRIES_PER_BATCH = 2**23


@dataclass(frozen=True, eq=False)
class Process:
    """Inside, the response is the trend's e, of covariance `scale` times `unit_covariance`."""

    covariance: Covariance
    log_likelihood: float
    converged: bool
    boundary: tuple[str, ...]
    solver: Solver
    system: System
    order: Integers  # where each row of the system's sample was in the arrays given
    trend: Trend
    unit_covariance: Covariance
    scale: float
    gram: Floats
    ordering: Anisotropy | None = None  # under which the solver found its neighbours

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _equations(self) -> Equations:
        kernel = Kernel(self.unit_covariance, self.system.sample.space, factored=True)
        return Equations(self.system, kernel)

    @cached_property
    def _gls(self) -> tuple[Floats, Floats]:
        """The coefficients of e on the orthonormal design, and their covariance."""
        inverse = np.linalg.inv(self.gram[:-1, :-1])
        return inverse @ self.gram[:-1, -1], inverse

    @cached_property
    def _dual(self) -> Dual:
        return dual_form(self._equations, self.system.sample.columns[:, -1:])

    @property
    def _variance(self) -> float:
        return self.scale * self.trend.spread**2

    def state(self) -> dict[str, Any] | None:
        """What the search found. With it, `fit_process` need not search."""
        names = "covariance", "log_likelihood", "converged", "boundary", "solver", "ordering"
        return {name: getattr(self, name) for name in names} if self.scale else None

    def coefficients(self) -> tuple[Floats, Floats]:
        """Generalised least squares estimates, and their covariance."""
        (beta, inverse), trend = self._gls, self.trend
        estimates = trend.coefficients + trend.spread * trend.basis @ beta
        return estimates, self._variance * trend.basis @ inverse @ trend.basis.T

    def predict(self, points: Floats, design: Floats) -> tuple[Floats, Floats]:
        """Universal kriging of new units, and its variances."""
        (beta, inverse), equations = self._gls, self._equations
        placed, rotated = equations.kernel.place(points), self.trend.rotate(design)
        values, variances = np.empty((2, len(points)))
        order = spatial_order(placed)
        for start in progress(range(0, len(points), _SITES_PER_CHUNK), "Predicting"):
            rows = order[start : start + _SITES_PER_CHUNK]
            kriged, simple = equations.factor.krige(placed[rows])
            gaps = rotated[rows] - kriged[:, :-1]
            values[rows] = kriged[:, -1] + gaps @ beta
            variances[rows] = simple + np.einsum("np,np->n", gaps @ inverse, gaps)
        if isinstance(self.solver, Vecchia) and len(points):
            # In a wide gap the nearest observations all lie on one side, so the mean uses them all.
            interpolate = Interpolator(equations, placed, rotated, self.scale)
            values[:] = interpolate(self.system.sample.columns[:, -1:], self._dual)[:, 0]
        return self.trend.mean(design) + self.trend.spread * values, self._variance * variances

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Return each observation minus its prediction from the others, and that error's variance.

        They are (Py)_i / P_ii and 1 / P_ii (Dubrule 1983). Both are NaN for an observation without
        which the coefficients cannot be estimated, such as the only one of a factor level.
        """
        equations = self._equations
        leverages = np.einsum("np,np->n", equations.design, equations.design)
        spreads = 1 / np.where(leverages > 1 - 1e-9, np.nan, equations.projection_diagonal())
        errors, variances = np.empty((2, len(self.order)))
        variances[self.order] = spreads
        errors[self.order] = spreads * equations.project(self.system.sample.columns[:, -1:])[:, 0]
        return self.trend.spread * errors, self._variance * variances

    def totals(
        self,
        points: Floats,
        design: Floats,
        counts: Floats,
        weights: Floats,
        domains: Integers,
        size: int,
    ) -> tuple[Floats, Floats]:
        """Σ counts × weights × y over unobserved rows in each of `size` domains, and its MSE."""
        b = counts * weights
        by_column = [np.bincount(domains, b * x, size) for x in design.T]
        trends = np.array(by_column, dtype=np.float64).reshape(-1, size).T
        noise = np.bincount(domains, b * weights, size).astype(float)
        return self.kriged(
            self.kernel.place(points), b, domains, trends, noise, self.bounds_errors(size)
        )

    def kriged(
        self,
        points: Floats,
        b: Floats,
        domains: Integers,
        trends: Floats,
        noise: Floats,
        locally: bool,
    ) -> tuple[Floats, Floats]:
        """The same from placed points, each domain's Σ b x, and its Σ counts × weights²."""
        size = len(trends)
        estimates, variances = self.trend.mean(trends), np.zeros(size)
        rows = np.flatnonzero(b)
        if not len(rows) or self.scale == 0:
            return estimates, variances

        sizes = np.bincount(domains[rows], minlength=size)
        ascending = np.argsort(sizes, kind="stable")
        if size > 1:
            ranks = np.argsort(ascending).astype(np.min_scalar_type(size))
            rows = rows[np.argsort(ranks[domains[rows]], kind="stable")]
        occupied = ascending[sizes[ascending] > 0]
        equations = self._equations
        sorted_domains = Domains(
            points.take(rows, axis=0),
            b[rows],
            np.append(0, np.cumsum(sizes[occupied])),
            self.trend.rotate(trends[occupied]),
        )
        krige = partial(krige_domains_locally, scale=self.scale) if locally else krige_domains
        question = equations, self.system.sample.columns[:, -1], sorted_domains
        try:
            kriged, variances[occupied] = krige(*question)
        except UnresolvedError:
            kriged, variances[occupied] = krige_domains_from_neighbors(*question)
        estimates[occupied] += self.trend.spread * kriged
        variances += equations.kernel.nugget * noise
        return estimates, self._variance * variances

    def from_sums(self, c: Floats, form: float, trend: Floats, noise: float) -> tuple[float, float]:
        """The same for one domain, from its sums Cb at the sample and b'Cb under the `kernel`."""
        rotated = self.trend.rotate(trend[np.newaxis]).T
        try:
            weights, covered = self._equations.solve(c[:, np.newaxis], rotated)
        except UnresolvedError:
            warn(
                "The kriging equations of so smooth a surface could not be solved accurately for a "
                "nonsample read in parts. The total is less precise than need be, and its standard "
                "error may be off. Give the nonsample as one table, or split it with by=."
            )
            weights, covered, _ = self._equations.refine(c[:, np.newaxis], rotated)
        weights = weights[:, 0]
        covered = covered[:, 0]
        kriged = self.trend.spread * weights @ self.system.sample.columns[:, -1]
        variance = form + weights @ (covered - 2 * c) + self.kernel.nugget * noise
        return float(trend @ self.trend.coefficients + kriged), self._variance * float(variance)

    @property
    def kernel(self) -> Kernel:
        return self._equations.kernel

    def neighbors(self, template: Covariance) -> list["Process"]:
        """The process at the sigma points of the parameters that `template` leaves free."""
        template = scaled(template, self.trend.spread**-2)
        chart, criterion = (
            chart_of(self.system, template),
            Criterion(self.system, True, is_profiled(template)),
        )
        if not (chart.names and self.scale and self.unit_covariance.partial_sill):
            return []

        def deviances(points: Floats) -> Floats:
            values = np.full(len(points), inf)
            for k, x in enumerate(points):
                with suppress(SingularError):
                    values[k] = criterion(chart.covariance(x)).value
            return values

        x, out = chart.locate(self.unit_covariance), []
        sides = np.where(np.isfinite(chart.upper), chart.upper - chart.lower, 1 + 4 * np.abs(x))
        sides[np.equal(chart.names, "range")] = chart.widest + 1
        for point in sigma_points(deviances, x, chart.lower, chart.upper, sides):
            with suppress(SingularError):
                at = criterion(chart.covariance(point))
                out.append(
                    replace(
                        self,
                        unit_covariance=at.kernel.covariance,
                        scale=at.scale,
                        gram=at.terms.gram,
                    )
                )
        return out

    def bounds_errors(self, domains: int) -> bool:
        """Whether the variances of so many totals are upper bounds."""
        return solves_locally(isinstance(self.solver, Dense), len(self.order), domains)

    def simulator(self, points: Floats, design: Floats, counts: Floats, neighbors: int) -> Draw:
        """Draws of unobserved rows given the sample, with the coefficients' uncertainty.

        Each is an unconditional draw, plus the kriging of its misfit to the observations.
        """
        equations, sample, n = self._equations, self.system.sample, len(self.order)
        kernel, mean, rotated = equations.kernel, self.trend.mean(design), self.trend.rotate(design)
        sizes = np.concatenate([np.ones(n), np.maximum(counts, 1)])
        field = Field(kernel, np.concatenate([sample.points, points]), neighbors, sizes)
        interpolate = Interpolator(equations, kernel.place(points), rotated, self.scale)

        step = max(_ENTRIES_PER_BATCH // len(sizes), 1)

        def draw_batch(count: int, rng: np.random.Generator) -> Floats:
            free = np.sqrt(self.scale) * field(count, rng)
            misfits = sample.columns[:, -1:] - free[:, :n].T
            return np.asarray(mean + self.trend.spread * (free[:, n:] + interpolate(misfits).T))

        def draw(count: int, rng: np.random.Generator) -> Floats:
            # The field is drawn at the observations too, which may far outnumber the other rows.
            counts = (min(step, count - start) for start in range(0, count, step))
            return np.concatenate([draw_batch(size, rng) for size in counts])

        return draw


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
    """Fits finite arrays. Messages call the columns `names` and the observations `rows`."""
    n, p = design.shape
    # Sorted by place and then by value, the fit is the same in whatever order the rows come.
    order = np.argsort(response)
    order = order[spatial_order(points.take(order, axis=0))]
    response, design, points = response[order], design.take(order, 0), points.take(order, 0)
    space = Space.around(points, globe)
    check_geometry(template, space)
    trend = Trend.of(design, response, names or [f"x{j}" for j in range(p)])
    _require_estimable(template, n, p)
    if template.nugget == 0:
        require_distinct(points, order if rows is None else rows[order])

    solver = (saved["solver"] if saved else solver) or (Dense() if n <= DENSE_UP_TO else Vecchia())
    system = solver._prepare(SampleArrays(points, trend.columns(design, response), space))
    if trend.exact and is_profiled(template):  # no variance is left to estimate
        unit = replace(placeholder(template, 1.0), partial_sill=0.0, nugget=1.0)
        boundary = tuple(
            name for name in ("partial_sill", "nugget") if getattr(template, name) is None
        )
        known = scaled(unit, 0.0), inf, True, boundary
        return Process(*known, solver, system, order, trend, unit, 0.0, np.eye(p + 1))

    if saved:
        unit = scaled(saved["covariance"], trend.spread**-2)
        if ordering := saved["ordering"]:
            system = system.adapted(Kernel(replace(unit, anisotropy=ordering), space))
        gram = Criterion(system, restricted, False)(unit).terms.gram
        return Process(
            **saved,
            system=system,
            order=order,
            trend=trend,
            unit_covariance=unit,
            scale=1.0,
            gram=gram,
        )

    system, best, converged, boundary, ordering = estimate(
        system, scaled(template, trend.spread**-2), restricted
    )
    if not converged:
        warn(
            "The search for the covariance parameters did not converge, so the estimates and their "
            "standard errors may be off. Fix some of the parameters, or use a simpler covariance."
        )
    unit = best.kernel.covariance
    value = best.value + 2 * (n - restricted * p) * log(trend.spread)
    value -= 2 * restricted * float(np.log(np.abs(np.diagonal(trend.basis))).sum())
    fixed: dict[str, Any] = {
        name: given
        for name in ("partial_sill", "nugget")
        if (given := parameters(template)[name]) is not None
    }
    covariance = replace(scaled(unit, best.scale * trend.spread**2), **fixed)
    known = covariance, -value / 2, converged, boundary
    return Process(
        *known, solver, system, order, trend, unit, best.scale, best.terms.gram, ordering
    )


def scaled(covariance: Covariance, factor: float) -> Covariance:
    sill, nugget = (v and v * factor for v in (covariance.partial_sill, covariance.nugget))
    return replace(covariance, partial_sill=sill, nugget=nugget)


def _require_estimable(template: Covariance, n: int, p: int) -> None:
    if template.partial_sill == 0 and template.nugget == 0:
        raise InputError("The partial sill and the nugget are both fixed at 0. Leave one free.")
    if n == p and None in parameters(template).values():
        raise InestimableError(
            f"{n} observations for {p} coefficients leave nothing to estimate the covariance from. "
            "Observe more units, simplify the formula or fix the covariance."
        )
