"""Time the covariance kernels beside the same calculations in NumPy and SciPy."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy.sparse import coo_matrix
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from fpcore import kernels

from ..workloads import COVARIANCE, points, taper_radius
from .timing import HEADER, Rows, best_times, speedup_row


def scipy_matrix(a: np.ndarray, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Return the exponential covariances between two sets of points, of shape (len(a), len(b)).

    To be as quick as it can, it works in place, scales the points instead of the distances, and
    relies on the partial sill being 1.
    """
    matrix = cdist(a / COVARIANCE.range, b / COVARIANCE.range, out=out)
    np.negative(matrix, out=matrix)
    return np.exp(matrix, out=matrix)


def chunked_sum(
    sources: np.ndarray, weights: np.ndarray, targets: np.ndarray, chunk: int
) -> np.ndarray:
    """Return each target's weighted sum of covariances with the sources, `chunk` at a time."""
    sums = np.zeros(len(targets))
    buffer = np.empty((chunk, len(targets)))
    for start in range(0, len(sources), chunk):
        rows = slice(start, start + chunk)
        part = sources[rows]
        sums += weights[rows] @ scipy_matrix(part, targets, out=buffer[: len(part)])
    return sums


def best_chunk(targets: np.ndarray) -> int:
    """Return the chunk size at which `chunked_sum` is quickest for these targets."""
    candidates = (16, 32, 64, 128, 512, 2048)
    sources = points(8192)
    weights = np.ones(len(sources))
    jobs = [partial(chunked_sum, sources, weights, targets, chunk) for chunk in candidates]
    return candidates[np.argmin(best_times(*jobs, rounds=3))]


def _compare_sums() -> Rows:
    """Check a direct covariance sum against NumPy's, and time it beside one and two threads."""
    targets = points(1000)
    sources = points(200_000, seed=1)
    weights = points(200_000, seed=2)[:, 0].copy()
    ours = partial(kernels.covariance_sum, COVARIANCE, sources, weights, targets, method="direct")
    peer = partial(chunked_sum, targets=targets, chunk=best_chunk(targets))
    np.testing.assert_allclose(ours(), peer(sources, weights), rtol=1e-12)

    source_halves = np.split(sources, 2)
    weight_halves = np.split(weights, 2)
    with ThreadPoolExecutor(2) as pool:
        seconds, one_thread, two_threads = best_times(
            ours,
            lambda: peer(sources, weights),
            lambda: sum(pool.map(peer, source_halves, weight_halves)),
        )
    work = "Direct sum, 1,000 × 200,000"
    yield speedup_row(work, seconds, "`cdist` and `exp` in chunks", one_thread)
    yield speedup_row(work, seconds, "the same on two threads", two_threads)


def _compare_matrices() -> Rows:
    """Time dense matrices of distances and of covariances beside SciPy's."""
    a = points(4000)
    b = points(4000, seed=1)
    seconds, peer_seconds = best_times(partial(kernels.distances, a, b), partial(cdist, a, b))
    yield speedup_row("`distances`, 4,000 × 4,000", seconds, "`cdist`", peer_seconds)

    seconds, peer_seconds = best_times(
        partial(kernels.covariance_matrix, COVARIANCE, a, b), partial(scipy_matrix, a, b)
    )
    work = "`covariance_matrix`, 4,000 × 4,000"
    yield speedup_row(work, seconds, "`cdist` and `exp`", peer_seconds)


def compare() -> Rows:
    """Time the dense kernels beside `cdist` and `exp`."""
    yield HEADER
    yield from _compare_sums()
    yield from _compare_matrices()


def scipy_tapered(locations: np.ndarray, radius: float) -> coo_matrix:
    """Return the sparse covariance matrix under Wendland's taper, by SciPy's k-d tree.

    It leaves the entries unsorted and in coordinate format, which spares it some of fpcore's work.
    """
    tree = cKDTree(locations, balanced_tree=False)
    matrix = tree.sparse_distance_matrix(tree, radius, output_type="coo_matrix")
    # Distances become covariances in place, in chunks that stay in the processor's cache.
    chunk = 2**15
    for start in range(0, matrix.nnz, chunk):
        entries = matrix.data[start : start + chunk]
        r = entries / radius
        taper = np.square(np.square(1 - r)) * (1 + 4 * r)
        entries[:] = np.exp(entries / -COVARIANCE.range) * taper
    matrix.data[matrix.row == matrix.col] += COVARIANCE.nugget
    return matrix


def compare_tapering() -> Rows:
    """Time a tapered matrix of a million points, with about 50 entries a row, beside SciPy's."""
    yield HEADER
    locations = points(1_000_000)
    radius = taper_radius(1_000_000)
    ours = partial(kernels.tapered_covariance, COVARIANCE, locations, radius)
    peer = partial(scipy_tapered, locations, radius)
    # The two formats differ, so the matrices are compared through a product.
    np.testing.assert_allclose(ours() @ locations, peer() @ locations, rtol=1e-10)
    seconds, peer_seconds = best_times(ours, peer, rounds=3)
    work = "Tapered matrix, 1,000,000 × 50"
    yield speedup_row(work, seconds, "`cKDTree` and NumPy", peer_seconds)
