"""Generalized random tessellation stratified sampling (Stevens and Olsen 2004), on arrays.

The region is split into quadrants again and again, and each split's cells are put in a random
order. That lays the units on a line on which near units stay near. Each unit takes a length equal
to its inclusion probability, and a systematic sample of marks on the line chooses the sites.
"""

from functools import lru_cache

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.kernels.neighbors import NeighborSearch, bounds
from fpcore.sampling.allocation import inclusion_probabilities

_ADDRESS_BITS = 48  # These are shared among the coordinates of a unit's finest cell.
_COARSE_BITS = 16  # There are at most 2¹⁶ coarse cells.
_UNITS_PER_COARSE_CELL = 16
_ROUNDING = 1e-12


def draw_grts(
    points: Floats,
    probabilities: Floats,
    *,
    sizes: Floats,
    n: int,
    replacements: int = 0,
    min_distance: float = 0,
    rng: np.random.Generator,
) -> Integers:
    """Return the positions of n sites, followed by those of their replacements.

    No two are closer than `min_distance`, unless both are certain. A site that is too close, or is
    hit twice, gives way to a further draw in proportion to `sizes`.
    """
    from fpcore.kernels.selection import keep_apart  # Numba is slow to import.

    chosen = _units_at(_marks(n, replacements, rng), points, probabilities, rng)
    _, first_hits = np.unique(chosen, return_index=True)
    chosen = chosen[np.sort(first_hits)]

    # Certain units come first, so that the others give way to them.
    chosen = chosen[np.argsort(probabilities[chosen] < 1, kind="stable")]
    settled_count = int(np.count_nonzero(probabilities[chosen] == 1))
    wanted = n + replacements
    while True:
        if min_distance:
            chosen = chosen[keep_apart(points[chosen], settled_count, min_distance)]
        shortfall = wanted - len(chosen)
        if not shortfall:
            return chosen

        candidates = _still_available(points, chosen, min_distance)
        if len(candidates) < shortfall:
            raise InputError(
                f"Only {len(chosen):,} of {wanted:,} sites were placed before room ran out. "
                "Lower min_distance or n."
            )
        lengths = inclusion_probabilities(sizes[candidates], shortfall)
        more = _units_at(_marks(shortfall, 0, rng), points[candidates], lengths, rng)
        settled_count = len(chosen)
        chosen = np.append(chosen, candidates[more])


def _still_available(points: Floats, chosen: Integers, min_distance: float) -> Integers:
    """Return the units that are neither chosen nor too close to one that is."""
    others = np.delete(np.arange(len(points)), chosen)
    if not min_distance:
        return others
    nearest = chosen[NeighborSearch(points[chosen]).nearest(points[others], 1)[:, 0]]
    distances = np.linalg.norm(points[others] - points[nearest], axis=1)
    return np.asarray(others[distances >= min_distance * (1 + _ROUNDING)])


def _marks(n: int, replacements: int, rng: np.random.Generator) -> Floats:
    """Return random marks on a line of length n, for the n sites and then their replacements.

    The first n are a systematic sample. The replacements fall midway between earlier marks. The
    order is such that the first k marks are spread along the whole line, for any k.
    """
    return (_marks_from_zero(n, replacements) + n * rng.random()) % n


@lru_cache(4)
def _marks_from_zero(n: int, replacements: int) -> Floats:
    """Return the marks before their random shift: 0 to n − 1, then those plus ½, ¼, ¾ and so on."""
    whole_numbers = np.argsort(_van_der_corput(n))
    offsets = _van_der_corput(2 + replacements // n)
    return np.asarray(np.add.outer(offsets, whole_numbers).ravel()[: n + replacements])


def _van_der_corput(count: int) -> Floats:
    """Return the sequence 0, 1/2, 1/4, 3/4, ..., which is the reverse hierarchical order."""
    values = np.zeros(1)
    while len(values) < count:
        values = np.append(values, values + 0.5 / len(values))
    return values[:count]


def _units_at(marks: Floats, points: Floats, lengths: Floats, rng: np.random.Generator) -> Integers:
    """Return the unit at each mark, once all are laid on a line in a random hierarchical order.

    Each unit takes up its entry of `lengths`, which is its inclusion probability.
    Coarse cells are laid out first, so only the units of cells that hold a mark need sorting.
    """
    from fpcore.kernels.selection import addresses, cell_masses  # Numba is slow to import.

    origin, extent = bounds(points)
    scale = (1 - _ROUNDING) / (extent.max() or 1.0)  # This maps the points into [0, 1).
    seed = int(rng.integers(2**63))  # It fixes the order of the cells at every depth.
    dimensions = points.shape[1]
    coarse_bits = min((len(points) // _UNITS_PER_COARSE_CELL).bit_length(), _COARSE_BITS)
    coarse_depth = coarse_bits // dimensions
    fine_depth = _ADDRESS_BITS // dimensions

    # Lay the coarse cells on the line, and find the one that holds each mark.
    unit_cells, cell_lengths = cell_masses(points, lengths, origin, scale, coarse_depth)
    occupied = np.flatnonzero(cell_lengths)
    corners = np.column_stack(np.unravel_index(occupied, (2**coarse_depth,) * dimensions))
    line = occupied[np.argsort(addresses(corners, coarse_depth, seed))]
    cell_ends = np.cumsum(cell_lengths[line])
    hits = np.searchsorted(cell_ends[:-1], marks, side="right")
    is_hit = np.zeros(len(cell_lengths), dtype=bool)
    is_hit[line[hits]] = True

    # Lay out the units of those cells. The shuffle decides the order of units at one place.
    units = rng.permutation(np.flatnonzero(is_hit.take(unit_cells)))
    corners = ((points[units] - origin) * scale * 2**fine_depth).astype(np.int64)
    units = units[np.argsort(addresses(corners, fine_depth, seed), kind="stable")]
    unit_ends = np.cumsum(lengths[units])

    # This line lacks the other cells, so each mark moves back by the length that was skipped.
    skipped = np.cumsum(np.where(is_hit[line], 0, cell_lengths[line]))
    return np.asarray(units[np.searchsorted(unit_ends[:-1], marks - skipped[hits], side="right")])
