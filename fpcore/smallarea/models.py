"""Models for samples that may be informative (Parker, Janicki and Holan 2019)."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np

from fpcore._types import Floats
from fpcore.errors import InputError, check_choice
from fpcore.mcmc.chains import Run
from fpcore.smallarea.by_weight import ByWeight
from fpcore.smallarea.docstrings import small_area_parameters
from fpcore.smallarea.first_release import (
    PooledLogWeightModel,
    is_first_release,
    pooled_malec_shifts,
)
from fpcore.smallarea.fits import MaximumFit, SmallAreaFit
from fpcore.smallarea.model import FitT, SmallAreaModel
from fpcore.smallarea.model_matrix import ModelMatrix
from fpcore.smallarea.pseudo_likelihood_ml import maximum_fit
from fpcore.smallarea.remainder import remainder_rule
from fpcore.smallarea.sample import (
    AreaSample,
    Family,
    Scaling,
    scaled_weights,
    value_of_each_group,
)
from fpcore.smallarea.terms import Autoregression, SerialTerm, WeightTerm, area_terms, group_term
from fpcore.smallarea.weight_model import LogWeightModel, malec_shifts
from fpcore.tables import labels
from fpcore.tables.formula import encode
from fpcore.tables.labels import By, names_in


@small_area_parameters
@dataclass(frozen=True, eq=False)
class PseudoLikelihood(SmallAreaModel[FitT]):
    """Survey-weighted pseudo-likelihood model (Parker, Janicki and Holan 2019, equation 27).

    Each unit's likelihood is raised to the power of its scaled weight, Π f(y | η)^w, where η is
    x'β plus the effect of the unit's area. The fit describes the population. Unobserved units
    follow what is left of it once the sample is taken away.

    Parameters
    ----------
    {formula}
    {optional_area}
    weights : str, optional
        The column of survey weights. Without it, the model is multilevel regression and
        poststratification.
    {area_priors}
    {area_family}
    scaling : {"sample", "area", "effective", "none"}, default "sample"
        The weights are scaled to sum to the size of the sample, to each area's sample size or to
        each area's effective size, or are used as they are.
    groups : str or sequence, optional
        Columns, or lists of columns to cross, each of which adds an independent effect.
    {area_adjacency}
    {area_spatial}
    corrected : bool, default False
        Whether to stretch the posterior to the spread that unequal weights give an estimator.
    method : {"bayes", "ml"}, default "bayes"
        Sample the posterior, or maximise the pseudo-likelihood and use sandwich errors. ``"ml"``
        takes no `groups`, `adjacency` or `priors`.
    area_weights : str, optional
        For ``method="ml"``, a column with the weight of each row's area. `weights` are then those
        within the areas (equation 11).

    Examples
    --------
    >>> import fpcore as fp
    >>> sample = {
    ...     "area": list("aaaabbbbcccc"),
    ...     "y": [1, 2, 3, 2, 5, 6, 4, 6, 9, 8, 7, 9],
    ...     "w": [10, 20, 10, 15] * 3,
    ... }
    >>> fit = fp.smallarea.PseudoLikelihood("y ~ 1", "area", "w", method="ml").fit(sample, rng=1)
    >>> fit.coefficients.round(2).to_dict()
    {'Intercept': 5.24}
    """

    weights: str | None = None
    _: KW_ONLY
    family: Family = "gaussian"
    scaling: Scaling = "sample"
    groups: Sequence[By] | str = ()
    adjacency: object = None
    spatial: Autoregression = "car"
    corrected: bool = False
    method: Literal["bayes", "ml"] = "bayes"
    area_weights: str | None = None

    if TYPE_CHECKING:  # These tell a type checker which fit each `method` gives.

        @overload
        def __init__(
            self: "PseudoLikelihood[SmallAreaFit]",
            formula: str,
            area: By,
            weights: str | None = ...,
            *,
            priors: Mapping[str, object] | None = ...,
            family: Family = ...,
            scaling: Scaling = ...,
            groups: Sequence[By] | str = ...,
            adjacency: object = ...,
            spatial: Autoregression = ...,
            corrected: bool = ...,
            method: Literal["bayes"] = ...,
            area_weights: str | None = ...,
        ) -> None: ...
        @overload
        def __init__(
            self: "PseudoLikelihood[MaximumFit]",
            formula: str,
            area: By,
            weights: str | None = ...,
            *,
            priors: Mapping[str, object] | None = ...,
            family: Family = ...,
            scaling: Scaling = ...,
            groups: Sequence[By] | str = ...,
            adjacency: object = ...,
            spatial: Autoregression = ...,
            corrected: bool = ...,
            method: Literal["ml"],
            area_weights: str | None = ...,
        ) -> None: ...
        def __init__(self, *arguments: Any, **settings: Any) -> None: ...

    @property
    def _is_revised(self) -> bool:
        return self.weights is not None or self.method == "ml"

    def _fit(self, table: object, run: Run) -> SmallAreaFit | MaximumFit:
        check_choice("method", self.method, ("bayes", "ml"))
        sample = AreaSample.of(table, self.formula, self.area, self.weights, self.family)
        if self.method == "bayes":
            return _with_remainder(self._fit_posterior(sample, run), self.area)
        return _with_remainder(self._fit_maximum(sample, run), self.area)

    def _fit_posterior(self, sample: AreaSample, run: Run) -> SmallAreaFit:
        if self.area_weights is not None:
            raise InputError("Only method='ml' takes area_weights=. Multiply them into weights.")
        weights = scaled_weights(sample.weights, sample.codes, self.scaling)
        terms = area_terms(sample, self.adjacency, self.spatial)
        terms += [group_term(sample, by) for by in names_in(self.groups)]
        title = "pseudo-likelihood model" if self.weights else "multilevel regression"
        if self.corrected:
            title += " (corrected for the design)"
        matrix = ModelMatrix(sample)
        return self._posterior(
            title, matrix, terms, run, likelihood_weights=weights, corrected=self.corrected
        )

    def _fit_maximum(self, sample: AreaSample, run: Run) -> MaximumFit:
        if names_in(self.groups) or self.adjacency is not None or self.priors:
            raise InputError("method='ml' takes no groups, adjacency or priors.")
        weights = scaled_weights(sample.weights, sample.codes, self.scaling)
        area_weights: Floats
        if self.area_weights is None:
            area_weights = np.ones(len(sample.areas))
        else:
            area_weights = value_of_each_group(sample.data.sample, self.area_weights, sample.codes)
        return maximum_fit(self, sample, weights, area_weights, run)


@small_area_parameters
@dataclass(frozen=True, eq=False)
class WeightRegression(SmallAreaModel[SmallAreaFit]):
    """Regression on the survey weights (Parker, Janicki and Holan 2019, equation 28).

    The linear predictor is x'β + f(w) + the effect of the unit's area, where f is a smooth function
    of the weight. Unobserved rows use their own weights if the column `weights` holds any.
    Otherwise the weights' shares in each area come from the multinomial model of equation 29, for
    which the weights must be the inverses of the inclusion probabilities.

    Parameters
    ----------
    {formula}
    {optional_area}
    {survey_weights}
    {area_priors}
    {area_family}
    smoother : {"gp", "spline"}, default "gp"
        The function f is a Gaussian process, or a penalised spline.
    {area_adjacency}
    {area_spatial}
    """

    weights: str
    _: KW_ONLY
    family: Family = "gaussian"
    smoother: Literal["gp", "spline"] = "gp"
    adjacency: object = None
    spatial: Autoregression = "car"

    def _fit(self, table: object, run: Run) -> SmallAreaFit:
        sample = AreaSample.of(table, self.formula, self.area, self.weights, self.family)
        weight_term = WeightTerm(sample, self.weights, self.smoother)
        terms = [*area_terms(sample, self.adjacency, self.spatial), weight_term]
        rule = ByWeight(sample, weight_term, pools_areas=is_first_release(run))
        title = "regression on the weights"
        return self._posterior(title, ModelMatrix(sample), terms, run, rule=rule)


@small_area_parameters
@dataclass(frozen=True, eq=False)
class JointModel(SmallAreaModel[SmallAreaFit]):
    """Joint model of response and weight (Parker, Janicki and Holan 2019, equation 30).

    One regression describes the sample's response. A second describes its log weight, as
    k + x'α + a y + ε with an intercept k for each area (equation 21). Unobserved units follow the
    sample's distribution weighted by E[w | y] − 1 (equation 20).

    Parameters
    ----------
    {formula}
    {optional_area}
    weights : str
        The column of survey weights, which must be the inverses of the inclusion probabilities.
    {area_priors}
    {area_family}
    weight_formula : str, optional
        The covariates of the log weight, as in ``"~ age"``. By default they are the formula's.
    {area_adjacency}
    {area_spatial}
    """

    weights: str
    _: KW_ONLY
    family: Family = "gaussian"
    weight_formula: str | None = None
    adjacency: object = None
    spatial: Autoregression = "car"

    def _fit(self, table: object, run: Run) -> SmallAreaFit:
        sample = AreaSample.of(table, self.formula, self.area, self.weights, self.family)
        sample.require_expansion_weights()
        matrix = ModelMatrix(sample)
        terms = area_terms(sample, self.adjacency, self.spatial)
        title = "joint model of response and weight"
        encoding = sample.data.encoding
        if self.weight_formula is not None:
            encoding = encode(self.weight_formula, sample.data.sample)[1]

        if not np.ptp(sample.data.response):  # A constant response cannot explain the weights.
            return self._posterior(title, matrix, terms, run)
        if is_first_release(run):
            pooled = PooledLogWeightModel.of(sample, encoding, run)
            return self._posterior(
                title, matrix, terms, run, rule=pooled, weight_model_draws=pooled.draws
            )
        weight_model = LogWeightModel.of(sample, encoding, run)
        rule = weight_model if weight_model.is_informative else None
        return self._posterior(
            title, matrix, terms, run, rule=rule, weight_model_draws=weight_model.draws
        )


@small_area_parameters
@dataclass(frozen=True, eq=False)
class EffectiveBinomial(SmallAreaModel[SmallAreaFit]):
    """Binomial model of effective sample sizes (Parker, Janicki and Holan 2019, section 6).

    The response is 0 or 1. An area's weighted share of 1s counts as if it came from a simple random
    sample of the area's effective size, which by default is Kish's (Σ w)² / Σ w².

    Parameters
    ----------
    {formula}
    {area}
    {survey_weights}
    {area_priors}
    design_effects : str, optional
        A column with the design effect of each row's area. The effective size is then the sample
        size divided by it.
    time : str, optional
        A column of whole periods, such as years. Each area then has an AR(1) effect over them
        (Franco and Bell 2015), and an effective size in each.
    {area_adjacency}
    spatial : {"icar", "car"}, default "icar"
        The spatial effect is an intrinsic conditional autoregression, or a proper one.
    """

    weights: str
    _: KW_ONLY
    design_effects: str | None = None
    time: str | None = None
    adjacency: object = None
    spatial: Autoregression = "icar"

    def _fit(self, table: object, run: Run) -> SmallAreaFit:
        sample = AreaSample.of(table, self.formula, self.area, self.weights, "bernoulli")
        terms = area_terms(sample, self.adjacency, self.spatial)
        if self.area is None:
            raise InputError("Name the column of areas with area=.")
        if self.time is not None:
            terms[0] = SerialTerm(sample, self.time)

        # Each area, or each area in each period, has its own effective size.
        group_columns = terms[0].columns
        groups = labels.strata(sample.data.sample, group_columns)[0]
        weights: Floats
        if self.design_effects:
            design_effects = value_of_each_group(sample.data.sample, self.design_effects, groups)
            weights = scaled_weights(sample.weights, groups, "area") / design_effects[groups]
        else:
            weights = scaled_weights(sample.weights, groups, "effective")
        title = "effective binomial model"
        fit = self._posterior(title, ModelMatrix(sample), terms, run, likelihood_weights=weights)
        return _with_remainder(fit, group_columns)


@small_area_parameters
@dataclass(frozen=True, eq=False)
class Malec(SmallAreaModel[SmallAreaFit]):
    """Sample-adjusted binomial likelihood of Malec, Davis and Cao (1999).

    The response is 0 or 1. Selection adds log(w̄₀ / w̄₁) to a sampled unit's logit, where w̄₀ and w̄₁
    are the mean weights of the 0s and the 1s in its demographic group (Parker, Janicki and Holan
    2019, equation 25). What the areas and the covariates explain is first taken out of the weights.

    Parameters
    ----------
    {formula}
    {optional_area}
    {survey_weights}
    {area_priors}
    demographics : str or sequence of str, optional
        The columns that define the demographic groups. Without them, the sample is one group.
    {area_adjacency}
    {area_spatial}
    """

    weights: str
    _: KW_ONLY
    demographics: By = None
    adjacency: object = None
    spatial: Autoregression = "car"

    def _fit(self, table: object, run: Run) -> SmallAreaFit:
        sample = AreaSample.of(table, self.formula, self.area, self.weights, "bernoulli")
        groups = labels.strata(sample.data.sample, self.demographics)[0]
        terms = area_terms(sample, self.adjacency, self.spatial)
        if is_first_release(run):
            shifts = pooled_malec_shifts(sample, groups)
            shift_se = 0.0
        else:
            shifts, shift_se = malec_shifts(sample, groups)
        matrix = ModelMatrix(sample)
        fit = self._posterior("Malec model", matrix, terms, run, selection_offsets=shifts)
        return _with_remainder(fit, self.area, logit_sd=shift_se)


def _with_remainder(fit: FitT, area: By, logit_sd: float = 0.0) -> FitT:
    """Give a fit of the population's distribution the rule for the units that were not selected.

    In the first release, those units followed the population's distribution.
    """
    if is_first_release(fit._run):
        return fit
    return replace(fit, _rule=remainder_rule(fit._matrix.sample, area, fit._drawn, logit_sd))
