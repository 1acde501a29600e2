"""The unit-level models of Parker, Janicki and Holan, for samples that may be informative.

Each is a likelihood, some effects and a use of the weights. One sampler serves them all.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, TypeVar

import numpy as np

from fpcore._types import Floats, Seed
from fpcore.errors import InputError, check_choice
from fpcore.mcmc.chains import Run
from fpcore.predictive.response import BoxCox
from fpcore.smallarea.by_weight import ByWeight
from fpcore.smallarea.first_release import (
    PooledLogWeightModel,
    is_first_release,
    pooled_malec_shifts,
    run_from_state,
)
from fpcore.smallarea.fit import AreaFit, MaximumFit, SmallAreaFit
from fpcore.smallarea.mixed_model import MixedModel
from fpcore.smallarea.model_matrix import ModelMatrix
from fpcore.smallarea.nonsample import Ignorable, Rule
from fpcore.smallarea.pseudo_likelihood_ml import maximise
from fpcore.smallarea.remainder import remainder
from fpcore.smallarea.sample import AreaSample, Family, Scaling, constant_within, scaled
from fpcore.smallarea.terms import Grouped, Neighboring, Serial, Smooth, Term, group_name
from fpcore.smallarea.weight_model import LogWeightModel, malec_shifts
from fpcore.tables import labels
from fpcore.tables.formula import encode
from fpcore.tables.labels import By, names_in

Spatial = Literal["car", "icar"]
F = TypeVar("F", bound=AreaFit)


@dataclass(frozen=True, eq=False)
class Model(ABC):
    """`priors` maps a parameter's name to a prior from `fp.bayes`, or to a number that fixes it."""

    formula: str
    area: By
    _: KW_ONLY
    priors: Mapping[str, Any] | None = None

    def fit(
        self,
        table: object,
        *,
        draws: int = 1000,
        chains: int = 2,
        warmup: int = 300,
        rng: Seed = None,
    ) -> Any:
        """Fits the rows that have a response. Each chain tunes itself and then keeps `draws`."""
        fit = self._fit(table, Run.of(draws, chains, warmup, rng))
        if isinstance(fit, SmallAreaFit):
            fit._draws.check()
        return fit

    def _restore(self, table: object, state: dict[str, Any]) -> Any:
        return self._fit(table, run_from_state(state))

    @property
    def _is_revised(self) -> bool:
        """Return whether the first release gave other results under these settings."""
        return getattr(self, "weights", None) is not None

    @abstractmethod
    def _fit(self, table: object, run: Run) -> Any: ...

    def _posterior(
        self,
        title: str,
        design: ModelMatrix,
        terms: Sequence[Term],
        run: Run,
        *,
        weights: Floats | None = None,
        offsets: Floats | None = None,
        rule: Rule | None = None,
        corrected: bool = False,
        transform: BoxCox | None = None,
        others: dict[str, Floats] | None = None,
    ) -> SmallAreaFit:
        """Sample the posterior. The `offsets` shift the sample's linear predictor alone."""
        y = design.sample.data.response
        binary = design.sample.binary
        if offsets is None:
            offsets = np.zeros(len(y))
        regression = MixedModel.of(
            transform.to_model(y) if transform else y,
            design.observed,
            design.names,
            terms,
            binary=binary,
            weights=weights,
            offsets=design.observed_offset + offsets,
            priors=self.priors,
            transformed=transform is not None,
        )
        drawn = replace(regression.sample(run, corrected), offset=design.offset)
        notes = [*(transform.describe() if transform else []), *regression.describe()]
        known = title, notes, design, drawn, rule or Ignorable(not binary), transform, run
        return SmallAreaFit(self, *known, regression.model.weights, offsets, others or {})


def _with_remainder(fit: F, area: By, logit_sd: float = 0.0) -> F:
    """Return a fit of the population's distribution with the rule for its nonsample."""
    if is_first_release(fit._run):  # where unobserved units followed the population's
        return fit
    return replace(fit, _rule=remainder(fit._design.sample, area, fit._drawn, logit_sd))


