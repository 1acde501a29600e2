"""Empirical best prediction under the nested error regression, and its mean squared error."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from fpcore._progress import progress
from fpcore._types import Floats, Integers
from fpcore.estimate import Results
from fpcore.intervals import normal_interval
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.expectations import Expectations, Indicator, unit_variances
from fpcore.smallarea.estimates import Eblup
from fpcore.smallarea.indicator_residuals import IndicatorResiduals, noise_factors
from fpcore.smallarea.nonsample import Conditional
from fpcore.smallarea.predictor import ENTRIES_PER_BATCH, CellPredictor, Groups
from fpcore.solvers.latent.effects import indicators
from fpcore.solvers.linear.complement import Complement
from fpcore.solvers.linear.nested_error import Fits, PrasadRaoTerms

_NODES = 513  # at which the expectation of an indicator is tabulated for the observed units


class _Predicted(NamedTuple):
    """What one or more samples predict. Each array has a column for each sample."""

    mean: Floats  # of a unit of each cell, before the complement's contrasts
    sd: Floats
    shifts: Floats  # which those contrasts add to each cell's mean
    observed: Floats  # the sample's responses
    fitted: Floats  # the means of the population's units that are like the observed ones


@dataclass(frozen=True, eq=False)
class BestPredictor(CellPredictor):
    """The empirical best predictor of a nonsample's cells (Molina and Rao 2010)."""

    eblup: Eblup
    trend: Floats  # this and the next two are by cell
    design: Floats
    areas: Integers
    unsampled: int  # the number of areas without observations
    replicates: int  # for totals, or 0 for Prasad and Rao's formula
    complement: Complement | None

    def total_results(self, weights: Floats, domains: Integers, size: int, level: float) -> Results:
        return normal_interval(*self.totals(weights, domains, size), level)

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        groups = self.groups(weights, domains, size)
        masses = self._masses(groups)
        noise = self.eblup.population_variance * groups.totals(np.ones((1, 1)), 2)[:, 0]
        estimates = masses @ self._means
        if not self.replicates:
            return estimates, noise + self._errors(masses, self._parts)
        squares = np.zeros(size)
        rng = np.random.default_rng(self.seed)
        for predicted, truths in self._bootstrap(self.replicates, rng, 0):
            errors = masses @ (predicted.mean + predicted.shifts - truths)
            squares += np.square(errors).sum(axis=1)
        if self._noise_factor != 1:
            squares *= 1 + (self._noise_factor - 1) * self._noise_shares(masses)
        return estimates, noise + squares / self.replicates

    def additive(
        self,
        indicator: Indicator,
        groups: Groups,
        draws: int,
        level: float,
        rng: np.random.Generator,
    ) -> list[Floats]:
        """Return each domain's Σ weight × h(y), with errors from a parametric bootstrap.

        The bootstrap is that of González-Manteiga et al. (2008). Given a replicate's effects, its
        true total has a known mean and variance, so no unobserved unit is simulated.
        """
        eblup = self.eblup
        v = eblup.error_variance
        e = eblup.unit_variance
        centres = self._synthetic(eblup.fit.coefficients, np.array([eblup.tilt * e]))[:, 0]
        variance = max(e, eblup.population_variance)
        widths = np.sqrt(v + self._moments[1] ** 2 + variance)
        first, second = self._prepare(indicator, centres, widths, sqrt(e))
        unit_sd = sqrt(eblup.population_variance)
        noise = groups.totals(
            unit_variances(Expectations(first, second), centres, sqrt(v), unit_sd), 2
        )
        residuals = None if self.complement is None else self._indicator_residuals(indicator)
        by_area = self._by_sampled_area(groups)

        def estimate(predicted: _Predicted) -> tuple[Floats, Floats]:
            """Return the totals, and the sandwich sums that the weights give them."""
            totals = groups.expected(first, predicted.mean, predicted.sd)
            if residuals is None:
                return totals, np.zeros(0)
            contrasts, sandwiches = residuals(predicted.observed, predicted.fitted)
            return totals + np.array([by_area @ each for each in contrasts]), sandwiches

        estimates, sandwich = estimate(self._predicted)
        squares = np.zeros(noise.shape)
        by_chance = []
        entries = max(len(groups.cells), 0 if residuals is None else self._sampled * noise.shape[1])
        for predicted, truths in self._bootstrap(draws if e else 0, rng, entries):
            totals, sandwiches = estimate(predicted)
            errors = totals - groups.expected(first, truths, np.sqrt(e))
            squares += np.square(errors).sum(axis=0) / draws
            by_chance.append(sandwiches)
        if residuals is not None and eblup.is_you_rao and by_chance:
            factors = noise_factors(sandwich[0], np.concatenate(by_chance))
            squares *= 1 + np.outer(self._noise_shares(self._masses(groups)), factors - 1)
        return normal_interval(estimates[0], noise + squares, level)

    def predictions(self, level: float) -> list[Floats]:
        mean, sd = self.unit_moments()
        return normal_interval(mean, sd**2, level)

    def distributions(self) -> UnitDistributions:
        return UnitDistributions(self._means[self.cell], self._predicted.sd[self.cell, 0])

    def population_distributions(self) -> UnitDistributions:
        """Return each cell's distribution before the complement's contrasts are applied."""
        return UnitDistributions(self._predicted.mean[:, 0], self._predicted.sd[:, 0])

    def cdf_correction(self, groups: Groups) -> Callable[[Floats], Floats]:
        """Return the mass that the complement adds at or below thresholds of shape (domains, k).

        It is the correction of `additive` for a share, where each domain has its own thresholds.
        """
        assert self.complement is not None
        pairs = (self._by_sampled_area(groups) @ self.complement.contrasts).tocoo()
        observed = self._predicted.observed[pairs.col, 0]
        fitted = self._predicted.fitted[pairs.col, 0]
        sd = sqrt(self.eblup.population_variance)

        def masses(at: Floats) -> Floats:
            columns = []
            for thresholds in at.T:
                limits = thresholds[pairs.row]
                residuals = (observed <= limits) - special.ndtr((limits - fitted) / sd)
                columns.append(np.bincount(pairs.row, pairs.data * residuals, len(at)))
            return np.column_stack(columns)

        return masses

    def shifted_conditional(self, chosen: Integers, seed: int | None) -> Conditional:
        """Return draws of the cells' distributions, moved to the complement's means."""
        eblup = self.eblup
        plain = self._synthetic(eblup.fit.coefficients, eblup.tilt * eblup.fit.unit_variance)
        plain += self._by_cell(eblup.fit.effects.T)
        added_variances = np.maximum(self._parts.effect - eblup.errors.effect, 0)
        return _Moved(
            inner=self.conditional(chosen, seed),
            shifts=self._means[:, np.newaxis] - plain,
            area_sds=np.pad(np.sqrt(added_variances), (0, self.unsampled)),
            areas=self.areas,
            seed=self.seed if seed is None else seed,
        )

    @cached_property
    def _predicted(self) -> _Predicted:
        eblup = self.eblup
        return self._predict(eblup.fit, eblup.response, np.array([eblup.tilt]))

    @property
    def _means(self) -> Floats:
        return np.asarray(self._predicted.mean + self._predicted.shifts)[:, 0]

    @cached_property
    def _moments(self) -> tuple[Floats, Floats, Floats]:
        size = len(self.areas)
        errors = np.maximum(self._errors(sparse.eye_array(size, format="csr"), self._parts), 0)
        return self._means, np.sqrt(errors), np.full(size, sqrt(self.eblup.population_variance))

    @cached_property
    def _parts(self) -> PrasadRaoTerms:
        if self.complement is None:
            return self.eblup.errors
        return self._parts_under(self._noise_factor)

    @cached_property
    def _noise_factor(self) -> float:
        """Return the sandwich factor for the weights with which the nonsample is predicted."""
        eblup = self.eblup
        complement = self.complement
        if complement is None or not eblup.is_you_rao:
            return 1.0
        weights = complement.shares @ (complement.means + complement.contrasts)
        return eblup.arrays.noise_factor(eblup.residuals(eblup.fit, eblup.response)[:, 0], weights)

    def _parts_under(self, noise_factor: float) -> PrasadRaoTerms:
        return self.eblup.arrays.errors(self.eblup.for_errors, self.complement, noise_factor)

    @property
    def _sampled(self) -> int:
        """Return the number of areas with observations."""
        return int(self.eblup.fit.effects.shape[1])

    def _masses(self, groups: Groups) -> Any:
        """Return the mass of each cell in each domain, as a sparse (domains, cells) array."""
        shape = len(groups.offsets) - 1, len(self.areas)
        return sparse.csr_array((groups.masses, groups.cells, groups.offsets), shape)

    def _by_area(self, masses: Any) -> Any:
        return masses @ indicators(self.areas, self._sampled + self.unsampled)

    def _by_sampled_area(self, groups: Groups) -> Any:
        return self._by_area(self._masses(groups))[:, : self._sampled]

    def _by_cell(self, values: Floats) -> Floats:
        """Return each cell's row of values by sampled area, or zeros if its area is unsampled."""
        return np.asarray(np.pad(values, ((0, self.unsampled), (0, 0)))[self.areas])

    def _errors(self, masses: Any, parts: PrasadRaoTerms) -> Floats:
        """Return Prasad and Rao's mean squared errors of sums of the cells' means."""
        eblup = self.eblup
        by_area = self._by_area(masses)
        sampled = by_area[:, : self._sampled]
        trends = masses @ self.design
        if self.complement is not None:  # The benchmark shift is a coefficient of sampled areas.
            trends = np.column_stack([trends, sampled.sum(axis=1)])
        unsampled = eblup.error_variance * (by_area[:, self._sampled :] ** 2).sum(axis=1)
        shift = eblup.shift_variance * masses.sum(axis=1) ** 2
        return np.asarray(parts.of(trends, sampled) + unsampled + shift)

    def _noise_shares(self, masses: Any) -> Floats:
        """Return the share of each sum's mean squared error that is due to the sample's noise."""
        whole = self._errors(masses, self._parts_under(1.0))
        rest = self._errors(masses, self._parts_under(0.0))
        return np.asarray(np.divide(whole - rest, whole, np.zeros(len(whole)), where=whole > 0))

    def _synthetic(self, coefficients: Floats, shifts: Floats) -> Floats:
        return np.asarray(self.trend[:, np.newaxis] + self.design @ coefficients.T + shifts)

    def _predict(self, fits: Fits, responses: Floats, tilts: Floats) -> _Predicted:
        """Return the predictions from fits of responses that are less the baseline."""
        eblup = self.eblup
        tilted = tilts * fits.unit_variance
        leftover = fits.area_variance * (1 - self._by_cell(fits.shrinkage.T))
        sd = np.sqrt(eblup.population_variances(fits, responses) + leftover)
        synthetic = self._synthetic(fits.coefficients, tilted)
        if self.complement is None:
            nothing = np.zeros((1, 1))
            mean = synthetic + self._by_cell(fits.effects.T)
            return _Predicted(mean, sd, nothing, nothing, nothing)
        residuals = eblup.residuals(fits, responses)
        effects = fits.effects.T + eblup.arrays.benchmarks(fits, residuals, self.complement)
        observed = eblup.baseline[:, np.newaxis] + responses
        return _Predicted(
            mean=synthetic + self._by_cell(effects),
            sd=sd,
            shifts=self._by_cell(self.complement.contrasts @ residuals),
            observed=observed,
            fitted=observed - residuals + effects[eblup.arrays.areas] + tilted,
        )

    def _indicator_residuals(self, indicator: Indicator) -> IndicatorResiduals:
        """Return the residuals of h, with E h(y) tabulated over the observed units' means."""
        assert self.complement is not None
        fitted = self._predicted.fitted
        sd = sqrt(self.eblup.population_variance)
        margin = 5 * sqrt(self.eblup.error_variance) + sd
        nodes = np.linspace(fitted.min() - margin, fitted.max() + margin, _NODES)
        sds = np.full(_NODES, sd)
        expectation = self._prepare(indicator, nodes, sds, sd)[0]
        table = expectation(nodes, sds, np.ones(_NODES), np.arange(_NODES + 1))
        return IndicatorResiduals(indicator, nodes, table.T, self.complement)

    def _bootstrap(
        self, count: int, rng: np.random.Generator, entries: int
    ) -> Iterator[tuple[_Predicted, Floats]]:
        """Yield batches of replicates' predictions, with the true means of their cells.

        The caller holds so many `entries` for each replicate.
        """
        eblup = self.eblup
        arrays = eblup.arrays
        beta = eblup.fit.coefficients
        n = len(arrays.areas)
        step = max(4 * ENTRIES_PER_BATCH // max(n, entries, len(self.areas)), 1)
        synthetic = self._synthetic(beta, np.array([eblup.tilt * eblup.unit_variance]))
        for start in progress(range(0, count, step), "Bootstrap"):
            size = min(step, count - start)
            shape = self._sampled + self.unsampled, size
            effects = rng.normal(0, sqrt(eblup.error_variance), shape)
            responses = rng.normal(0, sqrt(eblup.unit_variance), (n, size))
            responses += effects[arrays.areas]
            responses += arrays.design @ beta.T
            tilts = rng.normal(eblup.tilt, eblup.tilt_se, size)
            predicted = self._predict(arrays.fit(responses), responses, tilts)
            yield predicted, synthetic + effects[self.areas]


@dataclass(frozen=True, eq=False)
class _Moved:
    """Draws of the cells' distributions, moved by shifts that have an error in each area."""

    inner: Conditional
    shifts: Floats
    area_sds: Floats
    areas: Integers
    seed: int

    @property
    def work(self) -> int:
        return max(self.inner.work, len(self.area_sds))

    def __call__(self, draws: slice) -> tuple[Floats, Floats]:
        mean, variance = self.inner(draws)
        rng = np.random.default_rng([self.seed, 2, draws.start])
        normals = rng.standard_normal((len(self.area_sds), mean.shape[1]))
        errors = self.area_sds[:, np.newaxis] * normals
        return mean + self.shifts + errors[self.areas], variance
