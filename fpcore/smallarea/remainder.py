"""The distribution of the units that selection left behind, under a model of the population.

A pseudo-likelihood fit describes the population. If a fraction f of it was sampled, then
population = f × sample + (1 − f) × nonsample. So for any mean,

    nonsample = population − f / (1 − f) × bias,

where the bias is the sample's mean less the population's. The weights estimate that bias and the
counts give f, so the weights may have any scale.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from fpcore._types import Floats, Integers
from fpcore.smallarea.linear_draws import LinearDraws
from fpcore.smallarea.mixed_model_draws import MixedModelDraws
from fpcore.smallarea.model_matrix import covariates
from fpcore.smallarea.nonsample import (
    CellDistributions,
    FittedDistributions,
    Ignorable,
    NonsampleRule,
)
from fpcore.smallarea.sample import AreaSample
from fpcore.smallarea.within import Contrasts, area_means
from fpcore.solvers.latent.effects import Sparse, indicators
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_ROUNDING = 1e-9
_LIGHT = 0.1  # the quantile of an area's weights that stands for its least one
_HIGHEST_RATE = 0.8  # that covariates alone may give a cell
_LEAST_SHARE = 1e-3  # of the population's probability of a 0 or a 1 that the nonsample keeps
_LEAST_VARIANCE = 0.1  # of the nonsample, as a share of the population's


@dataclass(frozen=True, eq=False)
class Bias:
    """The sample's bias in a statistic, over the area's variance of relative weights.

    It is `common` + the area's `departures` + the covariates' contrasts times `slopes`. Each part
    is shrunk towards 0, so that weights which say nothing add little noise. The `*_sd` are the
    errors that each part adds.
    """

    common: float
    departures: Floats
    slopes: Floats
    common_sd: float
    departure_sds: Floats
    slope_sd: float

    @classmethod
    def of(
        cls, statistic: Floats, relative: Floats, scales: Floats, areas: Integers, z: Floats
    ) -> "Bias":
        """Return the estimates.

        The `relative` weights have a mean of 1 in each area, so the mean of (1 − relative) ×
        statistic is the area's unweighted mean less its weighted one. Each of those terms has an
        expectation and a variance in proportion to `scales`. The columns of `z` are whitened.
        """
        terms = (1 - relative) * statistic
        information = np.bincount(areas, scales)
        total = information.sum()
        dispersion = terms @ terms / total
        # The design variance of a weighted mean, beyond that of an unweighted one.
        excess = max(relative * (relative - 1) @ statistic**2, 0) / total

        # The areas' departures are shrunk as random effects are, with the variance `between`.
        common = terms.sum() / total
        scores = np.bincount(areas, terms) - common * information
        is_informed = information > _ROUNDING * total
        chi_square = np.sum(scores[is_informed] ** 2 / information[is_informed])
        degrees_of_freedom = is_informed.sum() - 1
        between = max(chi_square - degrees_of_freedom * dispersion, 0) / total
        between *= _signal_share(chi_square, dispersion, degrees_of_freedom)
        gains = np.zeros(len(information))
        if between:
            gains = between / (between * information + dispersion)
        own_share = gains * information @ information / total

        slopes = z.T @ terms
        slope_share = _signal_share(float(slopes @ slopes), dispersion, (scales @ z**2).sum())
        return cls(
            common=common * _signal_share(common**2 * total, dispersion, 1),
            departures=gains * scores,
            slopes=slope_share * slopes,
            common_sd=float(np.sqrt((1 - own_share) * excess / total)),
            departure_sds=np.sqrt(gains * excess),
            slope_sd=float(np.sqrt(slope_share * excess)),
        )


def _signal_share(squares: float, dispersion: float, degrees_of_freedom: float) -> float:
    """Return the factor that shrinks estimates with this sum of squares.

    Without a bias, the sum is `dispersion` times a chi-square. The factor is 0 up to two of its
    standard deviations above its mean, and then rises quickly to 1.
    """
    limit = dispersion * (degrees_of_freedom + 2 * np.sqrt(2 * degrees_of_freedom))
    return float(1 - (limit / squares) ** 2) if squares > limit else 0.0


@dataclass(frozen=True, eq=False)
class Remainder(NonsampleRule):
    """The rule for unobserved units under a model of the population.

    Their mean follows the module's formula. So does the variance of a normal response, whose
    distribution is taken to stay normal. Without `counts`, the rows are new units and not a
    nonsample, and they follow the population's distribution.
    """

    sample: AreaSample
    area: By  # the columns within which weights are compared
    sizes: Floats  # each area's sample size
    weight_variances: Floats  # each area's variance of relative weights
    highest_fractions: Floats  # the largest sampling fraction that each area's weights allow
    rate_slopes: Floats  # of the log weight on the covariates
    centres: Floats  # each area's means of the covariates
    whitening: Floats  # turns centred covariates into the contrasts that `Bias.slopes` multiply
    mean_bias: Bias  # of the residuals
    square_bias: Bias | None  # of their squares, for a normal response
    unit_variance: float
    logit_sd: float  # an error that all of a binary population's logits share
    counts: Floats | None = None  # of each cell

    def for_nonsample(self, counts: Floats) -> "Remainder":
        return replace(self, counts=counts)

    def distributions(
        self, drawn: MixedModelDraws, cells: Table, design: Floats, chosen: Integers
    ) -> CellDistributions:
        population = FittedDistributions.of(drawn, cells, design, chosen)
        if self.counts is None or not len(cells):
            return population
        known = len(self.sizes)
        areas = labels.extend(self.sample.data.sample, cells, self.area)[0]
        is_sampled = areas < known
        areas = np.minimum(areas, known - 1)
        counts = self.counts * is_sampled
        unobserved = np.bincount(areas, counts, known).astype(float)
        fractions = np.minimum(self.sizes / (self.sizes + unobserved), self.highest_fractions)
        fractions[unobserved == 0] = 0
        # An area's nonsample mean moves by this much for each unit of `Bias`.
        leverages = self.weight_variances * fractions / (1 - fractions)

        # A cell takes more of its area's shift the likelier its units were to be selected.
        x = covariates(self.sample.data.encoding, cells, design) - self.centres[areas]
        shares = is_sampled * self._relative_odds(x, areas, counts, fractions)
        totals = indicators(areas, known).T @ ((counts * shares)[:, np.newaxis] * x)
        z = (x - totals[areas] / _positive(unobserved)[areas, np.newaxis]) @ self.whitening
        loadings = -leverages[areas] * shares
        bias = self.mean_bias
        means = loadings * (bias.common + bias.departures[areas] + z @ bias.slopes)

        # The bias's error is part of the fit's too. With that covariance, f² becomes f (2 − f).
        loadings *= np.sqrt((2 - fractions) / _positive(fractions))[areas]
        errors = self._error_basis(loadings, areas, z)
        rng = np.random.default_rng([drawn.seed, 3])
        normals = drawn.centre(rng.standard_normal((errors.shape[1], len(chosen))))
        expected_shifts = LinearDraws(means[:, np.newaxis], np.ones((1, len(chosen))))
        shifts = expected_shifts.plus(LinearDraws(errors, normals))
        ratios = np.where(is_sampled, self._variance_ratios(leverages)[areas], 1)
        return _RemainderDistributions(population, shifts, ratios[:, np.newaxis])

    def _error_basis(self, loadings: Floats, areas: Integers, z: Floats) -> Sparse:
        """Return the matrix that turns standard normals into the errors of the cells' shifts."""
        bias = self.mean_bias
        parts = [
            sparse.csr_array(bias.common_sd * loadings[:, np.newaxis]),
            sparse.csr_array(np.full((len(areas), 1), self.logit_sd)),
        ]
        if bias.departure_sds.any():
            cell_sds = sparse.diags_array(loadings * bias.departure_sds[areas])
            parts.append(cell_sds @ indicators(areas, len(self.sizes)))
        if bias.slope_sd:
            parts.append(sparse.csr_array(bias.slope_sd * loadings[:, np.newaxis] * z))
        return sparse.hstack(parts, format="csr")

    def _relative_odds(
        self, x: Floats, areas: Integers, counts: Floats, fractions: Floats
    ) -> Floats:
        """Return each cell's odds of selection, over their mean in its area's nonsample."""
        rates = fractions[areas] * np.exp(-np.clip(x @ self.rate_slopes, -20, 20))
        rates = np.minimum(rates, np.maximum(fractions[areas], _HIGHEST_RATE))
        odds: Floats = rates / (1 - rates)
        totals = np.bincount(areas, counts * odds).astype(float)
        sizes = np.bincount(areas, counts).astype(float)
        return np.asarray(odds * (sizes / _positive(totals))[areas])

    def _variance_ratios(self, leverages: Floats) -> Floats:
        """Return each area's variance in the nonsample over that in the population."""
        if self.square_bias is None:
            return np.ones(len(leverages))
        shifts = leverages * (self.mean_bias.common + self.mean_bias.departures)
        squares = leverages * (self.square_bias.common + self.square_bias.departures)
        ratios = 1 - squares - shifts**2 / self.unit_variance
        return np.asarray(np.maximum(ratios, _LEAST_VARIANCE))


