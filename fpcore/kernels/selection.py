"""The sequential steps of drawing samples, compiled by Numba. Import this at first use."""

import numpy as np

from fpcore._types import Booleans, Floats, Integers
from fpcore.kernels.jit import compiled


@compiled
def cell_masses(
    points: Floats, masses: Floats, low: Floats, scale: float, levels: int
) -> tuple[Integers, Floats]:
    """Each point's cell, in row-major order, on a grid of 2^levels a side, and each cell's mass."""
    n, dims = points.shape
    cells, totals = np.empty(n, np.int32), np.zeros(1 << (levels * dims))
    side = 1 << levels
    for i in range(n):
        cell = 0
        for k in range(dims):
            cell = cell * side + int((points[i, k] - low[k]) * scale * side)
        cells[i] = cell
        totals[cell] += masses[i]
    return cells, totals


@compiled
def addresses(corners: Integers, levels: int, seed: int) -> Integers:
    """Random hierarchical addresses of integer points below 2^levels (Stevens and Olsen 2004).

    A hash of each cell's path orders its children, so no tree is ever built.
    """
    n, dims = corners.shape
    out = np.empty(n, np.int64)
    for i in range(n):
        state, address = np.uint64(seed), 0
        for level in range(levels - 1, -1, -1):
            child = 0
            for k in range(dims):
                child = 2 * child + ((corners[i, k] >> level) & 1)
            state = (state ^ (state >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
            state = (state ^ (state >> np.uint64(29))) * np.uint64(0xD6E8FEB86659FD93)
            state ^= state >> np.uint64(32)
            own, rank = 8 * int((state >> np.uint64(8 * child)) & np.uint64(255)) + child, 0
            for other in range(1 << dims):
                rank += 8 * int((state >> np.uint64(8 * other)) & np.uint64(255)) + other < own
            address = (address << dims) + rank
            state += np.uint64(child + 1)
        out[i] = address
    return out


@compiled
def keep_apart(points: Floats, exempt: int, distance: float) -> Booleans:
    """Keeps the first `exempt` points, then each that is `distance` or more from all those kept."""
    kept = np.zeros(len(points), np.bool_)
    for i in range(len(points)):
        kept[i] = True
        for j in range(i if i >= exempt else 0):
            square = 0.0
            for k in range(points.shape[1]):
                square += (points[i, k] - points[j, k]) ** 2
            if kept[j] and square < distance**2:
                kept[i] = False
                break
    return kept


@compiled
def eliminate(ascending: Floats, frees: Integers, scales: Floats, uniforms: Floats) -> Integers:
    """Tillé's (1996) elimination: the positions of the units that leave, one at each step.

    After step s, the first frees[s] units stay with chance scales[s] × ascending, and the rest for
    certain. Those that were free before the step are equally likely to leave.
    """
    pool, size, free = np.empty(len(ascending), np.int64), 0, 0
    out = np.empty(len(frees), np.int64)
    for step in range(len(frees)):
        waiting, left, chosen = size, uniforms[step, 0], -1
        for unit in range(free, frees[step]):
            left -= 1 - scales[step] * ascending[unit]
            if chosen < 0 and left < 0:
                chosen = size
            pool[size] = unit
            size += 1
        if chosen < 0:
            chosen = int(uniforms[step, 1] * waiting)
        free, out[step] = frees[step], pool[chosen]
        size -= 1
        pool[chosen] = pool[size]
    return out
