"""Handing simulated populations to the caller, at once or in batches."""

from collections.abc import Callable, Iterator

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats, Seed
from fpcore.errors import check_integer
from fpcore.kernels.inputs import as_generator
from fpcore.predictive.predictor import Draw
from fpcore.runtime.machine import require_memory

_ENTRIES_PER_STEP = 2**23


def deliver(
    prepare: Callable[[], Draw], units: int, draws: int | None, batch: int | None, rng: Seed
) -> Floats | Iterator[Floats]:
    """Return simulated values in the form that `draws` and `batch` ask for.

    That is one draw of shape (units,), all draws of shape (draws, units), or an iterator over
    batches of them. `prepare` may be slow, so it is called only once the request has been checked.
    """
    count = 1 if draws is None else check_integer("draws", draws, 0, 2**62)
    held = count if batch is None else min(count, check_integer("batch", batch, 1, 2**62))
    require_memory(8 * held * units, f"Holding {held:,} draws", "Ask for them with batch=.")
    generator = as_generator(rng)
    draw = prepare()
    step = max(_ENTRIES_PER_STEP // max(units, 1), 1)

    def take(size: int) -> Floats:
        values = np.empty((size, units))
        for start in progress(range(0, size, step), "Drawing"):
            values[start : start + step] = draw(min(step, size - start), generator)
        return values

    if batch is not None:
        return (take(min(batch, count - start)) for start in range(0, count, batch))
    return take(1)[0] if draws is None else take(count)
