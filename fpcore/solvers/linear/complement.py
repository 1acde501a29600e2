"""How the unobserved units of each area differ from all its units, under informative sampling.

A survey-weighted fit describes the population. Predicting the unobserved units by it, and adding
the sample's own sum, would keep n / N of the sample's bias. An observed unit of weight w stands for
w − 1 unobserved ones, so their residuals are estimated with the weights w − 1.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fpcore._types import Floats, Integers
from fpcore.solvers.latent.effects import Sparse


@dataclass(frozen=True, eq=False)
class Complement:
    """The weights that take a fit of the population to its unobserved units.

    Attributes
    ----------
    contrasts : sparse array of shape (areas, observations)
        Each row takes an area's mean under the weights w − 1, less its mean under the weights w.
        It sums to zero, and it vanishes if the area's weights are equal.
    means : sparse array of shape (areas, observations)
        Each row takes an area's mean under the weights w.
    shares : array of shape (areas,)
        Each area's share of the unobserved units, as the weights estimate it. The shares are all
        zero if the predictions are not benchmarked.
    """

    contrasts: Sparse
    means: Sparse
    shares: Floats

    @classmethod
    def of(
        cls, areas: Integers, weights: Floats, unobserved: Floats, benchmarked: bool
    ) -> "Complement":
        """Return the complement of a sample, given each sampled area's count of unobserved units.

        The weights are first scaled to the areas' sizes, so their own scale does not matter.
        """
        observed = np.bincount(areas)
        sizes = observed + unobserved
        totals = np.bincount(areas, weights)
        complement_weights = weights * (sizes / totals)[areas] - 1
        # Calibrated weights must stay as they are for the estimates to add up. Other weights are
        # kept from going negative, so that a few unobserved units cannot get a wild prediction.
        is_calibrated = np.isclose(totals, sizes, rtol=1e-6)
        complement_weights = np.where(
            is_calibrated[areas], complement_weights, np.maximum(complement_weights, 0)
        )

        has_unobserved = unobserved > 1e-9 * observed
        complement_totals = np.where(has_unobserved, np.bincount(areas, complement_weights), 1.0)
        normalised = weights / totals[areas]
        differences = has_unobserved[areas] * (
            complement_weights / complement_totals[areas] - normalised
        )
        positions = areas, np.arange(len(areas))
        shape = len(observed), len(areas)
        contrasts = sparse.csr_array((differences, positions), shape)
        means = sparse.csr_array((normalised, positions), shape)

        if not benchmarked or not has_unobserved.any():
            return cls(contrasts, means, np.zeros(len(observed)))
        expansion = sizes[has_unobserved].sum() / totals[has_unobserved].sum()
        implied = np.maximum(expansion * totals - observed, 0)
        return cls(contrasts, means, implied / implied.sum())
