"""A covariance fitted to an empirical semivariogram or covariogram by least squares."""

from dataclasses import replace
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
from scipy import optimize

from fpcore._types import Floats
from fpcore.covariance import Covariance, Exponential, check_covariance, parameters, with_parameters
from fpcore.errors import InputError, check_choice
from fpcore.kernels import covariance_matrix
from fpcore.solvers.kriging.parameterization import SMOOTHNESS_LIMITS
from fpcore.tables.table import Table

_VARIANCES = ("partial_sill", "nugget")
# The sum of squares can have several minima, so the search starts at the best point of a grid.
_GRID_SIZES = {"range": 60, "smoothness": 6}


def fit_variogram(
    empirical: object,
    covariance: Covariance | None = None,
    *,
    weighting: Literal["pairs", "equal"] = "pairs",
) -> Covariance:
    """Fit a covariance to an empirical semivariogram or covariogram by weighted least squares.

    Parameters
    ----------
    empirical : DataFrame
        A table from `semivariogram` or `covariogram`.
    covariance : Covariance, default Exponential()
        An isotropic family. Parameters that it gives are fixed, and the others are estimated.
    weighting : {"pairs", "equal"}, default "pairs"
        Whether each bin is weighted by its number of pairs, or all bins count equally.

    Returns
    -------
    Covariance
        The family with every parameter filled in. An estimated range is at most 100 times the
        longest distance in the table.

    Examples
    --------
    >>> import numpy as np
    >>> import fpcore as fp
    >>> lags = np.arange(1.0, 11)
    >>> bins = {"upper": lags, "distance": lags, "semivariance": 1 + 4 * (1 - np.exp(-lags / 3))}
    >>> fitted = fp.fit_variogram(bins, weighting="equal")
    >>> round(fitted.partial_sill, 2), round(fitted.range, 2), round(fitted.nugget, 2)
    (4.0, 3.0, 1.0)
    """
    template = Exponential() if covariance is None else covariance
    check_covariance(template)
    check_choice("weighting", weighting, ("pairs", "equal"))
    if template.anisotropy is not None:
        raise InputError("A variogram by distance alone cannot show anisotropy. Leave it out.")
    bins = _Bins(Table.of(empirical, "the variogram"), template, by_pairs=weighting == "pairs")
    free = [name for name, value in parameters(template).items() if value is None]
    if len(bins.distances) < len(free):
        raise InputError("There are fewer bins than free parameters. Use more bins, or fix some.")

    longest = bins.distances.max() or 1.0
    limits = {"range": (longest / 1000, longest * 100), "smoothness": SMOOTHNESS_LIMITS}
    log_limits = {name: np.log(ends).tolist() for name, ends in limits.items() if name in free}
    return _search(bins, template, log_limits)


class _Candidate(NamedTuple):
    """A covariance, and the weighted residual that it leaves in each bin."""

    covariance: Covariance
    residuals: Floats


class _Bins:
    """The bins of an empirical semivariogram or covariogram, with their weights."""

    def __init__(self, table: Table, template: Covariance, by_pairs: bool) -> None:
        self._is_covariance = "covariance" in table.names
        self._values = table.numbers("covariance" if self._is_covariance else "semivariance")
        self.distances = table.numbers("distance")
        self._is_same_unit = table.numbers("upper") == 0
        pairs = table.numbers("pairs") if by_pairs else np.ones(len(table))
        table.refuse((pairs <= 0) | (self.distances < 0), "A bin is empty", "Leave it out.")
        if not len(table):
            raise InputError("The variogram has no bins. Give it a longer cutoff.")
        if self._is_covariance and template.nugget is None and not self._is_same_unit.any():
            raise InputError("Without its first row a covariogram hides the nugget. Keep that row.")
        # Dividing by the largest value frees the search's tolerances from the response's units.
        largest = np.abs(self._values).max() or 1.0
        self._root_weights = np.sqrt(pairs / pairs.sum()) / largest

    def with_best_variances(self, covariance: Covariance) -> _Candidate:
        """Estimate the free ones of the partial sill and the nugget, given the other parameters.

        The two variances enter linearly, so non-negative least squares finds them directly.
        """
        unit_sill = replace(covariance, partial_sill=1.0)
        correlations = covariance_matrix(unit_sill, self.distances, [0.0])[:, 0]
        if self._is_covariance:
            design = np.column_stack([correlations, self._is_same_unit])
        else:
            design = np.column_stack([1 - correlations, np.ones(len(correlations))])
        design = design * self._root_weights[:, np.newaxis]
        target = self._values * self._root_weights

        given = [getattr(covariance, name) for name in _VARIANCES]
        is_free = np.array([value is None for value in given])
        variances = np.array([value or 0.0 for value in given])
        if is_free.any():
            scale = self._root_weights.max()
            solution, _ = optimize.nnls(design[:, is_free] / scale, target - design @ variances)
            variances[is_free] = solution / scale
        estimates = dict(zip(_VARIANCES, variances.tolist(), strict=True))
        return _Candidate(with_parameters(covariance, **estimates), target - design @ variances)


def _search(bins: _Bins, template: Covariance, log_limits: dict[str, list[float]]) -> Covariance:
    """Return the best covariance, given limits on the log of any free range and smoothness."""

    def candidate(logs: Floats) -> _Candidate:
        values = dict(zip(log_limits, np.exp(logs).tolist(), strict=True))
        return bins.with_best_variances(with_parameters(template, **values))

    def residuals(logs: Floats) -> Floats:
        return candidate(logs).residuals

    axes = [np.linspace(low, high, _GRID_SIZES[name]) for name, (low, high) in log_limits.items()]
    grid = [np.array(point) for point in product(*axes)]
    best = min(grid, key=lambda logs: np.sum(residuals(logs) ** 2))
    if log_limits:
        lower, upper = np.transpose(list(log_limits.values()))
        best = optimize.least_squares(
            residuals, best, bounds=(lower, upper), ftol=1e-14, xtol=1e-12, gtol=1e-14
        ).x
    return candidate(best).covariance
