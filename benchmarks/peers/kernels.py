"""The kernels beside NumPy and SciPy."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from fpcore import kernels

from ..workloads import COVARIANCE, points, taper_radius
from .timing import HEADER, Rows, race, speedup


def scipy_matrix(a: np.ndarray, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Correlations. The partial sill is 1, and the points are scaled instead of the distances."""
    out = cdist(a / COVARIANCE.range, b / COVARIANCE.range, out=out)
    return np.exp(np.negative(out, out=out), out=out)


def chunked_sum(
    sources: np.ndarray, weights: np.ndarray, targets: np.ndarray, chunk: int
) -> np.ndarray:
    sums, buffer = np.zeros(len(targets)), np.empty((chunk, len(targets)))
    for start in range(0, len(sources), chunk):
        part = sources[start : start + chunk]
        sums += weights[start : start + chunk] @ scipy_matrix(part, targets, buffer[: len(part)])
    return sums


def best_chunk(targets: np.ndarray) -> int:
    chunks, sources = (16, 32, 64, 128, 512, 2048), points(8192)
    jobs = (partial(chunked_sum, sources, np.ones(8192), targets, chunk) for chunk in chunks)
    return chunks[np.argmin(race(*jobs, rounds=3))]


def compare() -> Rows:
    yield HEADER
    targets, sources, weights = points(1000), points(200_000, 1), points(200_000, 2)[:, 0].copy()
    ours = partial(kernels.covariance_sum, COVARIANCE, sources, weights, targets, method="direct")
    theirs = partial(chunked_sum, targets=targets, chunk=best_chunk(targets))
    np.testing.assert_allclose(ours(), theirs(sources, weights), rtol=1e-12)
    with ThreadPoolExecutor(2) as pool:
        halves = np.split(sources, 2), np.split(weights, 2)
        times = race(
            ours, partial(theirs, sources, weights), lambda: sum(pool.map(theirs, *halves))
        )
    work = "Direct sum, 1,000 × 200,000"
    yield speedup(work, times[0], "`cdist` and `exp` in chunks", times[1])
    yield speedup(work, times[0], "the same on two threads", times[2])

    a, b = points(4000), points(4000, 1)
    times = race(partial(kernels.distances, a, b), partial(cdist, a, b))
    yield speedup("`distances`, 4,000 × 4,000", times[0], "`cdist`", times[1])
    times = race(partial(kernels.covariance_matrix, COVARIANCE, a, b), partial(scipy_matrix, a, b))
    yield speedup("`covariance_matrix`, 4,000 × 4,000", times[0], "`cdist` and `exp`", times[1])


def scipy_tapered(where: np.ndarray, radius: float) -> object:
    """It leaves the entries unsorted, and in coordinate format."""
    tree = cKDTree(where, balanced_tree=False)
    matrix = tree.sparse_distance_matrix(tree, radius, output_type="coo_matrix")
    for start in range(0, matrix.nnz, 2**15):
        d = matrix.data[start : start + 2**15]
        r = d / radius
        d[:] = np.exp(d / -COVARIANCE.range) * np.square(np.square(1 - r)) * (1 + 4 * r)
    matrix.data[matrix.row == matrix.col] += COVARIANCE.nugget
    return matrix


def compare_tapering() -> Rows:
    yield HEADER
    where, radius = points(1_000_000), taper_radius(1_000_000)
    ours = partial(kernels.tapered_covariance, COVARIANCE, where, radius)
    theirs = partial(scipy_tapered, where, radius)
    np.testing.assert_allclose(ours() @ where, theirs() @ where, rtol=1e-10)
    times = race(ours, theirs, rounds=3)
    yield speedup("Tapered matrix, 1,000,000 × 50", times[0], "`cKDTree` and NumPy", times[1])
