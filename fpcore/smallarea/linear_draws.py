"""Draws of a linear predictor for many rows, held as a product so that they take little memory."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fpcore._types import Floats
from fpcore.solvers.latent.effects import Sparse


class LinearDraws(NamedTuple):
    """Draws of each row's linear predictor, as `basis @ coordinates`."""

    basis: Sparse | Floats  # of shape (rows, k)
    coordinates: Floats  # of shape (k, draws)

    @property
    def rows(self) -> int:
        """The number of rows."""
        return int(self.basis.shape[0])

    def at(self, draws: slice) -> Floats:
        """Return the values in some of the draws, of shape (rows, draws)."""
        return np.asarray(self.basis @ self.coordinates[:, draws])

    def mean(self) -> Floats:
        """Return each row's mean over the draws."""
        return np.asarray(self.basis @ self.coordinates.mean(axis=1))

    def plus(self, *others: "LinearDraws") -> "LinearDraws":
        """Return the sum of this and other linear predictors, of the same rows and draws."""
        parts = [self, *others]
        basis = sparse.hstack([sparse.csr_array(part.basis) for part in parts], format="csr")
        return LinearDraws(basis, np.vstack([part.coordinates for part in parts]))