def area_terms(
    sample: AreaSample, adjacency: object = None, spatial: Spatial = "car"
) -> list[Term]:
    """An independent effect of each area, and a spatial one if there is an adjacency."""
    terms: list[Term] = (
        [] if sample.area is None else [Grouped(sample.data.sample, sample.area, "area")]
    )
    return terms if adjacency is None else [*terms, Neighboring(sample, adjacency, spatial)]


@dataclass(frozen=True, eq=False)
class PseudoLikelihood(Model):
    """Model 1 (equation 27): each unit's likelihood is raised to the power of its scaled weight.

    Scaled weights sum to the size of the "sample", of each "area", or to each area's "effective"
    size. Each of the `groups` adds an independent effect. `corrected` stretches the posterior to
    the spread that the design gives. `method="ml"` maximises instead, with sandwich errors; then
    `area_weights` may weigh the areas, and `weights` are those within them (equation 11).
    """

    weights: str | None = None
    _: KW_ONLY
    family: Family = "gaussian"
    scaling: Scaling = "sample"
    groups: Sequence[By] | str = ()
    adjacency: Any = None
    spatial: Spatial = "car"
    corrected: bool = False
    method: Literal["bayes", "ml"] = "bayes"
    area_weights: str | None = None

    @property
    def _is_revised(self) -> bool:
        return self.weights is not None or self.method == "ml"

    def _fit(self, table: object, run: Run) -> SmallAreaFit | MaximumFit:
        check_choice("method", self.method, ("bayes", "ml"))
        sample = AreaSample.of(table, self.formula, self.area, self.weights, self.family)
        weights, rows = scaled(sample.weights, sample.codes, self.scaling), sample.data.sample
        terms = area_terms(sample, self.adjacency, self.spatial)
        terms += [Grouped(rows, by, group_name(by)) for by in names_in(self.groups)]
        if self.method == "bayes":
            if self.area_weights is not None:
                raise InputError(
                    "Only method='ml' takes area_weights=. Multiply them into weights."
                )
            title = "pseudo-likelihood model" if self.weights else "multilevel regression"
            title += " (corrected for the design)" * bool(self.corrected)
            fit = self._posterior(
                title, ModelMatrix(sample), terms, run, weights=weights, corrected=self.corrected
            )
            return _with_remainder(fit, self.area)
        if len(terms) > (self.area is not None) or self.priors:
            raise InputError("method='ml' takes no groups, adjacency or priors.")
        outer: Floats = np.ones(len(sample.areas))
        if self.area_weights is not None:
            outer = constant_within(rows, self.area_weights, sample.codes)
        return _with_remainder(maximise(self, sample, terms, weights, outer, run), self.area)


@dataclass(frozen=True, eq=False)
class WeightRegression(Model):
    """Model 2 (equation 28): a Gaussian process ("gp") or a "spline" on the weights.

    Unobserved rows with a value in the column `weights` use it. If none has one, the weights'
    shares in each area come from the multinomial model of equation 29.
    """

    weights: str
    _: KW_ONLY
    family: Family = "gaussian"
    smoother: Literal["gp", "spline"] = "gp"
    adjacency: Any = None
    spatial: Spatial = "car"

    def _fit(self, table: object, run: Run) -> SmallAreaFit:
        sample = AreaSample.of(table, self.formula, self.area, self.weights, self.family)
        smooth = Smooth(sample, self.weights, self.smoother)
        terms = [*area_terms(sample, self.adjacency, self.spatial), smooth]
        rule = ByWeight(sample, smooth, pools_areas=is_first_release(run))
        return self._posterior(
            "regression on the weights", ModelMatrix(sample), terms, run, rule=rule
        )


