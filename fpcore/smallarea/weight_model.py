"""Models of a sampled unit's weight given its response.

All have the area intercept of Parker, Janicki and Holan (2019, equation 21), which their equations
25 and 30 lack. Without it, sampling rates that differ between areas pass for informative sampling.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpcore._types import Floats, Integers
from fpcore.errors import warn
from fpcore.mcmc.chains import Run
from fpcore.smallarea.linear_draws import LinearDraws
from fpcore.smallarea.mixed_model import require_memory_for_draws
from fpcore.smallarea.mixed_model_draws import MixedModelDraws
from fpcore.smallarea.model_matrix import covariates
from fpcore.smallarea.nonsample import CellDistributions, FittedDistributions, NonsampleRule
from fpcore.smallarea.sample import AreaSample
from fpcore.smallarea.tilted import TiltedDistributions
from fpcore.smallarea.within import Contrasts, area_means, centred, equal_probability_areas
from fpcore.solvers.latent.effects import indicators
from fpcore.solvers.latent.model import distinct
from fpcore.tables.formula import Encoding
from fpcore.tables.table import Table

_NEVER_SAMPLED = 40.0  # a log weight so large that w − 1 is w
_LEAST_FREEDOM = 3  # degrees of freedom, for the slopes' posterior to have a variance
_ROUNDING = 1e-9
_MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class LogWeightModel(NonsampleRule):
    """The posterior of log w = k_i + x'α + a y + ε, with flat priors on k, α, a and log σ.

    It is also `JointModel`'s rule for unobserved units. By equation 20 their distribution is the
    sample's, weighted by E[w | y] − 1. No unit of an unsampled area could have been selected, so
    there the weighting is by E[w | y], which gives the population's distribution.
    """

    sample: AreaSample
    encoding: Encoding
    draws: dict[str, Floats]  # as the fit reports them, each of shape (chains, draws)
    slopes: Floats  # α and then a, of shape (coefficients, all draws)
    centres: Floats  # each area's means of the covariates and the response
    equal_probability: NDArray[np.bool_]  # of each area

    is_linear = False

    @classmethod
    def of(cls, sample: AreaSample, encoding: Encoding, run: Run) -> "LogWeightModel":
        """Return the posterior, which is conjugate. A loaded fit brings its own draws."""
        response = sample.data.response
        design = np.column_stack([covariates(encoding, sample.data.sample), response])
        equal = equal_probability_areas(sample.weights, response, sample.codes)
        # An area that was sampled with equal probabilities says nothing of the others' slopes.
        used = (~equal[sample.codes]).astype(float)
        contrasts = Contrasts.of(design, sample.codes, used)
        terms = list(encoding.names)
        if encoding.has_offset:
            terms.append("offset")
        terms.append("response")
        names = [f"log_weight[{term}]" for term in terms]
        if run.saved is None:
            slopes, variances = _draw_slopes(sample, design, contrasts, used, run)
            coefficients = _with_absorbed(sample, design, contrasts.absorbed, slopes)
            values = zip([*names, "log_weight_variance"], [*coefficients, variances], strict=True)
            draws = {name: value.reshape(run.chains, run.draws) for name, value in values}
        else:
            draws = {name: run.saved[name] for name in [*names, "log_weight_variance"]}
        slopes = np.array([draws[name].ravel() for name in names])
        slopes[contrasts.absorbed] = 0
        return cls(
            sample=sample,
            encoding=encoding,
            draws=draws,
            slopes=slopes,
            centres=area_means(design, sample.codes),
            equal_probability=equal,
        )

    @property
    def is_informative(self) -> bool:
        """Whether the weights depend on the response by more than rounding."""
        return bool(np.abs(self.slopes[-1]).max() * np.ptp(self.sample.data.response) > _ROUNDING)

    def possible_columns(self) -> list[str]:
        return list(self.encoding.numeric)

    def distributions(
        self, drawn: MixedModelDraws, cells: Table, design: Floats, chosen: Integers
    ) -> CellDistributions:
        sample = self.sample
        # All unsampled areas share one last entry in the arrays by area.
        areas = np.minimum(sample.area_codes(cells)[0], len(sample.areas))
        centres = np.vstack([self.centres, self.centres.mean(axis=0)])[areas]
        levels = np.append(area_means(np.log(sample.weights), sample.codes), _NEVER_SAMPLED)
        is_informative = np.append(~self.equal_probability, True)[areas]

        # At y = 0, log E[w] is the area's mean log weight, plus the slopes times the departures
        # from the area's centre, plus the lognormal's σ² / 2.
        at_zero = np.column_stack([covariates(self.encoding, cells), np.zeros(len(cells))])
        half_variances = self.draws["log_weight_variance"].ravel()[chosen] / 2
        basis = np.column_stack([at_zero - centres, np.ones(len(cells)), levels[areas]])
        basis[~is_informative, :-1] = 0
        coordinates = np.vstack([self.slopes[:, chosen], half_variances, np.ones(len(chosen))])
        return TiltedDistributions(
            fitted=FittedDistributions.of(drawn, cells, design, chosen),
            intercepts=LinearDraws(basis, coordinates),
            slopes=self.slopes[-1, chosen],
            is_informative=is_informative[:, np.newaxis],
        )


def _draw_slopes(
    sample: AreaSample, design: Floats, contrasts: Contrasts, used: Floats, run: Run
) -> tuple[Floats, Floats]:
    """Return draws of the slopes (coefficients, draws), and of the variance (draws,)."""
    require_memory_for_draws(run, design.shape[1])
    count = run.chains * run.draws
    log_weights = used * centred(np.log(sample.weights), sample.codes)
    freedom = used.sum() - len(np.unique(sample.codes[used > 0])) - contrasts.rank
    is_estimable = contrasts.rank > Contrasts.of(design[:, :-1], sample.codes, used).rank
    if not is_estimable or freedom < _LEAST_FREEDOM:
        _warn_if_unknown(sample)
        return np.zeros((design.shape[1], count)), np.zeros(count)
    estimates = contrasts.slopes(log_weights)
    residuals = log_weights - used * (contrasts.columns @ estimates)
    rng = np.random.default_rng([run.seed, 2])
    variances = residuals @ residuals / rng.chisquare(freedom, count)
    errors = np.sqrt(variances) * (contrasts.root @ rng.standard_normal((len(estimates), count)))
    return estimates[:, np.newaxis] + errors, variances


def _with_absorbed(
    sample: AreaSample, design: Floats, absorbed: NDArray[np.bool_], slopes: Floats
) -> Floats:
    """Return the slopes, with coefficients for the terms that the areas' intercepts absorb.

    Those come from least squares of the intercepts on the terms. They are only reported.
    """
    between = np.append(absorbed[:-1], False)
    means = area_means(np.column_stack([design, np.log(sample.weights)]), sample.codes)
    projection = np.linalg.lstsq(means[:, :-1][:, between], means)[0]
    coefficients = slopes.copy()
    coefficients[between] = projection[:, -1:] - projection[:, :-1] @ slopes
    return coefficients


def _warn_if_unknown(sample: AreaSample) -> None:
    """Warn that the weights go unused, unless the sample shows that they are not needed."""
    log_weights = np.log(sample.weights)
    has_pairs = len(sample.codes) > len(sample.areas)
    varying = centred(log_weights, sample.codes) if has_pairs else log_weights
    if np.ptp(varying) > _ROUNDING and np.ptp(sample.data.response):
        warn(
            "Too few sampled units share an area and differ in their response to show how the "
            "weights depend on it, so the sample is taken to be uninformative. Use larger areas, "
            "or PseudoLikelihood."
        )


class MalecShifts(NamedTuple):
    """How far selection shifts each observation's logit, and the standard error of their mean."""

    shifts: Floats
    standard_error: float


