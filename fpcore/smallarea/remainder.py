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
from fpcore.smallarea.mixed_model import MixedModelDraws
from fpcore.smallarea.model_matrix import covariates
from fpcore.smallarea.nonsample import Conditional, Ignorable, Plain, Rule
from fpcore.smallarea.sample import AreaSample
from fpcore.smallarea.within import Contrasts, area_means
from fpcore.solvers.latent.effects import indicators
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_ROUNDING = 1e-9
_LIGHT = 0.1  # the quantile of an area's weights that stands for its least one
_HIGHEST_RATE = 0.8  # that covariates alone may give a cell
_LEAST_SHARE = 1e-3  # of the population's chance of a 0 or a 1 that the nonsample keeps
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

        common = terms.sum() / total
        scores = np.bincount(areas, terms) - common * information
        seen = information > _ROUNDING * total
        chi_square = np.sum(scores[seen] ** 2 / information[seen])
        freedom = seen.sum() - 1
        between = max(chi_square - freedom * dispersion, 0) / total
        between *= _signal_share(chi_square, dispersion, freedom)
        gains = between / (between * information + dispersion) if between else 0 * information
        own_share = gains * information @ information / total

        slopes = z.T @ terms
        slope_share = _signal_share(float(slopes @ slopes), dispersion, (scales @ z**2).sum())
        return cls(
            common * _signal_share(common**2 * total, dispersion, 1),
            gains * scores,
            slope_share * slopes,
            float(np.sqrt((1 - own_share) * excess / total)),
            np.sqrt(gains * excess),
            float(np.sqrt(slope_share * excess)),
        )


def _signal_share(squares: float, dispersion: float, freedom: float) -> float:
    """Return the factor that shrinks estimates with this sum of squares.

    Without a bias, the sum is `dispersion` times a chi-square. The factor is 0 up to two of its
    standard deviations above its mean, and then rises quickly to 1.
    """
    limit = dispersion * (freedom + 2 * np.sqrt(2 * freedom))
    return float(1 - (limit / squares) ** 2) if squares > limit else 0.0


@dataclass(frozen=True, eq=False)
class Remainder:
    """The rule for unobserved units under a model of the population.

    Their mean follows the module's formula. So does the variance of a normal response, whose
    distribution is taken to stay normal. Without `counts`, the rows are new units and not a
    nonsample, and they follow the population's distribution.
    """

    sample: AreaSample
    area: By  # the columns within which weights are compared
    sizes: Floats  # this and the next two are by area
    weight_variances: Floats
    highest_fractions: Floats
    rate_slopes: Floats  # of the log weight on the covariates
    centres: Floats  # each area's means of the covariates
    whitening: Floats
    mean_bias: Bias
    square_bias: Bias | None  # None for a binary response
    unit_variance: float
    logit_sd: float  # an error that all of a binary population's logits share
    counts: Floats | None = None  # of each cell

    @property
    def is_linear(self) -> bool:
        return not self.sample.binary

    def columns(self, table: Table) -> list[str]:
        return []

    def among(self, counts: Floats) -> "Remainder":
        """Return the rule for a whole nonsample, whose cells have these counts."""
        return replace(self, counts=counts)

    def __call__(
        self, drawn: MixedModelDraws, table: Table, design: Floats, chosen: Integers
    ) -> Conditional:
        population = Plain.of(drawn, table, design, chosen)
        if self.counts is None or not len(table):
            return population
        known = len(self.sizes)
        areas = labels.extend(self.sample.data.sample, table, self.area)[0]
        is_sampled = areas < known
        areas = np.minimum(areas, known - 1)
        counts = self.counts * is_sampled
        unobserved = np.bincount(areas, counts, known).astype(float)
        fractions = np.minimum(self.sizes / (self.sizes + unobserved), self.highest_fractions)
        fractions *= unobserved > 0
        # An area's nonsample mean moves by this much for each unit of `Bias`.
        leverages = self.weight_variances * fractions / (1 - fractions)

        x = covariates(self.sample.data.encoding, table, design) - self.centres[areas]
        shares = is_sampled * self._shares(x, areas, counts, fractions)
        totals = indicators(areas, known).T @ ((counts * shares)[:, np.newaxis] * x)
        z = (x - totals[areas] / _positive(unobserved)[areas, np.newaxis]) @ self.whitening
        loadings = -leverages[areas] * shares
        bias = self.mean_bias
        means = loadings * (bias.common + bias.departures[areas] + z @ bias.slopes)

        # The bias's error is part of the fit's too. With that covariance, f² becomes f (2 − f).
        loadings *= np.sqrt((2 - fractions) / _positive(fractions))[areas]
        errors = [sparse.csr_array(bias.common_sd * loadings[:, np.newaxis])]
        errors.append(sparse.csr_array(np.full((len(table), 1), self.logit_sd)))
        if bias.departure_sds.any():
            own = sparse.diags_array(loadings * bias.departure_sds[areas])
            errors.append(own @ indicators(areas, known))
        if bias.slope_sd:
            errors.append(sparse.csr_array(bias.slope_sd * loadings[:, np.newaxis] * z))
        basis = sparse.hstack([sparse.csr_array(means[:, np.newaxis]), *errors], format="csr")
        rng = np.random.default_rng([drawn.seed, 3])
        normals = rng.standard_normal((basis.shape[1] - 1, len(chosen)))
        normals -= drawn.centred * normals.mean(axis=1, keepdims=True)
        shifts = Plain(basis, np.vstack([np.ones(len(chosen)), normals]), None)
        ratios = np.where(is_sampled, self._variance_ratios(leverages)[areas], 1)
        return _Moved(population, shifts, ratios[:, np.newaxis])

    def _shares(self, x: Floats, areas: Integers, counts: Floats, fractions: Floats) -> Floats:
        """Return each cell's odds of selection, over their mean in its area's nonsample."""
        rates = fractions[areas] * np.exp(-np.clip(x @ self.rate_slopes, -20, 20))
        rates = np.minimum(rates, np.maximum(fractions[areas], _HIGHEST_RATE))
        odds: Floats = rates / (1 - rates)
        totals = np.bincount(areas, counts * odds).astype(float)
        return np.asarray(
            odds * (np.bincount(areas, counts).astype(float) / _positive(totals))[areas]
        )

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


