"""Each observation's distribution under a small-area model, given the other units or clusters."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.quadrature import hermite_rule, moments_of
from fpcore.smallarea.mixed_model_draws import MixedModelDraws
from fpcore.smallarea.model_matrix import ModelMatrix
from fpcore.smallarea.nonsample import WithoutWeights
from fpcore.solvers.latent.left_out import WorkingModel
from fpcore.solvers.latent.model import LatentModel
from fpcore.solvers.left_out import Clusters, LeftOutErrors, LeftOutMemo

# A variance of 0 has no precision, so it counts as this share of the unit variance.
_LEAST_VARIANCE = 1e-12
# A probability of 0 or 1 has no information, so it counts as having this much.
_LEAST_INFORMATION = 1e-8


class FittedLikelihood(NamedTuple):
    """What a small-area model was fitted with, and a point estimate of its hyperparameters."""

    weights: Floats  # the power to which each observation's likelihood was raised
    hyperparameters: dict[str, float]
    selection_offsets: Floats | float = 0.0
    coefficient_prior: Floats | None = None  # as in `LatentModel`, or None if it is no posterior


class _Linearised(NamedTuple):
    """A normal model that approximates the fit, with its response and its residuals."""

    model: WorkingModel
    response: Floats
    residuals: Floats


@dataclass(frozen=True, eq=False)
class LeftOutUnits:
    """Estimates the coefficients and all effects again, with the hyperparameters held."""

    matrix: ModelMatrix
    drawn: MixedModelDraws
    likelihood: FittedLikelihood
    # With a rule, the observed units are predicted as that rule predicts the unobserved ones.
    rule: WithoutWeights | None = None
    _memo: LeftOutMemo = field(default_factory=LeftOutMemo)

    def distributions(self, clusters: Integers | None) -> UnitDistributions:
        """Return the observed units' distributions on the model's scale."""
        y = self.matrix.sample.on_model_scale
        if self.drawn.trend.exact:
            return UnitDistributions(y, np.zeros(len(y)))
        errors, variances = self._memo.errors(clusters, self._errors)
        return UnitDistributions(y - errors, np.sqrt(variances))

    def _errors(self, clusters: Clusters | None) -> LeftOutErrors:
        """Return each observation less its left-out mean, and its predictive variance."""
        y = self.matrix.sample.on_model_scale
        model, working_response, residuals = self._linearised()
        errors, eta_variances = model.errors(clusters or Clusters.singly(len(y)), residuals)
        unit_variance = self._unit_variance
        if self.rule is not None:
            drawn = self.drawn
            table = self.matrix.sample.data.sample
            ruled = self.rule.distributions(
                drawn, table, self.matrix.observed, np.arange(drawn.count)
            )
            errors = errors + self._eta() - ruled.eta.mean()
            unit_variance = float(ruled.dispersions.mean())
        family = self.drawn.response_model
        if family.is_normal:
            return LeftOutErrors(errors, eta_variances + unit_variance)
        mean = self._mean_response(working_response - errors, eta_variances)
        return LeftOutErrors(y - mean, family.variance_function(mean))

    def _linearised(self) -> _Linearised:
        """Return the working model about the fit. It is large, so only its results are kept."""
        y = self.matrix.sample.on_model_scale
        weights = self.likelihood.weights
        family = self.drawn.response_model
        if family.is_normal:
            model = self._working_model(weights / self._unit_variance)
            if self.likelihood.coefficient_prior is None:
                return _Linearised(model, y, y - self._eta())
            # A posterior's mean has Monte Carlo error, which deletion would magnify.
            offsets = self.matrix.observed_offset + self.likelihood.selection_offsets
            baseline = offsets + self.drawn.trend.mean(self.matrix.observed)
            return _Linearised(model, y, model.residuals(y - baseline))

        eta = self._eta()
        slopes = np.maximum(family.variance_function(family.inverse_link(eta)), _LEAST_INFORMATION)
        model = self._working_model(weights * slopes)
        # About a posterior mean, the scores that add up to 0 are those of the mean probabilities.
        _, deleted = model.errors(Clusters.singly(len(y)), np.zeros(len(y)))
        variances = np.nan_to_num(deleted / (1 + model.information * deleted))
        residuals = (y - self._mean_response(eta, variances)) / slopes
        return _Linearised(model, eta + residuals, residuals)

    @property
    def _unit_variance(self) -> float:
        return self.likelihood.hyperparameters.get("unit_variance", 1.0)

    def _eta(self) -> Floats:
        """Return the observations' linear predictors, averaged over the draws."""
        drawn = self.drawn
        table = self.matrix.sample.data.sample
        eta = drawn.linear_predictor(table, self.matrix.observed, np.arange(drawn.count))
        return eta.mean() + self.likelihood.selection_offsets

    def _mean_response(self, eta: Floats, variances: Floats) -> Floats:
        """Return the mean of the inverse link over normal linear predictors."""
        inverse_link = self.drawn.response_model.inverse_link
        mean, _ = moments_of(inverse_link, eta, np.sqrt(variances), hermite_rule().terms())
        return np.clip(mean, 0, 1)

    def _working_model(self, information: Floats) -> WorkingModel:
        """Return the normal model in which the observations have that information."""
        drawn = self.drawn
        n, p = self.matrix.observed.shape
        prior = self.likelihood.coefficient_prior
        model = LatentModel(
            response=np.zeros(n),
            design=drawn.trend.rotate(self.matrix.observed),
            weights=self.likelihood.weights,
            offsets=np.zeros(n),
            response_model=drawn.response_model,
            prior=np.zeros((p, p + 1)) if prior is None else prior,
            components=[term.component for term in drawn.terms],
        )
        least = _LEAST_VARIANCE * self._unit_variance
        hyperparameters: dict[str, Floats] = {
            name: np.array([value or least if name.endswith("variance") else value])
            for name, value in self.likelihood.hyperparameters.items()
        }
        return WorkingModel.of(model, hyperparameters, information)
