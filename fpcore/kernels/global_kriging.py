"""Simple kriging of many targets from all observations, tile by tile.

Within a small tile, polynomials stand for the covariances with far observations, so that a
target's variance is a quadratic form in some fifty numbers and not in n. The method is described in
csrc/vector/global_kriging.hpp. This module sets its tolerances and checks its results.
"""

from collections.abc import Callable

import numpy as np

from fpcore._types import Floats
from fpcore.kernels import _native
from fpcore.kernels.kernel import Kernel
from fpcore.runtime.machine import thread_count

# A function from placed targets to the kriging of the columns (targets, q), and its variances.
Krige = Callable[[Floats], tuple[Floats, Floats]]

# A prediction may err by this share of its standard deviation.
_TOLERANCE = 5e-5
# One observation's polynomial may use up this share of that.
_SHARE_OF_ONE = 0.05
# A variance may err by this share of itself.
_VARIANCE_TOLERANCE = 2e-4
# The tolerances are set for targets with this share of an observation's variance given the others,
# or with the nugget if that is more. The few targets with less may have to be kriged directly.
_LOW_VARIANCE = 0.01
_PROBES = 16  # Each call kriges about this many targets directly as well.
_LEAST_TARGETS = 4096


class GlobalKriging:
    """Kriges the columns Z = [X y] of n placed observations, whose covariance matrix is Σ.

    It takes the whole symmetric `precision` Σ⁻¹ of shape (n, n), and the `weights` Σ⁻¹Z of shape
    (n, p + 1). The observations may have any noise. A target's variance includes the kernel's
    nugget.
    """

    def __init__(
        self, kernel: Kernel, observed: Floats, precision: Floats, columns: Floats, weights: Floats
    ) -> None:
        self._kernel = kernel
        self._observed = observed
        self._precision = np.ascontiguousarray(precision)
        self._weights = np.ascontiguousarray(weights)
        self._standardizer = _standardizer(columns, weights)

        # Errors δ in the covariances move the standardised columns by δ' times their weights, and
        # the variance by about its root times that of δ'Σ⁻¹δ.
        diagonal = np.diagonal(precision)
        standardized = np.einsum("np,pq->nq", weights, self._standardizer)
        squares = diagonal + np.einsum("nq,nq->n", standardized, standardized)
        self._sensitivities = kernel.partial_sill * np.sqrt(squares)

        typical_variance = 1 / float(np.median(diagonal))
        low_variance = max(kernel.nugget, _LOW_VARIANCE * typical_variance)
        self._negligible = _SHARE_OF_ONE * _TOLERANCE * np.sqrt(low_variance)
        # Unlike a triangular solve, k'Σ⁻¹k cancels terms as large as those of Σ⁻¹ itself.
        rounding = np.finfo(float).eps * kernel.partial_sill**2 * diagonal.sum()
        self._least_variance = rounding / _VARIANCE_TOLERANCE
        self._is_well_conditioned = self._least_variance < typical_variance

    @staticmethod
    def pays(observations: int, targets: int) -> bool:
        """Return whether tiles are likely to be quicker than a triangular solve for each target."""
        return targets >= max(_LEAST_TARGETS, 2 * observations)

    def __call__(self, targets: Floats, directly: Krige) -> tuple[Floats, Floats]:
        """Return k'Σ⁻¹Z (targets, p + 1) and C(0) − k'Σ⁻¹k (targets,) at placed targets.

        `directly` kriges the targets at which the tiles may not be accurate enough. It also checks
        a few of the others, and takes over if they disagree.
        """
        if not self._is_well_conditioned:
            return directly(targets)
        kriged, variances = _native.krige_globally(
            self._kernel.native,
            self._kernel.partial_sill,
            self._kernel.nugget,
            self._observed,
            self._precision,
            self._weights,
            self._sensitivities,
            self._negligible,
            _TOLERANCE,
            targets,
            thread_count(),
        )
        undone = np.flatnonzero(~(variances > self._least_variance))
        if len(undone):
            kriged[undone], variances[undone] = directly(targets[undone])

        probes = np.setdiff1d(np.arange(0, len(targets), 1 + len(targets) // _PROBES), undone)
        exact, exact_variances = directly(targets[probes])
        errors = np.einsum("np,pq->nq", kriged[probes] - exact, self._standardizer)
        values_agree = np.einsum("nq,nq->n", errors, errors) <= 4 * _TOLERANCE**2 * exact_variances
        variance_errors = np.abs(variances[probes] - exact_variances)
        variances_agree = variance_errors <= 4 * _VARIANCE_TOLERANCE * exact_variances
        if np.all(values_agree & variances_agree):
            return kriged, variances
        return directly(targets)


def _standardizer(columns: Floats, weights: Floats) -> Floats:
    """Return the matrix (p + 1, p + 1) that puts kriged columns Z = [X y] on the scale of errors.

    It whitens X, and replaces y by its generalised least squares residual. That residual is scaled
    up if it varies less than Σ says, because its standard errors may then be scaled down.
    """
    n, p = columns[:, :-1].shape
    gram = np.einsum("np,nq->pq", columns, weights)
    values, vectors = np.linalg.eigh(gram[:p, :p])
    whitener = vectors / np.sqrt(np.where(values > 0, values, np.inf))
    explained = whitener.T @ gram[:p, p]
    scale = (gram[p, p] - explained @ explained) / max(n - p, 1)

    standardizer = np.zeros((p + 1, p + 1))
    standardizer[:p, :p] = whitener
    standardizer[:, p] = np.append(-whitener @ explained, 1.0)
    if 0 < scale < 1:
        standardizer[:, p] /= np.sqrt(scale)
    return standardizer
