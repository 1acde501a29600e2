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
class Engine:
    structure: Structure
    variance: Variance | Replicates
    calibrations: tuple[Calibration, ...] = ()

    def calibrated(self, calibration: Calibration) -> "Engine":
        return replace(self, calibrations=(*self.calibrations, calibration))

    @cached_property
    def _history(self) -> list[Floats]:
        return self._adjusted(self.structure.weights)

    @property
    def weights(self) -> Floats:
        return self._history[-1]

    def estimate(self, y: Floats, x: Floats | None, members: Members) -> tuple[Floats, Variances]:
        """Σ w y for each domain and column of y, or with x (rows, 1) its ratio to Σ w x."""

        def statistic(weights: Floats) -> Floats:
            w = weights[members.rows, None]
            with np.errstate(divide="ignore", invalid="ignore"):
                return members.sums(w * y) / (1 if x is None else members.sums(w * x))

        estimates = statistic(self.weights)
        if isinstance(self.variance, Replicates):
            each = [
                statistic(self._adjusted(w)[-1])
                for w in progress(self.variance.weights, "Replicates")
            ]
            return estimates, Variances(
                self.variance.variances(estimates, np.array(each)), self.variance.method
            )
        w = self.weights[members.rows, None]
        z = w * y
        if x is not None:
            z = w * (y - estimates[members.domains] * x) / members.sums(w * x)[members.domains]
        if self.calibrations:
            return estimates, self._of_residuals(self.variance, z, members)
        return estimates, self.variance.of_totals(z, members, is_ratio=x is not None)

    def freedom(self, members: Members) -> tuple[Integers, Integers]:
        """Each domain's degrees of freedom, and its first-stage units. The first is the second
        less its strata, and at least 1."""
        stage = self.structure.stages[0]
        _, units, domains = cross(stage.units[members.rows], members.domains, members.size)
        count = np.bincount(domains, minlength=members.size)
        strata = np.bincount(
            cross(stage.groups[units], domains, members.size)[2], minlength=members.size
        )
        freedom = count - strata
        if isinstance(self.variance, Replicates):
            freedom = np.minimum(freedom, len(self.variance.scales) - 1)
        return np.maximum(freedom, 1), count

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
            parts.append(variance.of_totals(residuals, Members.everyone(n), is_ratio=False))
        values = np.concatenate([part.values[0] for part in parts]).reshape(-1, width)
        return Variances(values, max((part.method for part in parts), key=len))
