"""The model's own variance of a share, to first order and without simulation.

A unit with the predictive mean μ and standard deviation s is at or below t with the probability
Φ(z), where z = (t − μ) / s. By Mehler's formula, two units whose errors have the correlation ρ
have indicators with the covariance φ(z₁) φ(z₂) ρ + O(ρ²). So the variance of their count is about
that of a total with the weights φ(z) / s, plus what that leaves of each unit's own Φ (1 − Φ).
"""

import numpy as np
from scipy import special

from fpcore._types import Floats
from fpcore.population.weighted_units import WeightedUnits
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.predictor import AdjustsTotals, Predictor
from fpcore.predictive.transformed import TransformedDraws

_FAR = 40  # Beyond so many standard deviations, the normal density is 0 in double precision.


def share_variances(
    predictor: Predictor, distributions: UnitDistributions, units: WeightedUnits, at: Floats
) -> Floats:
    """Return the variance of each domain's share at its thresholds `at`, of shape (domains, k)."""
    variances = np.zeros(at.shape)
    rows = units.nonsample
    mean, sd = distributions.model_moments()
    if not sd.any():
        return variances
    sd = np.where(sd > 0, sd, np.inf)
    linear = _on_model_scale(predictor)
    # A row that stands for less than one unit varies as that fraction of a unit does.
    squared_weights = rows.weights**2 * units.counts * np.minimum(units.counts, 1)
    for column, thresholds in enumerate(distributions.to_model(at).T):
        z = np.clip((thresholds[rows.domains] - mean) / sd, -_FAR, _FAR)
        z[np.isinf(sd)] = _FAR
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        shared = linear.totals(rows.weights * density / sd, rows.domains, rows.size)[1]
        own = special.ndtr(z) * special.ndtr(-z) - density**2
        variances[:, column] = shared + np.bincount(rows.domains, squared_weights * own, rows.size)
    return np.asarray(np.maximum(variances, 0) / units.weight_sums[:, np.newaxis] ** 2)


def variance_freedom(predictor: Predictor, units: WeightedUnits) -> Floats:
    """Return the degrees of freedom of the model's variance in each domain.

    They are few if the sample says little about a spatial covariance, as a few clusters do.
    """
    linear = _on_model_scale(predictor)
    if not isinstance(linear, AdjustsTotals) or not units.unobserved_mass.any():
        return np.full(units.size, np.inf)
    return linear.adjusted_totals(*units.nonsample).freedom


def _on_model_scale(predictor: Predictor) -> Predictor:
    """Return the predictor of the transformed response, or the same one without a transform."""
    return predictor.inner if isinstance(predictor, TransformedDraws) else predictor
