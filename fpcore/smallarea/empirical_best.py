"""Empirical best prediction under the nested error regression, and its mean squared error.

Where survey weights adjust the fit, it describes the whole population. The `Complement` then gives
contrasts of the sample's residuals, which correct the predictions for the unobserved units.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from fpcore._progress import progress
from fpcore._types import Floats, Integers
from fpcore.estimate import Results
from fpcore.intervals import normal_interval
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.expectations import (
    Indicator,
    expectations_for,
    unit_expectations,
    unit_variances,
)
from fpcore.predictive.joint import require_joint_memory, with_variances
from fpcore.predictive.unit_groups import UnitGroups
from fpcore.smallarea.eblup import Eblup
from fpcore.smallarea.indicator_residuals import IndicatorResiduals, noise_factors
from fpcore.smallarea.nonsample import CellDistributions
from fpcore.smallarea.predictor import ENTRIES_PER_BATCH, CellMoments, CellPredictor
from fpcore.solvers.latent.effects import Sparse, indicators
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


class _Sums(NamedTuple):
    """Sums of the cells' means, as multiples of the model's unknowns. Each has a row."""

    trends: Floats  # of the coefficients
    sampled: Sparse  # of the sampled areas' effects
    unsampled: Sparse  # of the other areas' effects
    masses: Floats  # of the shift that all cells share


@dataclass(frozen=True, eq=False)
class BestPredictor(CellPredictor):
    """The empirical best predictor of a nonsample's cells (Molina and Rao 2010)."""

    eblup: Eblup
    baseline: Floats  # each cell's offset and least squares trend
    design: Floats  # the cells' matrix X, in the trend's basis
    areas: Integers  # each cell's area, with the unsampled ones numbered last
    unsampled_count: int  # the number of areas without observations
    replicates: int  # for totals, or 0 for Prasad and Rao's formula
    complement: Complement | None

    def total_results(self, weights: Floats, domains: Integers, size: int, level: float) -> Results:
        totals, mean_squared_errors = self.totals(weights, domains, size)
        return normal_interval(totals, mean_squared_errors, level)

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """Return each domain's predicted total, and its mean squared error.

        The error is the unobserved units' own noise, plus that of estimating the cells' means. The
        second part comes from Prasad and Rao's (1990) formula or from a parametric bootstrap.
        """
        groups = self.groups(weights, domains, size)
        masses = self._masses(groups)
        noise = self._noise_variances(groups)
        estimates = masses @ self._means
        if not self.replicates:
            return estimates, noise + self._mean_squared_errors(masses, self._error_terms)
        squares = np.zeros(size)
        rng = np.random.default_rng(self.seed)
        for predicted, truths in self._bootstrap(self.replicates, rng, entries=0):
            errors = masses @ (predicted.mean + predicted.shifts - truths)
            squares += np.square(errors).sum(axis=1)
        if self._noise_factor != 1:
            squares *= 1 + (self._noise_factor - 1) * self._noise_shares(masses)
        return estimates, noise + squares / self.replicates

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the mean products of the errors of the domains' totals, of shape (size, size).

        The errors of the cells' means have the correlations of Prasad and Rao's (1990) terms, also
        where the mean squared errors come from a bootstrap.
        """
        require_joint_memory(size)
        groups = self.groups(weights, domains, size)
        sums = self._sums(self._masses(groups))
        products = self._error_terms.products(sums.trends, sums.sampled)
        unsampled = (sums.unsampled @ sums.unsampled.T).toarray()
        products += self.eblup.area_variance_for_errors * unsampled
        products += self.eblup.shift_variance * np.outer(sums.masses, sums.masses)
        noise = self._noise_variances(groups)
        if self.replicates:
            products = with_variances(products, self.totals(weights, domains, size)[1] - noise)
        return np.asarray(products + np.diag(noise))

    def indicator_totals(
        self,
        indicator: Indicator,
        groups: UnitGroups,
        replicates: int,
        level: float,
        rng: np.random.Generator,
    ) -> Results:
        """Return each domain's Σ weight × h(y), with errors from a parametric bootstrap.

        The bootstrap is that of González-Manteiga et al. (2008). Given a replicate's effects, its
        true total has a known mean and variance, so no unobserved unit is simulated.
        """
        eblup = self.eblup
        area_variance = eblup.area_variance_for_errors
        sample_sd = sqrt(eblup.unit_variance)
        centres = self._synthetic(eblup.fit.coefficients, np.array([eblup.shift]))[:, 0]
        # The quadrature must reach as far as any bootstrap replicate's units do.
        unit_variance = max(eblup.unit_variance, eblup.population_variance)
        widths = np.sqrt(area_variance + self._cell_moments.mean_sd**2 + unit_variance)
        expectations = expectations_for(indicator, centres, widths, sample_sd)
        unit_sd = sqrt(eblup.population_variance)
        variances = unit_variances(expectations, centres, sqrt(area_variance), unit_sd)
        noise = groups.totals(variances, power=2)
        residuals = None if self.complement is None else self._indicator_residuals(indicator)
        by_area = self._by_sampled_area(groups)

        def estimate(predicted: _Predicted) -> tuple[Floats, Floats]:
            """Return the totals, and the sandwich sums that the weights give them."""
            totals = groups.expected_totals(expectations.first, predicted.mean, predicted.sd)
            if residuals is None:
                return totals, np.zeros(0)
            contrasts, sandwiches = residuals.contrasts_and_sandwiches(
                predicted.observed, predicted.fitted
            )
            return totals + np.array([by_area @ each for each in contrasts]), sandwiches

        estimates, sandwich = estimate(self._predicted)
        squares = np.zeros(noise.shape)
        replicate_sandwiches = []
        entries = len(groups.cells)
        if residuals is not None:
            entries = max(entries, self._sampled_count * noise.shape[1])
        if not sample_sd:  # The model fits exactly, so every replicate would be the sample.
            replicates = 0
        for predicted, truths in self._bootstrap(replicates, rng, entries):
            totals, sandwiches = estimate(predicted)
            errors = totals - groups.expected_totals(
                expectations.first, truths, np.array(sample_sd)
            )
            squares += np.square(errors).sum(axis=0) / replicates
            replicate_sandwiches.append(sandwiches)
        if residuals is not None and eblup.is_you_rao and replicate_sandwiches:
            factors = noise_factors(sandwich[0], np.concatenate(replicate_sandwiches))
            squares *= 1 + np.outer(self._noise_shares(self._masses(groups)), factors - 1)
        return normal_interval(estimates[0], noise + squares, level)

    def predictions(self, level: float) -> Results:
        cells = self._cell_moments
        return normal_interval(cells.mean[self.cell], cells.sd[self.cell] ** 2, level)

    def distributions(self) -> UnitDistributions:
        """Return each row's normal distribution given the sample, at the estimated parameters."""
        return UnitDistributions(self._means[self.cell], self._predicted.sd[self.cell, 0])

    def population_distributions(self) -> UnitDistributions:
        """Return each cell's distribution before the complement's contrasts are applied."""
        return UnitDistributions(self._predicted.mean[:, 0], self._predicted.sd[:, 0])

    def cdf_correction(self, groups: UnitGroups) -> Callable[[Floats], Floats]:
        """Return the mass that the complement adds at or below thresholds of shape (domains, k).

        This is how `indicator_totals` corrects a share, but each domain has its own thresholds.
        """
        assert self.complement is not None
        # The rows are domains, and the columns are the observations that correct them.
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

    def corrected_distributions(self, chosen: Integers, seed: int | None) -> CellDistributions:
        """Return draws of the cells' distributions, moved to the complement's means."""
        eblup = self.eblup
        uncorrected = self._synthetic(
            eblup.fit.coefficients, eblup.weight_slope * eblup.fit.unit_variance
        )
        uncorrected += self._by_cell(eblup.fit.effects.T)
        added_variances = np.maximum(self._error_terms.g1 - eblup.errors.g1, 0)
        return _CorrectedDistributions(
            inner=self.cell_distributions(chosen, seed),
            shifts=self._means[:, np.newaxis] - uncorrected,
            area_sds=np.pad(np.sqrt(added_variances), (0, self.unsampled_count)),
            areas=self.areas,
            seed=self.seed if seed is None else seed,
        )

    @cached_property
    def _predicted(self) -> _Predicted:
        """What the real sample predicts."""
        eblup = self.eblup
        return self._predict(eblup.fit, eblup.response, np.array([eblup.weight_slope]))

    @property
    def _means(self) -> Floats:
        """The predicted mean of a unit of each cell."""
        return np.asarray(self._predicted.mean + self._predicted.shifts)[:, 0]

    @cached_property
    def _cell_moments(self) -> CellMoments:
        size = len(self.areas)
        errors = self._mean_squared_errors(sparse.eye_array(size, format="csr"), self._error_terms)
        return CellMoments(
            mean=self._means,
            mean_sd=np.sqrt(np.maximum(errors, 0)),
            unit_sd=np.full(size, sqrt(self.eblup.population_variance)),
        )

    @cached_property
    def _error_terms(self) -> PrasadRaoTerms:
        """The terms of Prasad and Rao's mean squared error for this nonsample."""
        if self.complement is None:
            return self.eblup.errors
        return self._error_terms_under(self._noise_factor)

    @cached_property
    def _noise_factor(self) -> float:
        """The sandwich factor for the weights with which the nonsample is predicted."""
        eblup = self.eblup
        complement = self.complement
        if complement is None or not eblup.is_you_rao:
            return 1.0
        weights = complement.shares @ (complement.means + complement.contrasts)
        residuals = eblup.residuals(eblup.fit, eblup.response)[:, 0]
        return eblup.arrays.noise_factor(residuals, weights)

    def _error_terms_under(self, noise_factor: float) -> PrasadRaoTerms:
        """Return the terms with the variance of the sample's noise multiplied by that factor."""
        return self.eblup.arrays.errors(self.eblup.for_errors, self.complement, noise_factor)

    @property
    def _sampled_count(self) -> int:
        """The number of areas with observations."""
        return int(self.eblup.fit.effects.shape[1])

    def _masses(self, groups: UnitGroups) -> Sparse:
        """Return the mass of each cell in each domain, as a sparse (domains, cells) array."""
        shape = len(groups.offsets) - 1, len(self.areas)
        return sparse.csr_array((groups.masses, groups.cells, groups.offsets), shape)

    def _by_area(self, masses: Sparse) -> Sparse:
        """Sum masses of shape (domains, cells) to the shape (domains, areas)."""
        return masses @ indicators(self.areas, self._sampled_count + self.unsampled_count)

    def _by_sampled_area(self, groups: UnitGroups) -> Sparse:
        """Return each domain's mass in each sampled area."""
        return self._by_area(self._masses(groups))[:, : self._sampled_count]

    def _by_cell(self, values: Floats) -> Floats:
        """Return each cell's row of values by sampled area, or zeros if its area is unsampled."""
        return np.asarray(np.pad(values, ((0, self.unsampled_count), (0, 0)))[self.areas])

    def _mean_squared_errors(self, masses: Sparse, terms: PrasadRaoTerms) -> Floats:
        """Return Prasad and Rao's mean squared errors of sums of the cells' means."""
        sums = self._sums(masses)
        unsampled = self.eblup.area_variance_for_errors * (sums.unsampled**2).sum(axis=1)
        shift = self.eblup.shift_variance * sums.masses**2
        return np.asarray(terms.of(sums.trends, sums.sampled) + unsampled + shift)

    def _noise_variances(self, groups: UnitGroups) -> Floats:
        """Return the variance that the unobserved units' own errors give each domain's total."""
        return self.eblup.population_variance * groups.totals(np.ones((1, 1)), power=2)[:, 0]

    def _sums(self, masses: Sparse) -> _Sums:
        """Return what sums of the cells' means take from the coefficients and the effects."""
        by_area = self._by_area(masses)
        sampled = by_area[:, : self._sampled_count]
        trends = masses @ self.design
        if self.complement is not None:  # The benchmark shift is a coefficient of sampled areas.
            trends = np.column_stack([trends, sampled.sum(axis=1)])
        return _Sums(trends, sampled, by_area[:, self._sampled_count :], masses.sum(axis=1))

    def _noise_shares(self, masses: Sparse) -> Floats:
        """Return the share of each sum's mean squared error that is due to the sample's noise."""
        whole = self._mean_squared_errors(masses, self._error_terms_under(1.0))
        rest = self._mean_squared_errors(masses, self._error_terms_under(0.0))
        return np.asarray(np.divide(whole - rest, whole, np.zeros(len(whole)), where=whole > 0))

    def _synthetic(self, coefficients: Floats, shifts: Floats) -> Floats:
        """Return x'β + shift, without area effects, of shape (cells, fits)."""
        return np.asarray(self.baseline[:, np.newaxis] + self.design @ coefficients.T + shifts)

    def _predict(self, fits: Fits, responses: Floats, weight_slopes: Floats) -> _Predicted:
        """Return the predictions from fits of responses that are less the baseline."""
        eblup = self.eblup
        shifts = weight_slopes * fits.unit_variance
        effect_variances = fits.area_variance * (1 - self._by_cell(fits.shrinkage.T))
        sd = np.sqrt(eblup.population_variances(fits, responses) + effect_variances)
        synthetic = self._synthetic(fits.coefficients, shifts)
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
            fitted=observed - residuals + effects[eblup.arrays.areas] + shifts,
        )

    def _indicator_residuals(self, indicator: Indicator) -> IndicatorResiduals:
        """Return the residuals of h, with E h(y) tabulated over the observed units' means."""
        assert self.complement is not None
        fitted = self._predicted.fitted
        sd = sqrt(self.eblup.population_variance)
        margin = 5 * sqrt(self.eblup.area_variance_for_errors) + sd
        nodes = np.linspace(fitted.min() - margin, fitted.max() + margin, _NODES)
        expectations = expectations_for(indicator, nodes, np.full(_NODES, sd), sd)
        table = unit_expectations(expectations.first, nodes, sd)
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
        synthetic = self._synthetic(beta, np.array([eblup.shift]))
        for start in progress(range(0, count, step), "Bootstrap"):
            size = min(step, count - start)
            shape = self._sampled_count + self.unsampled_count, size
            effects = rng.normal(0, sqrt(eblup.area_variance_for_errors), shape)
            responses = rng.normal(0, sqrt(eblup.unit_variance), (n, size))
            responses += effects[arrays.areas]
            responses += arrays.design @ beta.T
            weight_slopes = rng.normal(eblup.weight_slope, eblup.weight_slope_se, size)
            predicted = self._predict(arrays.fit(responses), responses, weight_slopes)
            yield predicted, synthetic + effects[self.areas]


@dataclass(frozen=True, eq=False)
class _CorrectedDistributions:
    """Draws of the cells' distributions, moved by shifts that have an error in each area."""

    inner: CellDistributions
    shifts: Floats
    area_sds: Floats
    areas: Integers
    seed: int

    @property
    def entries_per_draw(self) -> int:
        return max(self.inner.entries_per_draw, len(self.area_sds))

    def moments(self, draws: slice) -> tuple[Floats, Floats]:
        mean, variance = self.inner.moments(draws)
        rng = np.random.default_rng([self.seed, 2, draws.start])
        normals = rng.standard_normal((len(self.area_sds), mean.shape[1]))
        errors = self.area_sds[:, np.newaxis] * normals
        return mean + self.shifts + errors[self.areas], variance
