"""Empirical best prediction under the nested error regression, and its mean squared error."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from math import log, sqrt
from typing import Any

import numpy as np
from scipy import sparse

from fpcore._progress import progress
from fpcore._types import Floats, Integers
from fpcore.estimate import Estimate, check_level, normal_estimate, normal_parts
from fpcore.mcmc.chains import Run
from fpcore.population.indicators import Indicator, unit_variances
from fpcore.smallarea._design import Design
from fpcore.smallarea._fit import PointFit
from fpcore.smallarea._maximum import paired_normals, root_of
from fpcore.smallarea._nonsample import Shifted
from fpcore.smallarea._predictor import ENTRIES_PER_BATCH, CellPredictor, Groups
from fpcore.smallarea._regression import Drawn
from fpcore.smallarea._terms import Term
from fpcore.smallarea._transform import Transform
from fpcore.solvers.latent.effects import indicators
from fpcore.solvers.laws import Laws
from fpcore.solvers.nested import Errors, Fits, NestedDesign
from fpcore.solvers.trend import Trend
from fpcore.tables import labels
from fpcore.tables.table import Table


@dataclass(frozen=True, eq=False)
class Eblup:
    """Its coefficients are those of the trend's residual, on the rotated design."""

    trend: Trend
    arrays: NestedDesign
    fit: Fits
    errors: Errors
    tilt: float  # a, of equation 22
    tilt_se: float
    log_likelihood: float

    @classmethod
    def of(
        cls,
        y: Floats,
        x: Floats,
        names: list[str],
        areas: Integers,
        weights: Floats | None,
        restricted: bool,
        tilt: tuple[float, float],
    ) -> "Eblup":
        trend = Trend.of(x, y, names).oriented()
        arrays, unit = (
            NestedDesign(trend.rotate(x), areas, weights, restricted),
            trend.spread * (not trend.exact),
        )
        v, e, beta, effects, gamma, deviance = arrays.fit(trend.columns(x, y)[:, -1:])
        fit = Fits(unit**2 * v, unit**2 * e, unit * beta, unit * effects, gamma, deviance)
        value = -deviance.item() / 2 - (len(y) - restricted * len(names)) * log(trend.spread)
        value += restricted * float(np.log(np.abs(np.diagonal(trend.basis))).sum())
        return cls(trend, arrays, fit, arrays.errors(fit), *tilt, np.inf if trend.exact else value)

    @property
    def variances(self) -> tuple[float, float]:
        return self.fit.area_variance.item(), self.fit.unit_variance.item()

    @property
    def shift_variance(self) -> float:
        return (self.variances[1] * self.tilt_se) ** 2 + (
            self.tilt * self.errors.unit_variance_se
        ) ** 2

    def fitted(
        self,
        model: Any,
        title: str,
        design: Design,
        terms: Sequence[Term],
        transform: Transform | None,
        run: Run,
    ) -> "NestedErrorFit":
        """Its draws, for quantiles and simulation, hold the variances at their estimates."""
        (v, e), errors, p, count = (
            self.variances,
            self.errors,
            len(design.names),
            run.chains * run.draws,
        )
        normals = paired_normals((count, p + len(errors.effect) + 1), run.generator())
        gaps = normals[:, :p] @ root_of(errors.covariance).T
        effects = (
            np.sqrt(np.maximum(errors.effect + errors.estimation, 0)) * normals[:, p:-1]
            - gaps @ errors.pulled.T
        )
        latent = np.hstack([self.fit.coefficients + gaps, self.fit.effects + effects])
        variances = {"area_variance": v, "unit_variance": e}
        values = {name: np.full((1, count), value) for name, value in variances.items()}
        drawn = Drawn(
            self.trend,
            design.names,
            terms,
            latent[np.newaxis],
            values,
            run.seed,
        )
        rule = Shifted(self.tilt * e + sqrt(self.shift_variance) * normals[:, -1], True)
        notes = [f"Fitted by {model.method.upper()}", *[str(transform)] * bool(transform)]
        notes += [f"The weights go as exp({self.tilt:.4g} y), ± {self.tilt_se:.2g}"] * bool(
            self.tilt_se
        )
        basis = self.trend.basis
        estimates = (
            self.trend.coefficients + basis @ self.fit.coefficients[0],
            basis @ errors.covariance @ basis.T,
        )
        known = title, notes, design, drawn, rule, transform, run
        return NestedErrorFit(model, *known, *estimates, variances, self.log_likelihood, self)


@dataclass(frozen=True, eq=False, repr=False)
class NestedErrorFit(PointFit):
    """The result of `NestedError.fit` by REML or ML."""

    _eblup: Eblup

    @property
    def power(self) -> float | None:
        """That of the Box-Cox transform, which is 0 for the logarithm."""
        return None if self._transform is None else self._transform.power

    def area_effects(self, *, level: float = 0.95) -> Estimate:
        """Each sampled area's departure from the regression, on the model's scale."""
        eblup, areas = self._eblup, self._design.sample.areas
        errors = eblup.errors.of(
            np.zeros(eblup.errors.pulled.shape), sparse.eye_array(len(areas), format="csr")
        )
        return normal_estimate(eblup.fit.effects[0], errors, self._name, check_level(level), areas)

    def _predictor(self, table: Table, counts: Floats | None) -> CellPredictor:
        cells, design, cell = self._cells(table, counts)
        common, sample = self._cell_predictor(cells, design, cell, counts), self._design.sample
        areas, new = labels.extend(sample.data.sample, cells, sample.area)
        known = (getattr(common, field.name) for field in fields(common))
        rows = self._eblup.trend.mean(design), self._eblup.trend.rotate(design), areas
        replicates = self._drawn.count if self.model.mse == "bootstrap" else 0
        return _Predictor(*known, self._eblup, *rows, len(new), replicates)  # type: ignore[call-arg]


