"""The average information matrix of REML (Gilmour, Thompson and Cullis 1995).

Σ is the sample's covariance matrix, Z = [X y], and the Gram matrix is Z'Σ⁻¹Z.
"""

from collections.abc import Callable

import numpy as np

from fpcore._types import Floats


def residual_contrast(gram: Floats) -> Floats:
    """Return c = (−β, 1) for the generalised least squares β, so that Zc is the residual y − Xβ."""
    beta = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
    return np.append(-beta, 1.0)


def derivative_terms(
    solved: Floats, products: Floats, gram: Floats, solve: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """Return the Gram matrix's derivatives (k, q, q) by k parameters, and their information (k, k).

    `solved` is Σ⁻¹Z, of shape (n, q). `products` holds dΣ Σ⁻¹Z for each parameter, and has shape
    (k, n, q). `solve` applies Σ⁻¹.

    The average information is ½ u'Pu, where u = dΣ Py and P = Σ⁻¹ − Σ⁻¹X(X'Σ⁻¹X)⁻¹X'Σ⁻¹. It is
    divided by the residual variance y'Py / (n − p), which makes it right whatever the scale of Σ.
    """
    n, q = solved.shape
    d_gram = -np.einsum("np,knq->kpq", solved, products)

    c = residual_contrast(gram)
    u = np.einsum("knq,q->nk", products, c)
    along_trend = np.einsum("np,nk->pk", solved[:, :-1], u)  # X'Σ⁻¹u
    u_p_u = np.einsum("nj,nk->jk", u, solve(u))
    u_p_u -= along_trend.T @ np.linalg.solve(gram[:-1, :-1], along_trend)
    # The floors keep an exact fit from dividing by zero.
    residual_variance = max(float(gram[-1] @ c), 1e-300) / max(n - q + 1, 1)
    return d_gram, u_p_u / (2 * residual_variance)
