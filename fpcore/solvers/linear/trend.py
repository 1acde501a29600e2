"""The least squares trend, which puts a sample on a scale that has no units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from fpcore._types import Floats
from fpcore.errors import InputError, listing

# A column is collinear if the columns before it leave less than this share of it unexplained.
_COLLINEAR = 1e-11
# A message about collinearity names the columns that supply more than this share of the column.
_INVOLVED = 1e-7
# Residuals that are this small beside the largest response are rounding errors.
_EXACT = 4e-15


class InestimableError(InputError):
    """The observations are too few, or too alike, to estimate the model's parameters."""


@dataclass(frozen=True, eq=False)
class Trend:
    """The ordinary least squares fit y = Xβ + spread × e, in which e has a mean square of 1.

    Solvers work with the orthonormal design X R⁻¹ and with e. Their accuracy and their tolerances
    then do not depend on the units of the covariates or of the response.
    """

    coefficients: Floats  # β, of shape (p,)
    basis: Floats  # R⁻¹ from the decomposition X = QR, of shape (p, p)
    spread: float  # the root mean square of the residuals
    exact: bool  # whether the trend leaves no residual, in which case `spread` is a nominal 1

    @classmethod
    def of(cls, design: Floats, response: Floats, names: Sequence[str]) -> "Trend":
        """Fit a response of shape (n,) to a design of shape (n, p), whose columns have `names`."""
        n, p = design.shape
        if n < p:
            raise InestimableError(
                f"There are {n} observations for the {p} coefficients {listing(names)}. "
                "Observe more units, or simplify the formula."
            )
        q, r = linalg.qr(design, mode="economic", check_finite=False)
        _require_independent(r, names)
        basis = np.linalg.inv(r)

        # The second pass is iterative refinement: it removes the rounding error of the first.
        coefficients = np.zeros(p)
        residuals = response
        for _ in range(2):
            coefficients = coefficients + basis @ np.einsum("np,n->p", q, residuals)
            residuals = response - np.einsum("np,p->n", design, coefficients)

        spread = float(np.sqrt(np.mean(residuals**2)))
        if not spread <= _EXACT * np.abs(response).max():
            return cls(coefficients, basis, spread, exact=False)

        is_intercept = np.all(design == 1, axis=0)
        if np.ptp(response) == 0 and is_intercept.any():
            # Predictions of a constant must equal it to the last digit, so that they tie in a CDF.
            coefficients = is_intercept * response[0]
        return cls(coefficients, basis, spread=1.0, exact=True)

    def oriented(self) -> "Trend":
        """Return the trend with a basis whose signs do not depend on the order of the rows."""
        return replace(self, basis=self.basis * np.sign(np.diagonal(self.basis)))

    def columns(self, design: Floats, response: Floats) -> Floats:
        """Return the rotated design and then the standardised residuals, of shape (n, p + 1)."""
        factor = 0.0 if self.exact else 1 / self.spread
        residuals = (response - self.mean(design)) * factor
        return np.column_stack([self.rotate(design), residuals])

    def rotate(self, design: Floats) -> Floats:
        """Return a design of shape (rows, p) in the basis that makes the sample's orthonormal."""
        return design @ self.basis

    def mean(self, design: Floats) -> Floats:
        """Return the trend Xβ at each row of a design."""
        return np.asarray(np.einsum("np,p->n", design, self.coefficients))


def _require_independent(r: Floats, names: Sequence[str]) -> None:
    """Refuse the first column that depends on those before it, given R from the design's QR."""
    lengths = np.linalg.norm(r, axis=0)
    is_dependent = np.abs(np.diagonal(r)) <= _COLLINEAR * lengths
    if not is_dependent.any():
        return
    j = int(is_dependent.argmax())
    if lengths[j] == 0:
        raise InestimableError(f"Column {names[j]!r} is zero for every observed unit. Remove it.")
    multiples = np.linalg.solve(r[:j, :j], r[:j, j])
    shares = np.abs(multiples) * lengths[:j] / lengths[j]
    others = [names[i] for i in np.flatnonzero(shares > _INVOLVED).tolist()]
    raise InestimableError(
        f"Among the observed units, column {names[j]!r} is collinear with {listing(others)}. "
        "Remove one of them from the formula."
    )
