"""Universal kriging of many sites at once, in its dual form x'β + k'α.

A site has covariates x and covariances k with the observations. Since α and β do not depend on the
site, one solve and one covariance sum give every prediction, though no variances.
"""

from contextlib import suppress

import numpy as np

from fpcore._types import Floats
from fpcore.solvers.kriging.equations import Dual, IllConditionedError, KrigingEquations, product

_EXACT_PAIRS = 1e8  # Sums over up to this many pairs of an observation and a site are direct.
_TOLERANCE = 1e-7  # This is looser than for totals, in which the errors at single sites add up.
# A misfit below this share of an observation's standard deviation given its neighbours is ignored.
_NEGLIGIBLE_MISFIT = 0.02


def dual_form(equations: KrigingEquations, values: Floats) -> Dual:
    """Return the dual form of the kriging of each column of values (n, k).

    If the equations cannot be solved accurately, α is zero and the misfits are the residuals.
    """
    with suppress(IllConditionedError):
        return equations.dual_form(values, _TOLERANCE)
    return _trend_alone(equations, values)


def _trend_alone(equations: KrigingEquations, values: Floats) -> Dual:
    """Return the dual form with α = 0, whose misfits are the GLS residuals."""
    beta = equations.coefficients(values)
    residuals = values - product(equations.design, beta)
    return Dual(alpha=np.zeros_like(values), beta=beta, misfits=residuals)


class Interpolator:
    """Kriges any values of the observations to a fixed set of sites.

    The `sites` are placed, and their `design` is on the trend's orthonormal basis. The values have
    `scale` times the kernel's covariance.

    An iterative solve leaves misfits at the observations, and k'α is off by about as much between
    them. In a smooth field that can be many standard errors. Kriging the misfits from the nearest
    observations removes this error, so the result is as good as local kriging or better.
    """

    def __init__(
        self, equations: KrigingEquations, sites: Floats, design: Floats, scale: float
    ) -> None:
        self._equations = equations
        self._sites = sites
        self._design = design
        self._scale = scale
        self._covariance_sums = equations.sums_to(sites, _EXACT_PAIRS)

    def __call__(self, values: Floats, dual: Dual | None = None) -> Floats:
        """Return the kriging (sites, k) of values (n, k), whose dual form may be known."""
        equations = self._equations
        if self._covariance_sums is None:
            return self._trend_and_kriged_residuals(values)

        dual = dual or dual_form(equations, values)
        kriged = product(self._design, dual.beta)
        kriged += np.array([self._covariance_sums(alpha) for alpha in dual.alpha.T]).T
        if not equations.factor.exact:
            neighborhood = equations.neighborhood
            allowed = _NEGLIGIBLE_MISFIT**2 * self._scale * neighborhood.variance
            inexact = np.mean(dual.misfits**2, axis=0) > allowed
            if inexact.any():
                misfits = dual.misfits[:, inexact]
                kriged[:, inexact] += neighborhood.krige_columns(self._sites, misfits)
        return kriged

    def _trend_and_kriged_residuals(self, values: Floats) -> Floats:
        """Krige without the sums k'α, for a field so smooth that no grid gives them accurately."""
        equations = self._equations
        dual = _trend_alone(equations, values)
        kriging = equations.factor if equations.factor.exact else equations.neighborhood
        residuals = kriging.krige_columns(self._sites, dual.misfits)
        return np.asarray(product(self._design, dual.beta) + residuals)
