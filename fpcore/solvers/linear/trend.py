"""The least squares trend, which puts a sample on a scale that has no units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from fpcore._types import Floats
from fpcore.errors import InputError, listing

_COLLINEAR = 1e-11  # the share of a column that the ones before it must leave unexplained
_EXACT = 4e-15  # residuals this small beside the response are rounding errors


class InestimableError(InputError):
    """The observations are too few, or too alike, to estimate the model's parameters."""


@dataclass(frozen=True, eq=False)
class Trend:
    """y = X coefficients + spread × e. X basis is orthonormal, and e has a mean square of 1."""

    coefficients: Floats
    basis: Floats
    spread: float
    exact: bool  # the trend leaves no residual, and the spread is nominal

    @classmethod
    def of(cls, design: Floats, response: Floats, names: Sequence[str]) -> "Trend":
        n, p = design.shape
        if n < p:
            raise InestimableError(
                f"There are {n} observations for the {p} coefficients {listing(names)}. "
                "Observe more units, or simplify the formula."
            )
        q, r = linalg.qr(design, mode="economic", check_finite=False)
        _require_independent(r, names)
        basis = np.linalg.inv(r)
        coefficients, residuals = np.zeros(p), response
        for _ in range(2):  # the second pass takes out the rounding error of the first
            coefficients = coefficients + basis @ np.einsum("np,n->p", q, residuals)
            residuals = response - np.einsum("np,p->n", design, coefficients)
        spread = float(np.sqrt(np.mean(residuals**2)))
        exact = bool(spread <= _EXACT * np.abs(response).max())
        if exact and not np.ptp(response) and (ones := np.all(design == 1, axis=0)).any():
            coefficients = ones * response[0]  # so that predictions tie with the observations
        return cls(coefficients, basis, 1.0 if exact else spread, exact)

    def oriented(self) -> "Trend":
        """The same, with signs that do not depend on the order of the rows."""
        return replace(self, basis=self.basis * np.sign(np.diagonal(self.basis)))

    def columns(self, design: Floats, response: Floats) -> Floats:
        residuals = (response - self.mean(design)) * (0.0 if self.exact else 1 / self.spread)
        return np.column_stack([self.rotate(design), residuals])

    def rotate(self, design: Floats) -> Floats:
        return design @ self.basis

    def mean(self, design: Floats) -> Floats:
        return np.asarray(np.einsum("np,p->n", design, self.coefficients))


def _require_independent(r: Floats, names: Sequence[str]) -> None:
    lengths = np.linalg.norm(r, axis=0)
    for j in np.flatnonzero(np.abs(np.diagonal(r)) <= _COLLINEAR * lengths)[:1].tolist():
        if lengths[j] == 0:
            raise InestimableError(
                f"Column {names[j]!r} is zero for every observed unit. Remove it."
            )
        shares = np.abs(np.linalg.solve(r[:j, :j], r[:j, j])) * lengths[:j] / lengths[j]
        others = [names[i] for i in np.flatnonzero(shares > 1e-7).tolist()]
        raise InestimableError(
            f"Among the observed units, column {names[j]!r} is collinear with {listing(others)}. "
            "Remove one of them from the formula."
        )
