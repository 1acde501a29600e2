"""Fits of small-area models, by a posterior distribution or by a likelihood's maximum."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.errors import InputError
from fpcore.models.posterior import Draws, PosteriorFit
from fpcore.models.summary import Summary, coefficient_table
from fpcore.runtime.machine import require_memory
from fpcore.smallarea.area_fit import AreaFit, Cells
from fpcore.smallarea.by_weight import ByWeight
from fpcore.smallarea.left_out import FittedLikelihood, LeftOutUnits
from fpcore.smallarea.nonsample import WithoutWeights
from fpcore.smallarea.predictor import CellPredictor


class _LeftOutFit(AreaFit):
    """A fit that can predict its own observations from the others."""

    def _fitted_likelihood(self) -> FittedLikelihood:
        """Return what the model was fitted with, and its estimated hyperparameters."""
        raise NotImplementedError

    @cached_property
    def _left_out(self) -> LeftOutUnits:
        return LeftOutUnits(self._matrix, self._drawn, self._fitted_likelihood())

    def _cell_predictor(self, cells: Cells, counts: Floats | None) -> CellPredictor:
        predictor = super()._cell_predictor(cells, counts)
        if getattr(self.model, "weights", None) is None:
            return replace(predictor, left_out=self._left_out)
        rule = self._without_weights(cells)
        assisting = replace(
            predictor,
            cell_distributions=partial(self._cell_distributions, rule, cells),
            left_out=LeftOutUnits(self._matrix, self._drawn, self._left_out.likelihood, rule),
        )
        return replace(predictor, left_out=self._left_out, assisting=assisting)

    def _without_weights(self, cells: Cells) -> WithoutWeights:
        """Return the rule that uses only what is known of observed and unobserved units alike."""
        matrix = self._matrix
        if matrix.augment is not None and not matrix.reads_weights_of(cells.table):
            mean = np.average(matrix.observed[:, -1], weights=matrix.sample.weights)
            return WithoutWeights(augmentation=float(mean))
        if isinstance(self._rule, ByWeight):
            term = self._rule.term
            weights = matrix.sample.weights
            return WithoutWeights(weight_term=(term, weights @ term.basis(weights) / weights.sum()))
        return WithoutWeights()


@dataclass(frozen=True, eq=False, repr=False)
class SmallAreaFit(_LeftOutFit, PosteriorFit):
    """The posterior distribution of a small-area model.

    Its `draws` include the random effects, and `parameters` summarises the rest.

    Attributes
    ----------
    model : object
        The model that was fitted.
    """

    _likelihood_weights: Floats  # the power to which each observation's likelihood was raised
    _selection_offsets: Floats  # what selection adds to each observation's linear predictor
    _weight_model_draws: dict[str, Floats]  # of a second regression, of the log weights
    _coefficient_prior: Floats  # as in `LatentModel`

    @cached_property
    def _draws(self) -> Draws:  # type: ignore[override]
        reported = self._drawn.reported()
        return Draws(reported.values | self._weight_model_draws, reported.labels, reported.effects)

    def _fitted_likelihood(self) -> FittedLikelihood:
        draws = self._drawn.hyperparameters
        return FittedLikelihood(
            weights=self._likelihood_weights,
            hyperparameters={name: float(np.median(draws[name])) for name in draws},
            selection_offsets=self._selection_offsets,
            coefficient_prior=self._coefficient_prior,
        )

    def _log_likelihoods(self) -> Floats:
        drawn = self._drawn
        values = self._matrix.sample.on_model_scale[:, np.newaxis]
        require_memory(32 * drawn.count * len(values), "The log-likelihood", "Keep fewer draws.")
        if drawn.trend.exact:
            raise InputError("The model fits exactly, so the observations have no density.")
        fitted = self._fitted_distributions(np.arange(drawn.count))
        eta = fitted.eta.at(slice(None)) + self._selection_offsets[:, np.newaxis]
        log_densities = self._response_model.log_density(values, eta, fitted.dispersions)
        chains, draws, _ = drawn.latent.shape
        return np.asarray(self._likelihood_weights * log_densities.T).reshape(chains, draws, -1)


@dataclass(frozen=True, eq=False, repr=False)
class PointFit(_LeftOutFit):
    """A fit by a likelihood's maximum. Its draws are normal ones about that maximum."""

    _coefficients: Floats
    _covariance: Floats  # of the coefficients
    _variances: dict[str, float]  # those of "area_variance" and "unit_variance" that the model has
    log_likelihood: float

    @property
    def coefficients(self) -> "pd.Series[float]":
        """The estimated regression coefficients, by term."""
        return pd.Series(self._coefficients, self._matrix.names)

    @property
    def standard_errors(self) -> "pd.Series[float]":
        """The standard errors of the coefficients, by term."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), self._matrix.names)

    @property
    def area_variance(self) -> float | None:
        """The variance of the area effects, or None if the model has no areas."""
        return self._variances.get("area_variance")

    @property
    def unit_variance(self) -> float | None:
        """The variance of a unit's error, or None for a binary response."""
        return self._variances.get("unit_variance")

    def summary(self) -> Summary:
        """Describe the model, its coefficients, its variances and its log-likelihood.

        Returns
        -------
        Summary
            Text to print.
        """
        lines = self._heading()
        lines += ["", coefficient_table(self.coefficients, self.standard_errors), ""]
        lines += [f"{name:<15}{value:.6g}" for name, value in self._variances.items()]
        if self.area_variance == 0:
            lines.append("On the boundary. The areas differ no more than their units explain.")
        lines.append(f"Log-likelihood {self.log_likelihood:.3f}")
        if not self.converged:
            lines.append("The search did not converge.")
        return Summary("\n".join(lines))


@dataclass(frozen=True, eq=False, repr=False)
class MaximumFit(PointFit):
    """The maximum of a pseudo-likelihood, with sandwich standard errors.

    `PseudoLikelihood.fit` returns one under ``method="ml"``.

    Attributes
    ----------
    model : PseudoLikelihood
        The model that was fitted.
    log_likelihood : float
        The weighted log-likelihood at the maximum.
    """

    _converged: bool
    _likelihood_weights: Floats  # the power to which each observation's likelihood was raised

    def _fitted_likelihood(self) -> FittedLikelihood:
        return FittedLikelihood(self._likelihood_weights, self._variances)

    @property
    def converged(self) -> bool:
        """Whether the search reached the maximum."""
        return self._converged
