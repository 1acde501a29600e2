"""Block kriging of a nonsample that is read in parts, with the same errors as in memory."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.population.streaming import steps as passes
from fpcore.runtime.scratch import Scratch
from fpcore.solvers.kriging import out_of_core as spilled
from fpcore.solvers.kriging.out_of_core import Blocks, Map
from fpcore.solvers.kriging.process import Process


def kriged_totals(
    process: Process,
    offset: passes.Offset,
    each_chunk: Callable[[Any], Iterator[Any]],
    run: Map,
    scratch: Scratch,
    size: int,
) -> tuple[Floats, Floats]:
    """One pass writes the points to the scratch. Small domains are then kriged in memory."""
    sample = process.kernel.place(process.system.sample.points)
    axes = np.eye(sample.shape[1])
    if process.kernel.space.globe:  # along these, a patch of the globe fits a thin box
        axes = np.linalg.eigh(np.cov(sample.T, bias=True))[1]
    parts: list[Blocks] = []
    sums = np.zeros((size, len(process.trend.basis) + 1))
    offsets = np.zeros(size)
    for chunk in each_chunk(partial(passes.spilled, scratch, axes, offset)):
        if chunk.blocks is not None:
            parts.append(chunk.blocks)
        sums += chunk.sums
        offsets += chunk.offsets
    estimates, variances = process.trend.mean(sums[:, :-1]), np.zeros(size)
    if not parts or not process.scale:
        return estimates + offsets, variances

    blocks = Blocks.joined(parts)
    sizes = np.bincount(blocks.domains, blocks.sizes, size)
    large = sizes > spilled.POINTS_IN_MEMORY
    for d in np.flatnonzero(large):
        found = spilled.domain_sums(
            process.kernel, blocks.take(blocks.domains == d), sample @ axes, run
        )
        estimates[d], variances[d] = process.from_sums(*found, sums[d, :-1], sums[d, -1])
    batch = np.where(
        large | (sizes == 0), -1, np.cumsum(sizes * ~large) // spilled.POINTS_IN_MEMORY
    )
    batches = [np.flatnonzero(batch == number) for number in np.unique(batch[batch >= 0])]
    items = ((own, blocks.take(np.isin(blocks.domains, own)), sums[own]) for own in batches)
    job = partial(_in_memory, process, axes, process.bounds_errors(size))
    for own, found in zip(batches, run(job, items), strict=True):
        estimates[own], variances[own] = found
    return estimates + offsets, variances


def _in_memory(
    process: Process, axes: Floats, locally: bool, item: tuple[Integers, Blocks, Floats]
) -> tuple[Floats, Floats]:
    domains, blocks, sums = item
    points, b = blocks.read()
    codes = np.repeat(np.searchsorted(domains, blocks.domains), blocks.sizes)
    return process.kriged(points @ axes.T, b, codes, sums[:, :-1], sums[:, -1], locally)
