"""Generalized random tessellation stratified sampling (Stevens and Olsen 2004), on arrays."""

from functools import lru_cache

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.kernels.neighbors import NeighborSearch, bounds
from fpcore.sampling.allocation import inclusion_probabilities

_ADDRESS_BITS = 48
_COARSE_BITS = 16


def draw(
    points: Floats,
    probabilities: Floats,
    sizes: Floats,
    n: int,
    extra: int,
    apart: float,
    rng: np.random.Generator,
) -> Integers:
    """n sites and then `extra` replacements, none closer than `apart` unless both are certain."""
    from fpcore.kernels.selection import keep_apart

    chosen = _locate(points, probabilities, _marks(n, extra, rng), rng)
    chosen = chosen[np.sort(np.unique(chosen, return_index=True)[1])]
    chosen = chosen[np.argsort(probabilities[chosen] < 1, kind="stable")]
    exempt = int(np.count_nonzero(probabilities[chosen] == 1))
    while True:
        if apart:
            chosen = chosen[keep_apart(points[chosen], exempt, apart)]
        if not (short := n + extra - len(chosen)):
            return chosen
        rest, exempt = np.delete(np.arange(len(points)), chosen), len(chosen)
        if apart:
            nearest = chosen[NeighborSearch(points[chosen]).nearest(points[rest], 1)[:, 0]]
            rest = rest[
                np.linalg.norm(points[rest] - points[nearest], axis=1) >= apart * (1 + 1e-12)
            ]
        if len(rest) < short:
            raise InputError(
                f"Only {len(chosen):,} of {n + extra:,} sites were placed before room ran out. "
                "Lower min_distance or n."
            )
        more = _locate(
            points[rest], inclusion_probabilities(sizes[rest], short), _marks(short, 0, rng), rng
        )
        chosen = np.append(chosen, rest[more])


def _marks(n: int, extra: int, rng: np.random.Generator) -> Floats:
    """Places on a line of length n, in an order whose every beginning is evenly spread.

    The first n are a systematic sample. Later rounds fall midway between the earlier ones.
    """
    return (_pattern(n, extra) + n * rng.random()) % n


@lru_cache(4)
def _pattern(n: int, extra: int) -> Floats:
    spread, rounds = np.argsort(_van_der_corput(n)), _van_der_corput(2 + extra // n)
    return np.asarray(np.add.outer(rounds, spread).ravel()[: n + extra])


def _van_der_corput(count: int) -> Floats:
    """0, 1/2, 1/4, 3/4, ...: the reverse hierarchical order."""
    values = np.zeros(1)
    while len(values) < count:
        values = np.append(values, values + 0.5 / len(values))
    return values[:count]


def _locate(points: Floats, lengths: Floats, marks: Floats, rng: np.random.Generator) -> Integers:
    """The unit at each mark, once all are laid on a line in a random hierarchical order.

    Coarse cells are laid out first, so only the units of cells that hold a mark need sorting.
    """
    from fpcore.kernels.selection import addresses, cell_masses

    (low, extent), dims = bounds(points), points.shape[1]
    scale, seed = (1 - 1e-12) / (extent.max() or 1.0), int(rng.integers(2**63))
    coarse, fine = (
        min((len(points) // 16).bit_length(), _COARSE_BITS) // dims,
        _ADDRESS_BITS // dims,
    )
    cells, masses = cell_masses(points, lengths, low, scale, coarse)
    occupied = np.flatnonzero(masses)
    corners = np.column_stack(np.unravel_index(occupied, (2**coarse,) * dims))
    order = occupied[np.argsort(addresses(corners, coarse, seed))]
    ends = np.cumsum(masses[order])
    hit = np.searchsorted(ends[:-1], marks, side="right")
    wanted = np.zeros(len(masses), dtype=bool)
    wanted[order[hit]] = True

    units = rng.permutation(np.flatnonzero(wanted.take(cells)))  # which orders coincident units
    corners = ((points[units] - low) * scale * 2**fine).astype(np.int64)
    units = units[np.argsort(addresses(corners, fine, seed), kind="stable")]
    skipped = np.cumsum(np.where(wanted[order], 0, masses[order]))
    ends = np.cumsum(lengths[units])
    return np.asarray(units[np.searchsorted(ends[:-1], marks - skipped[hit], side="right")])