@dataclass(frozen=True, eq=False)
class JointModel(Model):
    """Joint model of response and weight (Parker, Janicki and Holan 2019, equation 30).

    One regression describes the sample's response. A second describes its log weight, given the
    response and with an intercept for each area (equation 21). `weight_formula` has that one's
    covariates, as in "~ age", which by default are the formula's. Unobserved units follow the
    nonsample's distribution (equation 20).
    """

    weights: str
    _: KW_ONLY
    family: Family = "gaussian"
    weight_formula: str | None = None
    adjacency: Any = None
    spatial: Spatial = "car"

    def _fit(self, table: object, run: Run) -> SmallAreaFit:
        sample = AreaSample.of(table, self.formula, self.area, self.weights, self.family)
        sample.require_expansion_weights()
        terms = area_terms(sample, self.adjacency, self.spatial)
        title = "joint model of response and weight"
        encoding = sample.data.encoding
        if self.weight_formula is not None:
            encoding = encode(self.weight_formula, sample.data.sample)[1]
        if not np.ptp(sample.data.response):  # it says nothing of the weights
            return self._posterior(title, ModelMatrix(sample), terms, run)
        if is_first_release(run):
            pooled = PooledLogWeightModel.of(sample, encoding, run)
            return self._posterior(
                title, ModelMatrix(sample), terms, run, rule=pooled, others=pooled.draws
            )
        weights = LogWeightModel.of(sample, encoding, run)
        rule = weights if weights.is_informative else None
        return self._posterior(
            title, ModelMatrix(sample), terms, run, rule=rule, others=weights.draws
        )


@dataclass(frozen=True, eq=False)
class EffectiveBinomial(Model):
    """A binomial model of each area's effective number of cases (section 6).

    The effective size is Kish's, or the sample size over the column `design_effects`. With `time`,
    a column of whole periods, each area has an AR(1) effect, and a size for each period.
    """

    weights: str
    _: KW_ONLY
    design_effects: str | None = None
    time: str | None = None
    adjacency: Any = None
    spatial: Spatial = "icar"

    def _fit(self, table: object, run: Run) -> SmallAreaFit:
        sample = AreaSample.of(table, self.formula, self.area, self.weights, "bernoulli")
        terms, rows = area_terms(sample, self.adjacency, self.spatial), sample.data.sample
        if self.area is None:
            raise InputError("Name the column of areas with area=.")
        if self.time is not None:
            terms[0] = Serial(sample, self.time)
        groups = labels.strata(rows, terms[0].columns)[0]
        weights = scaled(sample.weights, groups, "area" if self.design_effects else "effective")
        if self.design_effects:
            weights = weights / constant_within(rows, self.design_effects, groups)[groups]
        title = "effective binomial model"
        fit = self._posterior(title, ModelMatrix(sample), terms, run, weights=weights)
        return _with_remainder(fit, terms[0].columns)


@dataclass(frozen=True, eq=False)
class Malec(Model):
    """The sample-adjusted binomial likelihood of Malec, Davis and Cao (equation 25).

    It compares the mean weights of the 0s and the 1s in each group of the `demographics` columns,
    after taking out what the areas and the formula's covariates explain.
    """

    weights: str
    _: KW_ONLY
    demographics: By = None
    adjacency: Any = None
    spatial: Spatial = "car"

    def _fit(self, table: object, run: Run) -> SmallAreaFit:
        sample = AreaSample.of(table, self.formula, self.area, self.weights, "bernoulli")
        groups = labels.strata(sample.data.sample, self.demographics)[0]
        terms = area_terms(sample, self.adjacency, self.spatial)
        if is_first_release(run):
            shifts = pooled_malec_shifts(sample, groups)
            return self._posterior("Malec model", ModelMatrix(sample), terms, run, offsets=shifts)
        shifts, error = malec_shifts(sample, groups)
        fit = self._posterior("Malec model", ModelMatrix(sample), terms, run, offsets=shifts)
        return _with_remainder(fit, self.area, error)
