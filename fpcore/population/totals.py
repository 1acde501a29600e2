"""Model-based totals: the observed units' sum plus the predicted sum of the others."""

import numpy as np

from fpcore._types import Floats
from fpcore.errors import InputError
from fpcore.estimate import Results
from fpcore.intervals import Skew, adjusted_interval, normal_interval, skew_of_prediction
from fpcore.population.answer import Answer
from fpcore.population.weighted_units import WeightedUnits
from fpcore.predictive.predictor import AdjustsTotals, GivesIntervals, Predictor


def standard_totals(
    predictor: Predictor, response: Floats, units: WeightedUnits, level: float
) -> Results:
    """Return each domain's total, with the model's own interval or else a normal one."""
    observed = units.sample.totals(response)
    if isinstance(predictor, GivesIntervals):
        return predictor.total_results(*units.nonsample, level).shifted(observed)
    predicted, variances = predictor.totals(*units.nonsample)
    return normal_interval(observed + predicted, variances, level)


def adjusted_totals(
    predictor: Predictor, response: Floats, units: WeightedUnits, level: float, label: str
) -> Answer:
    """Return each domain's total, with an interval that allows for estimation and for skew."""
    if not isinstance(predictor, AdjustsTotals):
        raise InputError("Adjusted intervals are for a Design, or for Kriging without strata.")
    predicted = predictor.adjusted_totals(*units.nonsample)
    results = adjusted_interval(
        units.sample.totals(response) + predicted.totals,
        predicted.variances,
        predicted.freedom,
        _skew_of_totals(predictor.standardized_residuals(), units),
        level,
    )
    return Answer(results, label, predicted.freedom)


def _skew_of_totals(residuals: Floats, units: WeightedUnits) -> Skew:
    """Return the skew of each domain's prediction error, from that of the units' residuals.

    Units of weight 0 do not count. Negative weights turn the skew round, so it is multiplied by
    Σ w³ / Σ |w|³, which is 1 if all weights are positive and 0 for a balanced contrast.
    """
    n = len(units.sample.weights)
    weights = np.append(units.sample.weights, units.nonsample.weights)
    domains = np.append(units.sample.domains, units.nonsample.domains)
    counts = np.append(np.ones(n), units.counts) * (weights != 0)
    sample_sizes = np.bincount(domains[:n], counts[:n], units.size).astype(float)
    population_sizes = np.bincount(domains, counts, units.size).astype(float)
    skew = skew_of_prediction(
        residuals, sample_sizes, sample_sizes / np.maximum(population_sizes, 1)
    )

    cubes = counts * (weights / (np.abs(weights).max() or 1)) ** 3
    absolute_cubes = np.bincount(domains, np.abs(cubes), units.size)
    direction = np.bincount(domains, cubes, units.size) / (absolute_cubes + 1e-300)
    return Skew(direction * skew.third, direction * skew.coupling)
