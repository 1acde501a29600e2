"""The observed units' residuals h(y) − E h(y), through which survey weights correct an indicator.

Applying the complement's contrasts to these residuals removes the sample's bias from any indicator,
whatever shape the sampling has left the distribution of the unobserved units in.
"""

from dataclasses import dataclass

import numpy as np

from fpcore._types import Floats
from fpcore.predictive.expectations import Indicator
from fpcore.solvers.linear.complement import Complement
from fpcore.solvers.linear.nested_error import shrunk_to_one


@dataclass(frozen=True, eq=False)
class IndicatorResiduals:
    """The residuals h(y) − E h(y) of observed units, for any number of bootstrap samples.

    `table` holds E h(y), of shape (functions, nodes), for units whose means are the `nodes`.
    """

    indicator: Indicator
    nodes: Floats
    table: Floats
    complement: Complement

    def contrasts_and_sandwiches(self, observed: Floats, fitted: Floats) -> tuple[Floats, Floats]:
        """Return the contrasts of the residuals, and the sandwich sums of the linearised totals.

        The arguments have shape (observations, samples). The contrasts have shape (samples, areas,
        functions), and the sums (samples, functions).
        """
        complement = self.complement
        on_errors = (complement.shares @ complement.means)[:, np.newaxis]
        on_residuals = (complement.shares @ complement.contrasts)[:, np.newaxis]
        slopes = np.gradient(self.table, self.nodes, axis=1)
        contrasts = []
        sandwiches = []
        for y, mean in zip(observed.T, fitted.T, strict=True):
            residuals = self.indicator.values(y) - self._interpolated(self.table, mean)
            contrasts.append(complement.contrasts @ residuals)
            # A unit moves a total through its area's weighted mean, and through the contrasts.
            errors = self._interpolated(slopes, mean) * (y - mean)[:, np.newaxis]
            influences = on_errors * errors + on_residuals * residuals
            sandwiches.append(np.square(influences).sum(axis=0))
        return np.array(contrasts), np.array(sandwiches)

    def _interpolated(self, table: Floats, means: Floats) -> Floats:
        """Return a table's values at those means, of shape (units, functions)."""
        return np.column_stack([np.interp(means, self.nodes, row) for row in table])


def noise_factors(sandwich: Floats, replicates: Floats) -> Floats:
    """Return the factor by which informative weights change each indicator's sampling variance.

    A bootstrap replicate's errors are independent of the weights, and the sample's need not be.
    So the sample's sandwich sum is compared with those of the `replicates`.
    """
    typical = replicates.mean(axis=0)
    is_known = typical > 0
    typical = np.where(is_known, typical, 1.0)
    ratios = np.where(is_known, sandwich / typical, 1.0)
    return shrunk_to_one(ratios, np.var(replicates / typical, axis=0))
