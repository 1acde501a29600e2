"""Universal kriging of many sites at once, in its dual form x'β + k'α."""

from contextlib import suppress

import numpy as np

from fpcore._types import Floats
from fpcore.solvers.kriging.equations import Dual, Equations, UnresolvedError, product

_EXACT_PAIRS = 1e8
_TOLERANCE = 1e-7  # looser than for totals, in which errors at single sites add up
_NEGLIGIBLE_MISFIT = 0.02  # of the standard deviation of an observation given its neighbours


def dual_form(equations: Equations, values: Floats) -> Dual:
    """Return the dual form of each column of values (n, k).

    If the equations cannot be solved accurately, α is zero and the misfits are the residuals.
    """
    with suppress(UnresolvedError):
        return equations.interpolate(values, _TOLERANCE)
    return _trend_alone(equations, values)


def _trend_alone(equations: Equations, values: Floats) -> Dual:
    beta = equations.coefficients(values)
    return Dual(np.zeros_like(values), beta, values - product(equations.design, beta))


class Interpolator:
    """Predicts placed sites, whose design is given on the trend's orthonormal basis.

    An iterative solve leaves misfits at the observations, and k'α is off by about as much between
    them. In a smooth field that can be many standard errors. Kriging the misfits from the nearest
    observations removes this error, so the result is as good as local kriging or better.
    """

    def __init__(self, equations: Equations, sites: Floats, design: Floats, scale: float) -> None:
        """The values to be kriged have `scale` times the kernel's covariance."""
        self._equations = equations
        self._sites = sites
        self._design = design
        self._scale = scale
        self._sums = equations.sums_to(sites, _EXACT_PAIRS)

    def __call__(self, values: Floats, dual: Dual | None = None) -> Floats:
        """Return the kriging (sites, k) of values (n, k), whose dual form may be known."""
        equations = self._equations
        if self._sums is None:
            dual = _trend_alone(equations, values)
            exact_or_nearby = equations.factor if equations.factor.exact else equations.nearby
            residuals = exact_or_nearby.smooth(self._sites, dual.misfits)
            return np.asarray(product(self._design, dual.beta) + residuals)

        dual = dual or dual_form(equations, values)
        kriged = product(self._design, dual.beta)
        kriged += np.array([self._sums(alpha) for alpha in dual.alpha.T]).T
        if not equations.factor.exact:
            allowed = _NEGLIGIBLE_MISFIT**2 * self._scale * equations.nearby.variance
            rough = np.mean(dual.misfits**2, axis=0) > allowed
            if rough.any():
                kriged[:, rough] += equations.nearby.smooth(self._sites, dual.misfits[:, rough])
        return kriged
