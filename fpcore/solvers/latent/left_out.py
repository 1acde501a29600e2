"""The linear predictors of a latent Gaussian model, as the other units or clusters estimate them.

The hyperparameters are held. About the fit, the model is a normal one of the working response
η + score / information, whose errors have the precision `information`. That is exact for a normal
response, and one step of Newton's method for any other (Pregibon 1981).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fpcore._types import Floats
from fpcore.solvers.latent.effects import Sparse
from fpcore.solvers.latent.model import LatentModel
from fpcore.solvers.left_out import Clusters, LeftOutErrors, Precision, left_out_errors
from fpcore.solvers.precisions import DiagonalPrecision, EffectCovariance, MixedPrecision


class WorkingModel(NamedTuple):
    """A normal model in which the head's effects are part of the errors.

    The coefficients and the other effects are the columns of the design.
    """

    precision: Precision
    design: Floats
    prior: Floats  # pseudo-observations of [design y] with variance 1
    information: Floats  # each observation's, about its linear predictor

    @classmethod
    def of(
        cls, model: LatentModel, hyperparameters: dict[str, Floats], information: Floats
    ) -> "WorkingModel":
        """Return the working model at one value of each hyperparameter."""
        prior_precision = _prior_precision(model, hyperparameters)
        z = model.matrix[model.cell]
        head = model.head
        rest = np.setdiff1d(np.arange(model.edges[-1]), head)

        precision: Precision = DiagonalPrecision(information)
        if len(head):
            loadings = sparse.csr_array(sparse.diags_array(information) @ z[:, head])
            posterior = z[:, head].T @ loadings + prior_precision[head][:, head]
            precision = MixedPrecision(precision, loadings, EffectCovariance(posterior))

        p = model.design.shape[1]
        prior = np.zeros((len(rest), len(rest) + 1))
        prior[:p, :p] = model.prior[:, :-1]
        prior[:p, -1] = model.prior[:, -1]
        prior[p:, p:-1] = np.linalg.cholesky(prior_precision[rest[p:]][:, rest[p:]].toarray()).T
        return cls(precision, z[:, rest].toarray(), prior, information)

    def residuals(self, response: Floats) -> Floats:
        """Return a working response less the linear predictors that it estimates."""
        columns = np.column_stack([self.design, response])
        solved = self.precision.solve(columns)
        gram = columns.T @ solved + self.prior.T @ self.prior
        coefficients = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        return np.asarray(solved @ np.append(-coefficients, 1) / self.information)

    def errors(self, clusters: Clusters, residuals: Floats) -> LeftOutErrors:
        """Return the working response less its left-out estimate, and that estimate's variance."""
        errors, variances = left_out_errors(
            clusters, self.precision, self.design, self.information * residuals, self.prior[:, :-1]
        )
        return LeftOutErrors(errors, np.maximum(variances - 1 / self.information, 0))


def _prior_precision(model: LatentModel, hyperparameters: dict[str, Floats]) -> Sparse:
    """Return the whole prior precision of the latent vector."""
    size = model.edges[-1]
    entries, _ = model.precision(hyperparameters, 1)
    lower = sparse.csr_array((entries[0], model.pattern), shape=(size, size))
    return sparse.csr_array(lower + sparse.tril(lower, -1).T)