def malec_shifts(sample: AreaSample, groups: Integers) -> MalecShifts:
    """Return log(w̄₀ / w̄₁) in each observation's demographic group (equation 25).

    The weights are first divided by what the area, the group and the covariates explain under
    equation 21, fitted by gamma quasi-likelihood. A group that has only 0s or only 1s takes the
    shift of the whole sample.
    """
    y = sample.data.response
    equal = equal_probability_areas(sample.weights, y, sample.codes)
    used = (~equal[sample.codes]).astype(float)
    design = np.column_stack([covariates(sample.data.encoding, sample.data.sample), y])
    contrasts = Contrasts.of(design, sample.codes, used)
    if contrasts.rank == Contrasts.of(design[:, :-1], sample.codes, used).rank:
        _warn_if_unknown(sample)
        return MalecShifts(np.zeros(len(y)), 0.0)
    slope, ratios = _fit_mean_weight(sample, groups, contrasts, used)

    # What is left of the weights is compared between the 0s and the 1s of each group.
    cells = 2 * groups + y.astype(np.intp)
    counts = np.bincount(cells, used, 2 * groups.max() + 2).reshape(-1, 2)
    totals = np.bincount(cells, used * ratios, counts.size).reshape(-1, 2)
    means = np.divide(totals, counts, np.ones(counts.shape), where=counts > 0)
    departures = np.where(counts.all(axis=1), np.log(means[:, 1] / means[:, 0]), 0)

    # The slope's sandwich error is inflated for the degrees of freedom that the fit has used.
    residuals = used * (ratios / means.ravel()[cells] - 1)
    influences = contrasts.columns @ (contrasts.root @ contrasts.root[-1])
    parameters = len(distinct([sample.codes[used > 0]])[0]) + contrasts.rank
    inflation = used.sum() / max(used.sum() - parameters, 1)
    error = float(np.linalg.norm(influences * residuals) * np.sqrt(inflation))
    return MalecShifts(-used * (slope + departures[groups]), error)