def remainder(sample: AreaSample, area: By, drawn: MixedModelDraws, logit_sd: float = 0.0) -> Rule:
    """Return the rule for unobserved units, given draws of a model of the population."""
    rows = sample.data.sample
    y = sample.data.response
    areas = labels.strata(rows, area)[0]
    relative = sample.weights / area_means(sample.weights, areas)[areas]
    if np.ptp(relative) <= _ROUNDING or drawn.trend.exact or not np.ptp(y):
        return Ignorable(not sample.binary)

    fitted, variances = _fitted(sample, drawn)
    residuals = y - fitted
    weight_variances = area_means((relative - 1) ** 2, areas)
    scales = weight_variances[areas] * variances
    x = covariates(sample.data.encoding, rows, sample.data.design)
    contrasts = Contrasts.of(x, areas, scales)
    z = contrasts.columns @ contrasts.root
    unit_variance = float(np.average(residuals**2, weights=relative))
    square_bias = None
    if not sample.binary:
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


def _fitted(sample: AreaSample, drawn: MixedModelDraws) -> tuple[Floats, Floats]:
    """Return the observations' fitted means, and p (1 − p) if they are binary or else ones."""
    law = Plain.of(drawn, sample.data.sample, sample.data.design, np.arange(drawn.count))
    eta = law.basis @ law.coordinates.mean(axis=1)
    return law.law(eta, slice(None)) if sample.binary else (eta, np.ones(len(eta)))


@dataclass(frozen=True, eq=False)
class _Moved:
    """The population's distribution, with its mean shifted and its variance scaled."""

    population: Plain
    shifts: Plain  # for a binary response, in units of p (1 − p)
    variance_ratios: Floats

    @property
    def work(self) -> int:
        return self.population.work

    def __call__(self, draws: slice) -> tuple[Floats, Floats]:
        mean, variance = self.population(draws)
        shifts = self.shifts.eta(draws)
        if self.population.variances is not None:
            return mean + shifts, variance * self.variance_ratios
        p = np.clip(mean + variance * shifts, _LEAST_SHARE * mean, 1 - _LEAST_SHARE * (1 - mean))
        return p, p * (1 - p)
