"""The order in which a sparse precision matrix is factored, and the entries that this fills in."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fpcore._types import Integers
from fpcore.solvers.latent.effects import Sparse


def minimum_degree_order(links: Sparse) -> Integers:
    """Return an order of elimination that fills in few entries (Liu 1985).

    `links` is a symmetric matrix with no negative entry, of which only the pattern counts. On a map
    of m areas the factor then has about m log m entries, where a band would have m √m.
    """
    # SciPy offers the order only with a factorisation, so the matrix is made diagonally dominant.
    is_linked = sparse.csc_array(links > 0, dtype=float)
    dominant = sparse.csc_matrix(is_linked + sparse.diags_array(is_linked.sum(axis=0) + 1))
    factor = splu(
        dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    return np.argsort(factor.perm_c)


def filled(links: Sparse) -> Sparse:
    """Return the pattern of the Cholesky factor of a matrix with this symmetric pattern.

    The result is in compressed columns with ascending rows, and includes the diagonal. A column has
    its own entries and those of its children in the elimination tree (Davis 2006, chapter 4).
    """
    size = links.shape[0]
    lower = sparse.csc_array(sparse.tril(links + sparse.eye_array(size)))
    lower.sort_indices()
    columns = np.split(lower.indices, lower.indptr[1:-1])
    for child in range(size):
        below_diagonal = columns[child][1:]
        if len(below_diagonal) > 1:
            parent = below_diagonal[0]
            columns[parent] = np.union1d(columns[parent], below_diagonal)
    rows = np.concatenate(columns)
    starts = np.cumsum([0, *map(len, columns[:size])])
    return sparse.csc_array((np.ones(len(rows)), rows, starts), shape=links.shape)