def _fit_mean_weight(
    sample: AreaSample, groups: Integers, contrasts: Contrasts, used: Floats
) -> tuple[float, Floats]:
    """Return a of E[w] = k_i c_group exp(x'b + a y), and each weight over its fitted value.

    The areas' factors, the groups' factors and the slopes are updated in turn.
    """
    slope = 0.0
    ratios = sample.weights / area_means(sample.weights, sample.codes)[sample.codes]
    sizes = np.bincount(groups, used)
    for _ in range(_MOST_STEPS):
        totals = np.bincount(groups, used * ratios)
        factors = np.divide(totals, sizes, np.ones(len(sizes)), where=sizes > 0)
        ratios = ratios / factors[groups]
        ratios /= area_means(ratios, sample.codes)[sample.codes]
        step = contrasts.slopes(used * (ratios - 1)) / 2  # Half steps do not overshoot.
        slope += step[-1]
        change = used * (contrasts.columns @ step)
        ratios *= np.exp(-change)
        ratios /= area_means(ratios, sample.codes)[sample.codes]
        if max(np.abs(change).max(), np.abs(factors - 1).max()) < _ROUNDING:
            break
    return slope, ratios


def weight_slope(sample: AreaSample, y: Floats) -> tuple[float, float]:
    """Return a of E[w] = k_i exp(x'b + a y), and its sandwich standard error.

    This is the weight model of Pfeffermann and Sverchkov (2007), fitted by gamma quasi-likelihood
    from the least squares slopes of log w. `y` is on the model's scale.
    """
    if not np.ptp(y):
        return 0.0, 0.0
    areas = sample.codes
    averaging = indicators(areas, len(sample.areas)).T / np.bincount(areas)[:, np.newaxis]
    # Centring the columns within areas takes out the k_i.
    columns = np.column_stack([sample.data.design, y])
    lengths = np.linalg.norm(columns - columns.mean(axis=0), axis=0)
    z = (columns - (averaging @ columns)[areas]) / np.where(lengths > 0, lengths, np.inf)
    inverse = np.linalg.pinv(z.T @ z, 1e-10, hermitian=True)

    slopes = inverse @ (z.T @ np.log(sample.weights))
    for _ in range(_MOST_STEPS):
        ratios = sample.weights * np.exp(-z @ slopes)
        residuals = ratios / (averaging @ ratios)[areas] - 1
        step = inverse @ (z.T @ residuals)
        slopes += step / 2  # Half steps do not overshoot.
        if np.abs(z @ step).max() < 1e-10:
            break
    standard_error = np.linalg.norm(residuals * (z @ inverse[-1]))
    return float(slopes[-1] / lengths[-1]), float(standard_error / lengths[-1])
