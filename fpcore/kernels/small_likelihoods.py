"""The REML criterion of a small sample at many covariances at once, one in each vector lane."""

from fpcore._types import Floats
from fpcore.kernels import _native
from fpcore.kernels.kernel import Kernel, distance_function


def small_distances(points: Floats, globe: bool) -> Floats:
    """Return the matrix of distances among a few points, computed on one thread."""
    return _native.matrix(distance_function(globe), points, points, 1)


def small_deviances(
    kernel: Kernel, squared_distances: Floats, response: Floats, trials: Floats
) -> Floats:
    """Return −2 times the profile REML log-likelihood of a constant mean at each trial.

    The constant term is left out, and a singular covariance gives infinity. `squared_distances` has
    the shape (n, n) and `response` (n,). Each row of `trials` (count, 2) holds a range, and the
    ratio of the nugget to the partial sill.
    """
    return _native.deviances(kernel.native, squared_distances, response, trials)
