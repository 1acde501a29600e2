"""The REML and ML criteria: −2 times the log-likelihood (Dumelle et al. 2022, equation 4)."""

from dataclasses import dataclass
from math import log, pi
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats
from fpcore.covariance import Covariance
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.vecchia import SingularError, Terms
from fpcore.solvers.base import Likelihood
from fpcore.solvers.information import contrast


class Evaluation(NamedTuple):
    kernel: Kernel
    terms: Terms
    value: float
    scale: float  # the factor that the kernel's variances lack: 1 unless it is profiled


@dataclass(frozen=True)
class Criterion:
    likelihood: Likelihood
    restricted: bool
    profiled: bool

    def __call__(self, covariance: Covariance, varying: frozenset[str] = frozenset()) -> Evaluation:
        kernel = Kernel(covariance, self.likelihood.sample.space, varying, factored=True)
        terms = self._terms(kernel)
        try:
            root = np.linalg.cholesky(terms.gram[:-1, :-1])
        except np.linalg.LinAlgError:
            raise SingularError from None
        freedom, squares = self._freedom(terms), float(terms.gram[-1] @ contrast(terms.gram))
        scale = max(squares / freedom, 1e-100) if self.profiled else 1.0
        value = terms.logdet + squares / scale + freedom * log(2 * pi * scale)
        if self.restricted:
            value += 2 * float(np.log(np.diagonal(root)).sum())
        return Evaluation(kernel, terms, value, scale)

    def derivatives(self, at: Evaluation) -> tuple[Floats, Floats]:
        """The gradient and the expected Hessian, by the parameters of `Terms`."""
        terms, c = at.terms, contrast(at.terms.gram)
        gradient = terms.d_logdet + terms.d_gram @ c @ c / at.scale
        if self.restricted:
            inverse = np.linalg.inv(terms.gram[:-1, :-1])
            gradient += np.einsum("pq,kpq->k", inverse, terms.d_gram[:, :-1, :-1])
        hessian = 2 * terms.information
        if self.profiled:  # nothing is learnt along the direction that scales both variances
            variances = np.array([at.kernel.partial_sill, at.kernel.nugget])
            along = hessian[:, :2] @ variances
            hessian -= np.outer(along, along) / (along[:2] @ variances)
        return gradient, hessian

    def _terms(self, kernel: Kernel) -> Terms:
        if kernel.partial_sill > 0:
            return self.likelihood.terms(kernel)
        z = self.likelihood.sample.columns  # independent units need no solver
        gram = np.einsum("np,nq->pq", z, z) / kernel.nugget
        return Terms(len(z), len(z) * log(kernel.nugget), gram)

    def _freedom(self, terms: Terms) -> int:
        return terms.n - self.restricted * (len(terms.gram) - 1)
