"""Refusing a simulated population that memory cannot hold."""

from fpcore.runtime.machine import require_memory

_BYTES_PER_UNIT = 100  # for its columns, and the arrays from which they are made
_BYTES_PER_NEIGHBOR = 12  # for its position and its coefficient in Vecchia's approximation


def require_room(size: int, neighbors: int = 0) -> None:
    """Check the memory for `size` units, with a random field if they have `neighbors`."""
    needed = size * (_BYTES_PER_UNIT + _BYTES_PER_NEIGHBOR * min(neighbors, size))
    require_memory(needed, f"Simulating {size:,} units", "Simulate fewer.")
