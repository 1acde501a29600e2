"""A covariance fitted to an empirical semivariogram or covariogram by least squares."""

from dataclasses import replace
from itertools import product
from typing import Literal

import numpy as np
from scipy import optimize

from fpcore._types import Floats
from fpcore.covariance import Covariance, Exponential, check_covariance, parameters, with_parameters
from fpcore.errors import InputError, check_choice
from fpcore.kernels import covariance_matrix
from fpcore.solvers.kriging.parameterization import SMOOTHNESS_LIMITS
from fpcore.tables.table import Table

_VARIANCES = "partial_sill", "nugget"


def fit_variogram(
    empirical: object,
    covariance: Covariance | None = None,
    *,
    weighting: Literal["pairs", "equal"] = "pairs",
) -> Covariance:
    """Fills in the free parameters of `covariance`, by default an exponential one.

    `empirical` is a table from `semivariogram` or `covariogram`. Each bin counts by its pairs, or
    equally. The range is at most 100 times the longest distance.
    """
    check_covariance(template := Exponential() if covariance is None else covariance)
    check_choice("weighting", weighting, ("pairs", "equal"))
    if template.anisotropy is not None:
        raise InputError("A variogram by distance alone cannot show anisotropy. Leave it out.")
    bins = _Bins(Table.of(empirical, "the variogram"), template, weighting == "pairs")
    given, longest = parameters(template), bins.distances.max() or 1.0
    if len(bins.distances) < list(given.values()).count(None):
        raise InputError("There are fewer bins than free parameters. Use more bins, or fix some.")

    limits = {"range": (longest / 1000, longest * 100), "smoothness": SMOOTHNESS_LIMITS}
    free = {
        name: np.log(ends).tolist() for name, ends in limits.items() if given.get(name, 0) is None
    }

    def fitted(logs: Floats) -> tuple[Covariance, Floats]:
        shape = dict(zip(free, np.exp(logs).tolist(), strict=True))
        return bins.with_best_variances(with_parameters(template, **shape))

    def misfits(logs: Floats) -> Floats:
        return fitted(logs)[1]

    grids = (np.linspace(a, b, 60 if name == "range" else 6) for name, (a, b) in free.items())
    best = min(map(np.array, product(*grids)), key=lambda x: np.sum(misfits(x) ** 2))
    if free:
        lower, upper = np.transpose(list(free.values()))
        best = optimize.least_squares(
            misfits, best, bounds=(lower, upper), ftol=1e-14, xtol=1e-12, gtol=1e-14
        ).x
    return fitted(best)[0]


class _Bins:
    def __init__(self, table: Table, template: Covariance, by_pairs: bool) -> None:
        self._is_covariance = "covariance" in table.names
        self._values = table.numbers("covariance" if self._is_covariance else "semivariance")
        self.distances, self._same_unit = table.numbers("distance"), table.numbers("upper") == 0
        pairs = table.numbers("pairs") if by_pairs else np.ones(len(table))
        table.refuse((pairs <= 0) | (self.distances < 0), "A bin is empty", "Leave it out.")
        if not len(table):
            raise InputError("The variogram has no bins. Give it a longer cutoff.")
        if self._is_covariance and template.nugget is None and not self._same_unit.any():
            raise InputError("Without its first row a covariogram hides the nugget. Keep that row.")
        self._roots = np.sqrt(pairs / pairs.sum()) / (np.abs(self._values).max() or 1.0)

    def with_best_variances(self, covariance: Covariance) -> tuple[Covariance, Floats]:
        """And the weighted misfits. Given the rest, the two variances enter linearly."""
        near = covariance_matrix(replace(covariance, partial_sill=1.0), self.distances, [0.0])[:, 0]
        shapes = (near, self._same_unit) if self._is_covariance else (1 - near, np.ones(len(near)))
        columns = np.column_stack(shapes) * self._roots[:, np.newaxis]
        given = [getattr(covariance, name) for name in _VARIANCES]
        values, free = np.array([v or 0.0 for v in given]), np.array([v is None for v in given])
        target, unit = self._values * self._roots, self._roots.max()
        if free.any():
            left = target - columns @ values
            values[free] = optimize.nnls(columns[:, free] / unit, left)[0] / unit
        found = dict(zip(_VARIANCES, values.tolist(), strict=True))
        return with_parameters(covariance, **found), target - columns @ values
