"""The sequential steps of drawing samples, compiled by Numba.

Numba is slow to load, so import this module only where it is first needed.
"""

import numpy as np

from fpcore._types import Booleans, Floats, Integers
from fpcore.kernels.jit import compiled


@compiled
def cell_masses(
    points: Floats, masses: Floats, low: Floats, scale: float, levels: int
) -> tuple[Integers, Floats]:
    """Return each point's cell on a grid of 2^levels cells a side, and each cell's total mass.

    `points` has the shape (n, dims), and (points − low) × scale must lie in [0, 1). The cells are
    numbered in row-major order.
    """
    n, dims = points.shape
    cells = np.empty(n, np.int32)
    totals = np.zeros(1 << (levels * dims))
    side = 1 << levels
    for i in range(n):
        cell = 0
        for k in range(dims):
            cell = cell * side + int((points[i, k] - low[k]) * scale * side)
        cells[i] = cell
        totals[cell] += masses[i]
    return cells, totals


@compiled
def _scramble(state: np.uint64) -> np.uint64:
    """Return a hash of 64 bits. Shifts and large odd multipliers spread each bit over them all."""
    state = (state ^ (state >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(29))) * np.uint64(0xD6E8FEB86659FD93)
    return state ^ (state >> np.uint64(32))


@compiled
def _sort_key(state: np.uint64, child: int) -> int:
    """Return a child's random key: its own byte of the hash, with its number to break ties."""
    byte = int((state >> np.uint64(8 * child)) & np.uint64(255))
    return 8 * byte + child


@compiled
def addresses(corners: Integers, levels: int, seed: int) -> Integers:
    """Return the random hierarchical addresses (n,) of GRTS sampling (Stevens and Olsen 2004).

    `corners` (n, dims) holds whole coordinates below 2^levels. At each level a cell splits into
    2^dims children, and the next digit of a point's address is the rank of its child in a random
    order. A hash of the path to the cell gives that order, so no tree is ever built.
    """
    n, dims = corners.shape
    out = np.empty(n, np.int64)
    for i in range(n):
        state = np.uint64(seed)
        address = 0
        for level in range(levels - 1, -1, -1):
            child = 0
            for k in range(dims):
                child = 2 * child + ((corners[i, k] >> level) & 1)
            state = _scramble(state)
            own_key = _sort_key(state, child)
            rank = 0
            for sibling in range(1 << dims):
                rank += _sort_key(state, sibling) < own_key
            address = (address << dims) + rank
            state += np.uint64(child + 1)
        out[i] = address
    return out


@compiled
def keep_apart(points: Floats, exempt: int, distance: float) -> Booleans:
    """Return which of the points (n, dims) to keep, so as to enforce a minimum distance.

    The first `exempt` points are always kept. Each later one is kept if it lies at least
    `distance` from all of those kept before it.
    """
    kept = np.ones(len(points), np.bool_)
    for i in range(exempt, len(points)):
        for j in range(i):
            squared_distance = 0.0
            for k in range(points.shape[1]):
                squared_distance += (points[i, k] - points[j, k]) ** 2
            if kept[j] and squared_distance < distance**2:
                kept[i] = False
                break
    return kept


@compiled
def eliminate(ascending: Floats, frees: Integers, scales: Floats, uniforms: Floats) -> Integers:
    """Return the unit that leaves at each step of Tillé's (1996) elimination procedure.

    `ascending` (units,) holds the units' sizes in ascending order. After step s, each of the first
    frees[s] units remains with the probability scales[s] × its size, and the others for certain.
    A unit that first becomes uncertain at a step leaves with the complement of that probability.
    Otherwise one of the units that were uncertain before leaves, all being equally likely.
    `uniforms` (steps, 2) holds the random numbers for these two choices.
    """
    pool = np.empty(len(ascending), np.int64)  # the uncertain units that have not left
    pool_size = 0
    first_certain = 0
    eliminated = np.empty(len(frees), np.int64)
    for step in range(len(frees)):
        earlier_size = pool_size
        remaining_uniform = uniforms[step, 0]
        chosen = -1
        for unit in range(first_certain, frees[step]):
            remaining_uniform -= 1 - scales[step] * ascending[unit]
            if chosen < 0 and remaining_uniform < 0:
                chosen = pool_size
            pool[pool_size] = unit
            pool_size += 1
        if chosen < 0:
            chosen = int(uniforms[step, 1] * earlier_size)
        first_certain = frees[step]
        eliminated[step] = pool[chosen]
        pool_size -= 1
        pool[chosen] = pool[pool_size]
    return eliminated