@dataclass(frozen=True, eq=False)
class _Predictor(CellPredictor):
    eblup: Eblup
    trend: Floats  # this and the next two are by cell
    design: Floats
    areas: Integers
    unsampled: int
    replicates: int  # for totals, or 0 for Prasad and Rao's formula

    def summaries(
        self, weights: Floats, domains: Integers, size: int, level: float
    ) -> list[Floats]:
        return normal_parts(*self.totals(weights, domains, size), level)

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        groups, eblup = self.groups(weights, domains, size), self.eblup
        masses: Any = sparse.csr_array(
            (groups.masses, groups.cells, groups.offsets), (size, len(self.areas))
        )
        noise = eblup.variances[1] * groups.totals(np.ones((1, 1)), 2)[:, 0]
        estimates = masses @ self._best(eblup.fit, np.array([eblup.tilt]))[0][:, 0]
        if not self.replicates:
            return estimates, noise + self._errors(masses)
        squares = np.zeros(size)
        for best, _, truths in self._bootstrap(
            self.replicates, np.random.default_rng(self.seed), 0
        ):
            squares += np.square(masses @ (best - truths)).sum(axis=1)
        return estimates, noise + squares / self.replicates

    def additive(
        self,
        indicator: Indicator,
        groups: Groups,
        draws: int,
        level: float,
        rng: np.random.Generator,
    ) -> list[Floats]:
        """The parametric bootstrap of González-Manteiga et al. (2008).

        Given a replicate's effects, its true total has a known mean and variance, so no unobserved
        unit is simulated.
        """
        (v, e), eblup = self.eblup.variances, self.eblup
        best, sd = self._best(eblup.fit, np.array([eblup.tilt]))
        centres = self._synthetic(eblup.fit.coefficients, np.array([eblup.tilt * e]))[:, 0]
        widths = np.sqrt(v + np.maximum(self._moments[1] ** 2 + e, 0))
        first, second = self._prepare(indicator, centres, widths, sqrt(e))
        estimates = groups.expected(first, best, sd)[0]
        squares = groups.totals(unit_variances(first, second, centres, sqrt(v), sqrt(e)), 2)
        for best, sd, truths in self._bootstrap(draws if e else 0, rng, len(groups.cells)):
            errors = groups.expected(first, best, sd) - groups.expected(first, truths, np.sqrt(e))
            squares += np.square(errors).sum(axis=0) / draws
        return normal_parts(estimates, squares, level)

    def predictions(self, level: float) -> list[Floats]:
        mean, sd = self.unit_moments()
        return normal_parts(mean, sd**2, level)

    def laws(self) -> Laws:
        mean, sd = self._best(self.eblup.fit, np.array([self.eblup.tilt]))
        return Laws(mean[self.cell, 0], sd[self.cell, 0])

    @property
    def _moments(self) -> tuple[Floats, Floats, Floats]:
        eblup, size = self.eblup, len(self.areas)
        errors = np.maximum(self._errors(sparse.eye_array(size, format="csr")), 0)
        best = self._best(eblup.fit, np.array([eblup.tilt]))[0][:, 0]
        return best, np.sqrt(errors), np.full(size, sqrt(eblup.variances[1]))

    def _errors(self, masses: Any) -> Floats:
        """Of sums of the cells' means."""
        eblup, m = self.eblup, self.eblup.fit.effects.shape[1]
        by_area = masses @ indicators(self.areas, m + self.unsampled)
        unsampled = eblup.variances[0] * (by_area[:, m:] ** 2).sum(axis=1)
        errors = eblup.errors.of(masses @ self.design, by_area[:, :m])
        return np.asarray(errors + unsampled + eblup.shift_variance * masses.sum(axis=1) ** 2)

    def _synthetic(self, coefficients: Floats, shifts: Floats) -> Floats:
        return np.asarray(self.trend[:, np.newaxis] + self.design @ coefficients.T + shifts)

    def _best(self, fits: Fits, tilts: Floats) -> tuple[Floats, Floats]:
        """A unit's mean and sd given the sample, for each cell and fit (Molina and Rao 2010)."""
        effects, gamma = (
            np.pad(v.T, ((0, self.unsampled), (0, 0))) for v in (fits.effects, fits.shrinkage)
        )
        mean = self._synthetic(fits.coefficients, tilts * fits.unit_variance) + effects[self.areas]
        return mean, np.sqrt(fits.unit_variance + fits.area_variance * (1 - gamma))[self.areas]

    def _bootstrap(
        self, count: int, rng: np.random.Generator, groups: int
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Batches of predicted means and sds, and the true means."""
        eblup, arrays, (v, e) = self.eblup, self.eblup.arrays, self.eblup.variances
        beta, m, n = eblup.fit.coefficients, eblup.fit.effects.shape[1], len(arrays.areas)
        step = max(4 * ENTRIES_PER_BATCH // max(n, groups, len(self.areas)), 1)
        for start in progress(range(0, count, step), "Bootstrap"):
            size = min(step, count - start)
            effects = rng.normal(0, sqrt(v), (m + self.unsampled, size))
            responses = rng.normal(0, sqrt(e), (n, size))
            responses += effects[arrays.areas]
            responses += arrays.design @ beta.T
            best = self._best(arrays.fit(responses), rng.normal(eblup.tilt, eblup.tilt_se, size))
            yield *best, self._synthetic(beta, np.array([eblup.tilt * e])) + effects[self.areas]
