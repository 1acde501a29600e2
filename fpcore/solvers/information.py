"""The average information matrix (Gilmour, Thompson and Cullis 1995)."""

from collections.abc import Callable

import numpy as np

from fpcore._types import Floats


def contrast(gram: Floats) -> Floats:
    """c = (−β, 1) for the generalised least squares β, so that Zc is the residual."""
    return np.append(-np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), 1.0)


def derivative_terms(
    solved: Floats, products: Floats, gram: Floats, solve: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """The derivatives of Z'V⁻¹Z, and the information, from V⁻¹Z and each product dV V⁻¹Z.

    The information is ½ u'Pu, with u = dV P y and P the REML projection. It is divided by the
    variance that the residuals suggest, which makes it right whatever the scale of V.
    """
    n, q = solved.shape
    c = contrast(gram)
    u = np.einsum("knq,q->nk", products, c)
    along_trend = np.einsum("np,nk->pk", solved[:, :-1], u)
    twice = np.einsum("nj,nk->jk", u, solve(u))
    twice -= along_trend.T @ np.linalg.solve(gram[:-1, :-1], along_trend)
    variance = max(float(gram[-1] @ c), 1e-300) / max(n - q + 1, 1)
    return -np.einsum("np,knq->kpq", solved, products), twice / (2 * variance)
