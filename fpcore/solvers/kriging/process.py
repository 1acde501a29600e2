"""A fitted Gaussian process, which kriges units and totals."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats, Integers
from fpcore.covariance import Anisotropy, Covariance
from fpcore.errors import warn
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.sweep import WeightedPoints
from fpcore.predictive.joint import require_joint_memory, with_variances
from fpcore.solvers.base import Solver, System
from fpcore.solvers.kriging import block, joint
from fpcore.solvers.kriging.equations import Dual, IllConditionedError, KrigingEquations
from fpcore.solvers.kriging.interpolation import Interpolator, dual_form
from fpcore.solvers.kriging.large_domains import LargeDomain, first_sweeps, krige_large_domains
from fpcore.solvers.kriging.nonsample import WeightedNonsample
from fpcore.solvers.kriging.parameterization import scale_variances
from fpcore.solvers.kriging.sigma_points import covariances_at_sigma_points
from fpcore.solvers.left_out import Clusters, LeftOutErrors, LeftOutMemo, left_out_errors
from fpcore.solvers.linear.trend import Trend

_ENTRIES_PER_CHUNK = 2**23  # This bounds the kriged covariates that are held at once.
# These fields are saved with a fit, so their names are part of the file format.
_SAVED_FIELDS = ("covariance", "log_likelihood", "converged", "boundary", "solver", "ordering")


@dataclass(frozen=True, eq=False)
class Process:
    """The model y = Xβ + a stationary Gaussian field + a nugget, fitted to n observations.

    Arguments and results are in the data's units. Inside, the model is standardised by the least
    squares `trend`: y = trend.mean(X) + trend.spread × e. The `system` holds e and an orthonormal
    basis of X, and e has `scale` times the covariance `unit_covariance`.
    """

    covariance: Covariance  # in the data's units
    log_likelihood: float
    converged: bool
    boundary: tuple[str, ...]  # the parameters whose estimates lie on a limit
    solver: Solver
    system: System
    order: Integers  # where each row of the system's sample was in the arrays given
    trend: Trend
    unit_covariance: Covariance
    scale: float  # 0 if the trend fits exactly
    gram: Floats  # Z'Σ⁻¹Z under `unit_covariance`, for the system's columns Z = [X e]
    ordering: Anisotropy | None = None  # the anisotropy under which the solver found neighbours

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached factors, which are large and hold compiled objects."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def equations(self) -> KrigingEquations:
        """The kriging equations of the sample under `unit_covariance`."""
        kernel = Kernel(self.unit_covariance, self.system.sample.space, factored=True)
        return KrigingEquations(self.system, kernel)

    @property
    def kernel(self) -> Kernel:
        """The kernel that evaluates `unit_covariance`."""
        return self.equations.kernel

    @cached_property
    def _gls(self) -> tuple[Floats, Floats]:
        """The generalised least squares coefficients of e, and their covariance (X'Σ⁻¹X)⁻¹."""
        covariance = np.linalg.inv(self.gram[:-1, :-1])
        return covariance @ self.gram[:-1, -1], covariance

    @cached_property
    def _dual(self) -> Dual:
        """The dual form of the kriging of e, which all predictions share."""
        return dual_form(self.equations, self.system.sample.response)

    @property
    def _variance_factor(self) -> float:
        """The factor that takes a variance under `unit_covariance` to the data's units."""
        return self.scale * self.trend.spread**2

    def state(self) -> dict[str, Any] | None:
        """Return what the search found, with which `fit_process` need not search again."""
        if not self.scale:
            return None
        return {name: getattr(self, name) for name in _SAVED_FIELDS}

    def coefficients(self) -> tuple[Floats, Floats]:
        """Return the generalised least squares coefficients (p,), and their covariance (p, p)."""
        beta, beta_covariance = self._gls
        basis = self.trend.basis
        estimates = self.trend.coefficients + self.trend.spread * basis @ beta
        return estimates, self._variance_factor * basis @ beta_covariance @ basis.T

    def predict(self, points: Floats, design: Floats) -> tuple[Floats, Floats]:
        """Return the universal kriging predictions of m new units, and their variances.

        `points` has shape (m, dimensions) and `design` (m, p). For a unit with covariates x and
        covariances k with the sample, let g = x − X'Σ⁻¹k. The prediction is k'Σ⁻¹y + g'β, and its
        variance is C(0) − k'Σ⁻¹k + g'(X'Σ⁻¹X)⁻¹g, where C(0) includes the unit's own nugget.

        The solver's `Factor.krige` gives the simple kriging terms k'Σ⁻¹[X y] and C(0) − k'Σ⁻¹k.
        The dense solver uses all observations for them, and Vecchia's uses the nearest ones.
        """
        beta, beta_covariance = self._gls
        placed = self.kernel.place(points)
        x = self.trend.rotate(design)
        predictions = np.empty(len(points))
        variances = np.empty(len(points))
        step = max(_ENTRIES_PER_CHUNK // (x.shape[1] + 1), 1)
        for start in progress(range(0, len(points), step), "Predicting"):
            rows = slice(start, start + step)
            kriged, simple_variances = self.equations.factor.krige(placed[rows])
            kriged_design = kriged[:, :-1]
            kriged_response = kriged[:, -1]
            g = x[rows] - kriged_design
            predictions[rows] = kriged_response + g @ beta
            variances[rows] = simple_variances + np.einsum("np,np->n", g @ beta_covariance, g)
        if self.system.kriges_from_neighbors and len(points):
            # In a wide gap the nearest observations all lie on one side, so the predictions are
            # made again from the whole sample. The variances remain those of the neighbours.
            interpolate = Interpolator(self.equations, placed, x, self.scale)
            predictions[:] = interpolate(self.system.sample.response, self._dual)[:, 0]
        in_data_units = self.trend.mean(design) + self.trend.spread * predictions
        return in_data_units, self._variance_factor * variances

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Return each observation minus its prediction from the others, and that error's variance.

        They are (Py)_i / P_ii and 1 / P_ii (Dubrule 1983). Both are NaN for an observation without
        which the coefficients cannot be estimated, such as the only one of a factor level.
        """
        equations = self.equations
        leverages = np.einsum("np,np->n", equations.design, equations.design)
        p_ii = np.where(leverages > 1 - 1e-9, np.nan, equations.projection_diagonal())
        p_y = equations.project(self.system.sample.response)[:, 0]
        errors = np.empty(len(self.order))
        variances = np.empty(len(self.order))
        variances[self.order] = 1 / p_ii
        errors[self.order] = 1 / p_ii * p_y
        return self.trend.spread * errors, self._variance_factor * variances

    def left_out(self, clusters: Integers | None) -> LeftOutErrors:
        """Return the finite errors of kriging each observation from the other units or clusters."""
        return self._left_out_memo.errors(clusters, self._left_out_errors)

    @cached_property
    def _left_out_memo(self) -> LeftOutMemo:
        return LeftOutMemo()

    def _left_out_errors(self, clusters: Clusters | None) -> LeftOutErrors:
        """Return the errors of kriging from the others, or NaN where there are none."""
        if clusters is None:
            return LeftOutErrors(*self.leave_one_out())
        errors, variances = self._left_out_in_order(clusters, self.system.sample.response)
        return LeftOutErrors(self.trend.spread * errors[:, 0], self._variance_factor * variances)

    def left_out_columns(self, clusters: Clusters, columns: Floats) -> Floats:
        """Return the errors of kriging any columns (n, k) from the other clusters, or NaN."""
        return self._left_out_in_order(clusters, columns[self.order]).errors

    def _left_out_in_order(self, clusters: Clusters, columns: Floats) -> LeftOutErrors:
        """Take columns in the system's order, and return their errors in the order given."""
        design = self.system.sample.design
        p = design.shape[1]
        precision = self.equations.factor.precision()
        solved = precision.solve(np.column_stack([design, columns]))
        gram = design.T @ solved
        p_y = solved[:, p:] - solved[:, :p] @ np.linalg.solve(gram[:, :p], gram[:, p:])
        in_order = Clusters(clusters.codes[self.order])
        errors, variances = left_out_errors(in_order, precision, design, p_y)
        positions = np.argsort(self.order)
        return LeftOutErrors(errors[positions], variances[positions])

    def totals(self, nonsample: WeightedNonsample) -> tuple[Floats, Floats]:
        """Block krige each domain's unobserved total, and return it with its mean squared error."""
        return self.totals_from_design_sums(
            points=self.kernel.place(nonsample.rows.points),
            b=nonsample.row_weights,
            domains=nonsample.domains,
            design_totals=nonsample.design_totals(),
            squared_weights=nonsample.squared_weights(),
            with_bounds=self.gives_variance_bounds(nonsample.size),
        )

    def totals_from_design_sums(
        self,
        points: Floats,
        b: Floats,
        domains: Integers,
        design_totals: Floats,
        squared_weights: Floats,
        with_bounds: bool,
    ) -> tuple[Floats, Floats]:
        """Block krige each domain's total b'y when the rows' covariates are already summed.

        The rows have placed `points`, weights `b` and `domains`. Each domain has its X'b in
        `design_totals` (domains, p), and its units' Σ weight² in `squared_weights`. The results are
        the totals and their mean squared errors, or `with_bounds` upper bounds on those.
        """
        if not b.any() or self.scale == 0:
            return self.trend.mean(design_totals), np.zeros(len(design_totals))
        in_order, occupied = self._sorted(points, b, domains, design_totals)
        return self._sorted_totals(in_order, occupied, design_totals, squared_weights, with_bounds)

    def totals_with_moved(
        self, moved: Sequence["Process"], nonsample: WeightedNonsample
    ) -> list[tuple[Floats, Floats]]:
        """Return the `totals` of this process, and then of each of those `at_sigma_points`.

        Unless their anisotropies differ, they share the sorting and the sweeps over the rows.
        """
        processes = [self, *moved]
        b = nonsample.row_weights
        anisotropy = self.unit_covariance.anisotropy
        are_alike = all(other.unit_covariance.anisotropy == anisotropy for other in moved)
        if not (moved and are_alike and b.any()) or self.gives_variance_bounds(nonsample.size):
            return [process.totals(nonsample) for process in processes]

        points = self.kernel.place(nonsample.rows.points)
        design_totals = nonsample.design_totals()
        squared_weights = nonsample.squared_weights()
        in_order, occupied = self._sorted(points, b, nonsample.domains, design_totals)
        kernels = [process.kernel for process in processes]
        swept = block.swept_together(kernels, self.equations.points, in_order)
        return [
            process._sorted_totals(own, occupied, design_totals, squared_weights, with_bounds=False)
            for process, own in zip(processes, swept, strict=True)
        ]

    def _sorted_totals(
        self,
        domains: block.SortedDomains,
        occupied: Integers,
        design_totals: Floats,
        squared_weights: Floats,
        with_bounds: bool,
    ) -> tuple[Floats, Floats]:
        """Finish `totals_from_design_sums`, given the rows of the `occupied` domains in order."""
        estimates = self.trend.mean(design_totals)
        variances = np.zeros(len(design_totals))
        kriged, variances[occupied] = self._krige_residual_totals(domains, with_bounds)
        estimates[occupied] += self.trend.spread * kriged
        variances += self.kernel.nugget * squared_weights
        return estimates, self._variance_factor * variances

    def total_covariance(self, nonsample: WeightedNonsample) -> Floats:
        """Return the covariance of the errors of `totals`, of shape (domains, domains)."""
        size = nonsample.size
        require_joint_memory(size, entries_per_domain=len(self.order))
        covariance = np.zeros((size, size))
        b = nonsample.row_weights
        if not b.any() or self.scale == 0:
            return covariance

        points = self.kernel.place(nonsample.rows.points)
        domains, occupied = self._sorted(points, b, nonsample.domains, nonsample.design_totals())
        nuggets = self.kernel.nugget * nonsample.squared_weights()[occupied]
        between = joint.error_covariance(self.equations, domains, nuggets)
        covariance[np.ix_(occupied, occupied)] = self._variance_factor * between
        if self.gives_variance_bounds(size):
            return with_variances(covariance, self.totals(nonsample)[1])
        return covariance

    def _sorted(
        self, points: Floats, b: Floats, domains: Integers, design_totals: Floats
    ) -> tuple[block.SortedDomains, Integers]:
        """Sort the rows that have a weight by domain, and say which domains those are."""
        return block.sort_by_domain(points, b, domains, self.trend.rotate(design_totals))

    def _krige_residual_totals(
        self, domains: block.SortedDomains, with_bounds: bool
    ) -> tuple[Floats, Floats]:
        """Krige the domains' totals of e from the whole sample, or failing that from neighbours."""
        e = self.system.sample.response[:, 0]
        with suppress(IllConditionedError):
            if with_bounds:
                return block.krige_domains_with_bounds(self.equations, e, domains, self.scale)
            return block.krige_domains(self.equations, e, domains)
        return block.krige_domains_from_neighbors(self.equations, e, domains)

    def total_by_sweep(
        self,
        points: WeightedPoints,
        observed: Floats,
        design_totals: Floats,
        squared_weights: float,
    ) -> tuple[float, float] | None:
        """Block krige one domain's total from a sweep, or return None if that is not accurate.

        `observed` holds the sample's points, in the coordinates of the domain's `points`.
        `design_totals` is X'b, of shape (p,), and `squared_weights` is the units' Σ weight².
        """
        domains = [LargeDomain(points, observed, self.trend.rotate(design_totals))]
        swept = first_sweeps([self.kernel], domains)[0]
        [kriged] = krige_large_domains(self.equations, domains, swept, can_sum_exactly=False)
        if kriged is None:
            return None
        return self._total_from_weights(
            kriged.weights, kriged.variance, design_totals, squared_weights
        )

    def total_from_covariance_sums(
        self, c: Floats, b_c_b: float, design_totals: Floats, squared_weights: float
    ) -> tuple[float, float]:
        """Block krige one domain's total b'y from its covariance sums, and return it with its MSE.

        Under the `kernel`, `c` is Cb at the n observations and `b_c_b` is b'Cb. `design_totals` is
        X'b, of shape (p,), and `squared_weights` is the units' Σ weight².
        """
        t = self.trend.rotate(design_totals[np.newaxis]).T
        try:
            solution = self.equations.solve(c[:, np.newaxis], t)
        except IllConditionedError:
            warn(
                "The kriging equations of so smooth a surface could not be solved accurately for a "
                "nonsample read in parts. The total is less precise than need be, and its standard "
                "error may be off. Give the nonsample as one table, or split it with by=."
            )
            solution = self.equations.conjugate_gradients(c[:, np.newaxis], t)
        weights = solution.weights[:, 0]
        variance = b_c_b + weights @ (solution.covariances[:, 0] - 2 * c)
        return self._total_from_weights(weights, float(variance), design_totals, squared_weights)

    def _total_from_weights(
        self, weights: Floats, variance: float, design_totals: Floats, squared_weights: float
    ) -> tuple[float, float]:
        """Return a total and its mean squared error in the data's units, from its kriging weights.

        `variance` is under the `kernel`, and leaves out the nuggets of the unobserved units.
        """
        residual_total = self.trend.spread * weights @ self.system.sample.response[:, 0]
        total = design_totals @ self.trend.coefficients + residual_total
        variance += self.kernel.nugget * squared_weights
        return float(total), self._variance_factor * float(variance)

    def gives_variance_bounds(self, domains: int) -> bool:
        """Return whether the mean squared errors of so many domains' totals are upper bounds."""
        return block.needs_variance_bounds(self.system, domains)

    def standardized(self, covariance: Covariance) -> Covariance:
        """Return a covariance in the data's units as one of the standardised residual e."""
        return standardized_covariance(covariance, self.trend)

    def at_sigma_points(self, template: Covariance) -> list["Process"]:
        """Return the process with its estimates moved by a standard error in each direction.

        In `template`, None marks the parameters that were estimated. The list is empty if they do
        not affect the predictions.
        """
        if not (self.scale and self.unit_covariance.partial_sill):
            return []
        evaluations = covariances_at_sigma_points(
            self.system, self.standardized(template), self.unit_covariance
        )
        return [
            replace(self, unit_covariance=at.kernel.covariance, scale=at.scale, gram=at.terms.gram)
            for at in evaluations
        ]


def standardized_covariance(covariance: Covariance, trend: Trend) -> Covariance:
    """Return a covariance in the data's units as one of the trend's standardised residual."""
    return scale_variances(covariance, trend.spread**-2)