def _positive(values: Floats) -> Floats:
    """Return the values with 1 for each 0, to divide what is then 0 itself."""
    return np.where(values > 0, values, 1)


def remainder_rule(
    sample: AreaSample, area: By, drawn: MixedModelDraws, logit_sd: float = 0.0
) -> NonsampleRule:
    """Return the rule for unobserved units, given draws of a model of the population."""
    rows = sample.data.sample
    y = sample.data.response
    areas = labels.strata(rows, area)[0]
    relative = sample.weights / area_means(sample.weights, areas)[areas]
    if np.ptp(relative) <= _ROUNDING or drawn.trend.exact or not np.ptp(y):
        return Ignorable()

    eta = drawn.linear_predictor(rows, sample.data.design, np.arange(drawn.count)).mean()
    fitted = sample.response_model.inverse_link(eta)
    residuals = y - fitted
    weight_variances = area_means((relative - 1) ** 2, areas)
    scales = weight_variances[areas] * sample.response_model.variance_function(fitted)
    x = covariates(sample.data.encoding, rows, sample.data.design)
    contrasts = Contrasts.of(x, areas, scales)
    z = contrasts.columns @ contrasts.root
    unit_variance = float(np.average(residuals**2, weights=relative))
    square_bias = None
    if sample.response_model.is_normal:
        square_bias = Bias.of(residuals**2 / unit_variance - 1, relative, scales, areas, z)
    # No probability exceeds 1, so the sampling fraction is at most the least relative weight.
    lightest = pd.Series(relative).groupby(areas).quantile(_LIGHT).to_numpy()
    return Remainder(
        sample=sample,
        area=area,
        sizes=np.bincount(areas).astype(float),
        weight_variances=weight_variances,
        highest_fractions=np.minimum(lightest, 1 - _ROUNDING),
        rate_slopes=Contrasts.of(x, areas, np.ones(len(y))).slopes(np.log(relative)),
        centres=area_means(x, areas),
        whitening=contrasts.root,
        mean_bias=Bias.of(residuals, relative, scales, areas, z),
        square_bias=square_bias,
        unit_variance=unit_variance,
        logit_sd=logit_sd,
    )


@dataclass(frozen=True, eq=False)
class _RemainderDistributions:
    """The population's distributions, with their means shifted and their variances scaled."""

    population: FittedDistributions
    shifts: LinearDraws  # for a binary response, in units of p (1 − p)
    variance_ratios: Floats  # for a normal response

    @property
    def entries_per_draw(self) -> int:
        return self.population.entries_per_draw

    def moments(self, draws: slice) -> tuple[Floats, Floats]:
        mean, variance = self.population.moments(draws)
        shifts = self.shifts.at(draws)
        response_model = self.population.response_model
        if response_model.is_normal:
            return mean + shifts, variance * self.variance_ratios
        p = np.clip(mean + variance * shifts, _LEAST_SHARE * mean, 1 - _LEAST_SHARE * (1 - mean))
        return p, response_model.variance_function(p)
