"""Block kriging of a nonsample that is read in parts, with the same errors as in memory.

One pass writes the rows' points to disk. Domains that fit in memory are then kriged there in
batches, and each larger one part by part.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels.sweep import WeightedPoints
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.population.streaming.chunks import Chunk
from fpcore.population.streaming.stream import EachChunk
from fpcore.runtime.executors import mapped
from fpcore.runtime.scratch import Scratch
from fpcore.solvers.kriging import out_of_core
from fpcore.solvers.kriging.out_of_core import Blocks
from fpcore.solvers.kriging.process import Process


class _Written(NamedTuple):
    """What block kriging needs from a chunk. Below, b is a row's count times its weight."""

    blocks: Blocks | None  # its points, on disk
    sums: Floats  # each domain's Σ b x for each column x of the design, and then Σ b × weight
    offsets: Floats  # each domain's Σ b × the formula's offset


class _Batch(NamedTuple):
    """Some small domains that are kriged together in memory."""

    domains: Integers
    blocks: Blocks
    sums: Floats


@dataclass(frozen=True, eq=False)
class StreamedKriging:
    """Kriges the totals of a stream's domains under a fitted process."""

    process: Process

    def scratch_bytes(self, rows: float) -> float:
        """Return the disk space for so many rows, each of which has a point and a weight.

        A domain that a sweep cannot serve takes its share of that a second time.
        """
        dimensions = self.process.system.sample.points.shape[1]
        return float(8 * (dimensions + 1) * rows)

    def totals(
        self, each_chunk: EachChunk, executor: Any, scratch: Scratch, size: int
    ) -> tuple[Floats, Floats]:
        """Return the kriged total of each of `size` domains, and its mean squared error."""
        process = self.process
        sample = process.kernel.place(process.system.sample.points)
        axes = np.eye(sample.shape[1])
        if process.kernel.space.globe:
            # Along its principal axes, a patch of the globe fits in a thin box.
            axes = np.linalg.eigh(np.cov(sample.T, bias=True))[1]

        parts: list[Blocks] = []
        sums = np.zeros((size, len(process.trend.basis) + 1))
        offsets = np.zeros(size)
        for written in each_chunk(partial(_write_points, scratch, axes)):
            if written.blocks is not None:
                parts.append(written.blocks)
            sums += written.sums
            offsets += written.offsets
        estimates = process.trend.mean(sums[:, :-1])
        variances = np.zeros(size)
        if not parts or not process.scale:
            return estimates + offsets, variances

        run = partial(mapped, executor=executor)
        blocks = Blocks.joined(parts)
        points = np.bincount(blocks.domains, blocks.sizes, size)
        is_large = points > out_of_core.POINTS_IN_MEMORY
        for domain in np.flatnonzero(is_large):
            own = blocks.take(blocks.domains == domain)
            estimates[domain], variances[domain] = self._large_total(
                own, sample @ axes, sums[domain], executor, scratch
            )

        groups = _group_small_domains(np.where(is_large, 0, points))
        batches = (
            _Batch(domains, blocks.take(np.isin(blocks.domains, domains)), sums[domains])
            for domains in groups
        )
        job = partial(_krige_in_memory, process, axes, process.gives_variance_bounds(size))
        for domains, kriged in zip(groups, run(job, batches), strict=True):
            estimates[domains], variances[domains] = kriged
        return estimates + offsets, variances

    def _large_total(
        self, blocks: Blocks, sample: Floats, sums: Floats, executor: Any, scratch: Scratch
    ) -> tuple[float, float]:
        """Return the total of a domain that does not fit in memory, and its mean squared error."""
        process = self.process
        run = partial(mapped, executor=executor)
        points = WeightedPoints(blocks.parts())
        if executor is not None:
            points = replace(points, run=run)
        swept = process.total_by_sweep(points, sample, sums[:-1], sums[-1])
        if swept is not None:
            return swept
        covariance_sums = out_of_core.domain_sums(process.kernel, blocks, sample, run, scratch)
        return process.total_from_covariance_sums(*covariance_sums, sums[:-1], sums[-1])


def _write_points(scratch: Scratch, axes: Floats, chunk: Chunk) -> _Written:
    """Write a chunk's points to disk, and sum its design and its offset by domain."""
    predictor = chunk.predictor()
    assert isinstance(predictor, KrigingPredictor)
    b = chunk.masses
    offsets = predictor.offset_totals(chunk.weights, chunk.domains, len(chunk.index))
    sums = np.column_stack([chunk.sums(b * x) for x in (*predictor.design.T, chunk.weights)])
    rows = np.flatnonzero(b)
    if not len(rows):
        return _Written(None, sums, offsets)
    weighted = slice(None) if len(rows) == len(b) else rows
    points = predictor.process.kernel.place(predictor.points[weighted])
    if predictor.process.kernel.space.globe:
        points = points @ axes
    blocks = Blocks.write(scratch, points, b[weighted], chunk.domains[weighted])
    return _Written(blocks, sums, offsets)


def _group_small_domains(points: Floats) -> list[Integers]:
    """Group the domains that have points, so that each group about fills the memory."""
    group = np.where(points == 0, -1, np.cumsum(points) // out_of_core.POINTS_IN_MEMORY)
    return [np.flatnonzero(group == number) for number in np.unique(group[group >= 0])]


def _krige_in_memory(
    process: Process, axes: Floats, locally: bool, batch: _Batch
) -> tuple[Floats, Floats]:
    points, b = batch.blocks.read()
    codes = np.repeat(np.searchsorted(batch.domains, batch.blocks.domains), batch.blocks.sizes)
    design_sums = batch.sums[:, :-1]
    return process.totals_from_design_sums(
        points @ axes.T, b, codes, design_sums, batch.sums[:, -1], locally
    )
