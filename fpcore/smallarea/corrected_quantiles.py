"""Quantiles of a nested error model whose distribution function the survey weights correct."""

import numpy as np

from fpcore._types import Floats
from fpcore.estimate import Results
from fpcore.kernels.groups import group_order
from fpcore.population.cdf import GroupedMixture, PopulationDistribution
from fpcore.population.inversion import invert
from fpcore.population.quantities import Quantiles
from fpcore.population.weighted_units import WeightedUnits
from fpcore.smallarea.empirical_best import BestPredictor


def corrected_quantiles(
    results: Results,
    quantiles: Quantiles,
    predictor: BestPredictor,
    response: Floats,
    units: WeightedUnits,
) -> Results:
    """Move quantiles, and their limits, to where the corrected `cdf` reaches their shares.

    The `results` are flat arrays. They and the sample's `response` are on the model's scale.
    """
    groups = predictor.groups(*units.nonsample)
    if not len(groups.cells):
        return results
    order, offsets = group_order(units.sample.domains, units.size)
    observed = GroupedMixture.of_values(response[order], units.sample.weights[order], offsets)
    distributions = predictor.population_distributions().take(groups.cells)
    predicted = GroupedMixture(distributions, groups.masses, groups.offsets, quantiles.thresholds)
    uncorrected = PopulationDistribution(observed, predicted, units.weight_sums)
    correction = predictor.cdf_correction(groups)

    def cdf(at: Floats) -> Floats:
        return uncorrected.cdf(at) + correction(at[0]) / uncorrected.sizes

    shares = np.broadcast_to(quantiles.shares, (1, units.size, len(quantiles.shares)))
    estimate = invert(cdf, shares, uncorrected.reach(), 0.0).ravel()
    return results.shifted(estimate - results.estimate)._replace(estimate=estimate)
