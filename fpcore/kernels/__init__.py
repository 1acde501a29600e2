"""The compiled kernels, which take and return plain arrays, for embedding and benchmarking.

Points have the shape (n, 1), (n, 2) or (n, 3), and a flat array is n points on a line. With
`globe=True` they are longitudes and latitudes in degrees, and distances are in km.
"""

from fpcore.kernels import checkout  # noqa: F401  (It must run before the compiled core is sought.)
from fpcore.kernels.cdf import cdf_sum
from fpcore.kernels.pairwise import covariance_matrix, covariance_sum, distances
from fpcore.kernels.simd import vector_level
from fpcore.kernels.tapered import tapered_covariance
from fpcore.kernels.vecchia import VecchiaGraph, vecchia_graph, vecchia_loglik

__all__ = [
    "VecchiaGraph",
    "cdf_sum",
    "covariance_matrix",
    "covariance_sum",
    "distances",
    "tapered_covariance",
    "vecchia_graph",
    "vecchia_loglik",
    "vector_level",
]
