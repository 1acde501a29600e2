"""The REML and ML criteria, each of which is −2 times a log-likelihood.

With r the generalised least squares residuals, the REML criterion is

    log |Σ| + r'Σ⁻¹r + log |X'Σ⁻¹X| + (n − p) log 2π

(Dumelle et al. 2022, equation 4). That of ML lacks the third term, and has n in place of n − p.
"""

from dataclasses import dataclass
from math import inf, log, pi
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats
from fpcore.covariance import Covariance
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.vecchia import SingularError, Terms
from fpcore.solvers.base import Likelihood
from fpcore.solvers.information import residual_contrast

_LEAST_SCALE = 1e-100  # This keeps the logarithm finite when the residuals vanish.


class Evaluation(NamedTuple):
    """The criterion at the covariance that is `scale` times the kernel's."""

    kernel: Kernel
    terms: Terms
    value: float
    scale: float  # 1, unless the criterion is profiled


@dataclass(frozen=True)
class Criterion:
    """The REML criterion if `restricted`, or else the ML one, as a function of the covariance.

    If it is `profiled`, both variances are multiplied by the common factor that minimises it.
    """

    likelihood: Likelihood
    restricted: bool
    profiled: bool

    def __call__(self, covariance: Covariance, varying: frozenset[str] = frozenset()) -> Evaluation:
        """Evaluate the criterion, with what its derivatives by the `varying` parameters need."""
        kernel = Kernel(covariance, self.likelihood.sample.space, varying, factored=True)
        return self.from_terms(kernel, self._terms(kernel))

    def from_terms(self, kernel: Kernel, terms: Terms) -> Evaluation:
        """Evaluate the criterion, given log |Σ| and Z'Σ⁻¹Z under a kernel."""
        try:
            design_factor = np.linalg.cholesky(terms.gram[:-1, :-1])
        except np.linalg.LinAlgError:
            raise SingularError from None
        p = len(design_factor)
        freedom = terms.n - p if self.restricted else terms.n
        squares = float(terms.gram[-1] @ residual_contrast(terms.gram))  # r'Σ⁻¹r
        scale = max(squares / freedom, _LEAST_SCALE) if self.profiled else 1.0
        value = terms.logdet + squares / scale + freedom * log(2 * pi * scale)
        if self.restricted:
            value += 2 * float(np.log(np.diagonal(design_factor)).sum())
        return Evaluation(kernel, terms, value, scale)

    def value_or_infinity(self, covariance: Covariance) -> float:
        """Return the criterion's value, which is infinite if the covariance matrix is singular."""
        try:
            return self(covariance).value
        except SingularError:
            return inf

    def derivatives(self, at: Evaluation) -> tuple[Floats, Floats]:
        """Return the gradient and the expected Hessian, by the parameters that `Terms` uses."""
        terms = at.terms
        c = residual_contrast(terms.gram)
        gradient = terms.d_logdet + terms.d_gram @ c @ c / at.scale
        if self.restricted:
            beta_covariance = np.linalg.inv(terms.gram[:-1, :-1])
            gradient += np.einsum("pq,kpq->k", beta_covariance, terms.d_gram[:, :-1, :-1])
        hessian = 2 * terms.information
        if self.profiled:
            # A profiled criterion is flat in the direction that scales both variances alike.
            variances = np.array([at.kernel.partial_sill, at.kernel.nugget])
            along_scale = hessian[:, :2] @ variances
            hessian -= np.outer(along_scale, along_scale) / (along_scale[:2] @ variances)
        return gradient, hessian

    def _terms(self, kernel: Kernel) -> Terms:
        """Return log |Σ| and Z'Σ⁻¹Z. Independent units need no solver for them."""
        if kernel.partial_sill > 0:
            return self.likelihood.terms(kernel)
        z = self.likelihood.sample.columns
        gram = np.einsum("np,nq->pq", z, z) / kernel.nugget
        return Terms(len(z), len(z) * log(kernel.nugget), gram)
