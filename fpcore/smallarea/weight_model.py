"""Models of a sampled unit's weight given its response.

Both have the area intercept of Parker, Janicki and Holan (2019, equation 21), which their equations
25 and 30 lack. Without it, sampling rates that differ between areas pass for informative sampling.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpcore._types import Floats, Integers
from fpcore.errors import warn
from fpcore.mcmc.chains import Run
from fpcore.smallarea.mixed_model import MixedModelDraws, require_draws_fit
from fpcore.smallarea.model_matrix import covariates
from fpcore.smallarea.nonsample import Conditional, Plain, _Tilted
from fpcore.smallarea.sample import AreaSample
from fpcore.smallarea.within import Contrasts, area_means, centred, equal_probability_areas
from fpcore.solvers.latent.model import distinct
from fpcore.tables import labels
from fpcore.tables.formula import Encoding
from fpcore.tables.table import Table

_NEVER_SAMPLED = 40.0  # a log weight so large that w − 1 is w
_LEAST_FREEDOM = 3  # for the slopes' posterior to have a variance
_ROUNDING = 1e-9
_MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class LogWeightModel:
    """The posterior of log w = k_i + x'α + a y + ε, with flat priors on k, α, a and log σ.

    It is also Model 3's rule for unobserved units. By equation 20 their distribution is the
    sample's, weighted by E[w | y] − 1. No unit of an unsampled area could have been selected, so
    there the weighting is by E[w | y], which gives the population's distribution.
    """

    sample: AreaSample
    encoding: Encoding
    draws: dict[str, Floats]  # as the fit reports them, each of shape (chains, draws)
    slopes: Floats  # α and then a, of shape (coefficients, all draws)
    centres: Floats  # each area's means of the covariates and the response
    equal_probability: NDArray[np.bool_]  # of each area
    is_linear: bool = False

    @classmethod
    def of(cls, sample: AreaSample, encoding: Encoding, run: Run) -> "LogWeightModel":
        """Return the posterior, which is conjugate. A loaded fit brings its own draws."""
        response = sample.data.response
        design = np.column_stack([covariates(encoding, sample.data.sample), response])
        equal = equal_probability_areas(sample.weights, response, sample.codes)
        used = 1.0 * ~equal[sample.codes]
        contrasts = Contrasts.of(design, sample.codes, used)
        terms = [*encoding.names, *["offset"] * encoding.has_offset, "response"]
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
        return cls(sample, encoding, draws, slopes, area_means(design, sample.codes), equal)

    @property
    def is_informative(self) -> bool:
        """Return whether the weights depend on the response by more than rounding."""
        return bool(np.abs(self.slopes[-1]).max() * np.ptp(self.sample.data.response) > _ROUNDING)

    def columns(self, table: Table) -> list[str]:
        return list(self.encoding.numeric)

    def __call__(
        self, drawn: MixedModelDraws, table: Table, design: Floats, chosen: Integers
    ) -> Conditional:
        sample = self.sample
        areas = labels.extend(sample.data.sample, table, sample.area)[0]
        areas = np.minimum(areas, len(sample.areas))  # the unsampled ones share the last place
        centres = np.vstack([self.centres, self.centres.mean(axis=0)])[areas]
        levels = np.append(area_means(np.log(sample.weights), sample.codes), _NEVER_SAMPLED)
        is_informative = np.append(~self.equal_probability, True)[areas]

        ones = np.ones(len(table))
        at_zero_response = np.column_stack([covariates(self.encoding, table), 0 * ones]) - centres
        half_variances = self.draws["log_weight_variance"].ravel()[chosen] / 2
        basis = np.column_stack([at_zero_response, ones, levels[areas]])
        basis[~is_informative, :-1] = 0
        coordinates = np.vstack([self.slopes[:, chosen], half_variances, np.ones(len(chosen))])
        return _Tilted(
            Plain.of(drawn, table, design, chosen),
            Plain(basis, coordinates, None),
            self.slopes[-1, chosen],
            is_informative[:, np.newaxis],
        )


def _draw_slopes(
    sample: AreaSample, design: Floats, contrasts: Contrasts, used: Floats, run: Run
) -> tuple[Floats, Floats]:
    """Return draws of the slopes (coefficients, draws), and of the variance (draws,)."""
    require_draws_fit(run, design.shape[1])
    count = run.chains * run.draws
    logs = used * centred(np.log(sample.weights), sample.codes)
    freedom = used.sum() - len(np.unique(sample.codes[used > 0])) - contrasts.rank
    is_estimable = contrasts.rank > Contrasts.of(design[:, :-1], sample.codes, used).rank
    if not is_estimable or freedom < _LEAST_FREEDOM:
        _warn_if_unknown(sample)
        return np.zeros((design.shape[1], count)), np.zeros(count)
    estimates = contrasts.slopes(logs)
    residuals = logs - used * (contrasts.columns @ estimates)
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
    logs = np.log(sample.weights)
    has_pairs = len(sample.codes) > len(sample.areas)
    varying = centred(logs, sample.codes) if has_pairs else logs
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
    used = 1.0 * ~equal_probability_areas(sample.weights, y, sample.codes)[sample.codes]
    design = np.column_stack([covariates(sample.data.encoding, sample.data.sample), y])
    contrasts = Contrasts.of(design, sample.codes, used)
    if contrasts.rank == Contrasts.of(design[:, :-1], sample.codes, used).rank:
        _warn_if_unknown(sample)
        return MalecShifts(np.zeros(len(y)), 0.0)
    slope, ratios = _fit_mean_weight(sample, groups, contrasts, used)

    cells = 2 * groups + y.astype(np.intp)
    counts = np.bincount(cells, used, 2 * groups.max() + 2).reshape(-1, 2)
    totals = np.bincount(cells, used * ratios, counts.size).reshape(-1, 2)
    means = np.divide(totals, counts, np.ones(counts.shape), where=counts > 0)
    departures = np.log(means[:, 1] / means[:, 0]) * counts.all(axis=1)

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
        step = contrasts.slopes(used * (ratios - 1)) / 2  # half steps do not overshoot
        slope += step[-1]
        change = used * (contrasts.columns @ step)
        ratios *= np.exp(-change)
        ratios /= area_means(ratios, sample.codes)[sample.codes]
        if max(np.abs(change).max(), np.abs(factors - 1).max()) < _ROUNDING:
            break
    return slope, ratios
