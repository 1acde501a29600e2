"""Totals and ratios of arrays by domain, with their variances."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats, Integers
from fpcore.design.base import Members, Variance, Variances, cross
from fpcore.design.calibration import Calibration
from fpcore.design.replicates import Replicates
from fpcore.design.structure import Structure

_ENTRIES_PER_BATCH = 2**22


@dataclass(frozen=True, eq=False)
class DomainTotals:
    """A design as arrays.

    `random_units` gives each row's largest sampling unit that was drawn at random, as the variance
    method sees it, or `CERTAIN` or `LONELY` if there is none.
    """

    structure: Structure
    variance: Variance | Replicates
    random_units: Integers
    calibrations: tuple[Calibration, ...] = ()

    def calibrated(self, calibration: Calibration) -> "DomainTotals":
        return replace(self, calibrations=(*self.calibrations, calibration))

    @cached_property
    def _history(self) -> list[Floats]:
        return self._adjusted(self.structure.weights)

    @property
    def weights(self) -> Floats:
        return self._history[-1]

    def estimate(self, y: Floats, x: Floats | None, members: Members) -> tuple[Floats, Variances]:
        """Estimate Σ w y for each domain and column of y, or with x its ratio to Σ w x.

        y has the shape (members, columns), and x (members, 1). A ratio to zero is NaN.
        """

        def statistic(weights: Floats) -> Floats:
            w = weights[members.rows, None]
            totals = members.sums(w * y)
            return totals if x is None else _divide(totals, members.sums(w * x), np.nan)

        estimates = statistic(self.weights)
        if isinstance(self.variance, Replicates):
            replicates = progress(self.variance.weights, "Replicates", len(self.variance.scales))
            replicated = (statistic(self._adjusted(weights)[-1]) for weights in replicates)
            variances = self.variance.variances(estimates, replicated)
            return estimates, Variances(variances, self.variance.method)

        w = self.weights[members.rows, None]
        z: Floats = w * y
        if x is not None:
            residuals = y - estimates[members.domains] * x
            z = _divide(w * residuals, members.sums(w * x)[members.domains], 0.0)
        if self.calibrations:
            return estimates, self._of_residuals(self.variance, z, members)
        is_mean = x is not None and bool(np.all(x == 1))
        return estimates, self.variance.of_totals(z, members, is_mean)

    def freedom(self, members: Members) -> Integers:
        """Return each domain's degrees of freedom: its first-stage units less its strata.

        Replicates may allow fewer. There is always at least one.
        """
        stage = self.structure.stages[0]
        _, units, domains = cross(stage.units[members.rows], members.domains, members.size)
        _, _, domains_of_strata = cross(stage.groups[units], domains, members.size)
        freedom = np.bincount(domains, minlength=members.size)
        freedom -= np.bincount(domains_of_strata, minlength=members.size)
        if isinstance(self.variance, Replicates):
            freedom = np.minimum(freedom, self.variance.freedom(members))
        return np.maximum(freedom, 1)

    def _adjusted(self, weights: Floats) -> list[Floats]:
        history = [weights]
        for calibration in self.calibrations:
            history.append(calibration.adjust(history[-1]))
        return history

    def _of_residuals(self, variance: Variance, z: Floats, members: Members) -> Variances:
        """A domain's residuals reach outside it, so each domain costs a pass over the sample."""
        n, width = len(self.weights), z.shape[1]
        step, parts = max(_ENTRIES_PER_BATCH // (n * width), 1), []
        for first in progress(range(0, members.size, step), "Domains"):
            inside = (members.domains >= first) & (members.domains < first + step)
            spread = np.zeros((n, min(step, members.size - first), width))
            spread[members.rows[inside], members.domains[inside] - first] = z[inside]
            residuals = spread.reshape(n, -1)
            for k in reversed(range(len(self.calibrations))):
                residuals = self.calibrations[k].residuals(residuals, *self._history[k : k + 2])
            parts.append(variance.of_totals(residuals, Members.everyone(n), is_mean=False))
        values = np.concatenate([part.values[0] for part in parts]).reshape(-1, width)
        return Variances(values, max((part.method for part in parts), key=len))


def _divide(numerators: Floats, denominators: Floats, otherwise: float) -> Floats:
    """Return the quotients, and `otherwise` where the denominator is zero."""
    quotients = np.full(numerators.shape, otherwise)
    np.divide(numerators, denominators, out=quotients, where=denominators != 0)
    return quotients
