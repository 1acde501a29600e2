"""Running trials: their random streams, their workers and their checkpoints."""

import time
import zlib
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from fpcore._progress import progress
from fpcore._types import Seed
from fpcore.errors import InputError, check_integer, warn
from fpcore.kernels.inputs import as_generator
from fpcore.runtime.executors import alone, check_executor, forked, mapped
from fpcore.runtime.machine import require_memory, thread_count
from fpcore.simulate.checkpoint import Checkpoint
from fpcore.simulate.records import Record, Trials, keeping_other_warnings
from fpcore.simulate.resuming import still_agree, without_transient_failures

Folder = str | PathLike[str] | None

_BYTES_PER_RECORD = 500  # as lists of Python objects, and then as a row of the result
_BATCH_SECONDS = 0.25  # A worker gets about this much work at a time.
_BATCHES_PER_WORKER = 8  # With at least this many, the workers finish at about the same time.
_PARALLEL_FROM = 0.3  # Less work than this, in seconds, is not worth starting workers for.

# The pilot that times the trials runs at least so many of them, for at least so long.
_PILOT_TRIALS = 3
_PILOT_SECONDS = 0.05
_LONGEST_PILOT = 10.0  # After this many seconds, fewer trials will do.


@dataclass(frozen=True)
class RandomStreams:
    """A trial's random numbers. Each use has its own, whatever else the study holds."""

    seed: int
    trial: int

    def __call__(self, use: str) -> np.random.Generator:
        """Return the generator for the use of this name."""
        key = (self.trial, zlib.crc32(use.encode()))
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


Trial = Callable[[RandomStreams], list[Record]]


def run_trials(
    trial: Trial,
    *,
    trials: int,
    rng: Seed,
    executor: object,
    workers: int | None,
    folder: Folder,
    settings: Sequence[object],
    records_per_trial: int,
    refined: Sequence[str] = (),
) -> list[Record]:
    """Return every trial's records in order, each with the trial's number first.

    A checkpoint knows the study by its `settings`, whose order is part of the format. The records
    whose first key is among the `refined` have become more accurate since the first format. Those
    stored in it still stand, although they cannot be repeated to the digit.
    """
    trials = check_integer("trials", trials, 1, 10**9)
    require_memory(
        _BYTES_PER_RECORD * trials * records_per_trial,
        f"Holding the results of {trials:,} trials",
        "Run fewer trials, or fewer domains and estimators at a time.",
    )
    check_executor(executor)
    if executor is not None and workers is not None:
        raise InputError("An executor has its own workers. Leave out workers=.")
    workers = thread_count() if workers is None else check_integer("workers", workers, 1, 4096)
    seed = int(as_generator(rng).integers(2**63))
    checkpoint = None
    done: Trials = {}
    if folder is not None:
        checkpoint, done = _resumed(
            trial, Path(folder), settings, refined, seed, any_seed=rng is None
        )
        seed = checkpoint.seed
    waiting = [number for number in range(trials) if number not in done]
    if checkpoint and waiting:
        checkpoint.prepare_to_save()
    job = _TrialBatch(trial, seed)
    with closing(_finished_batches(job, waiting, executor, workers)) as batches:
        for batch in batches:
            done |= batch
            if checkpoint:
                checkpoint.save(batch)
    return [[number, *record] for number in range(trials) for record in done[number]]


def _resumed(
    trial: Trial,
    folder: Path,
    settings: Sequence[object],
    refined: Sequence[str],
    seed: int,
    any_seed: bool,
) -> tuple[Checkpoint, Trials]:
    """Open a checkpoint, and return it with the trials that need not be run again."""
    checkpoint = Checkpoint(folder, settings, seed, any_seed)
    stored = checkpoint.load()

    def replay(number: int) -> list[Record]:
        return alone(_TrialBatch(trial, checkpoint.seed), [number])[number]

    if still_agree(checkpoint, stored, replay, refined):
        return checkpoint, without_transient_failures(stored, replay)
    if not checkpoint.is_first_format:
        checkpoint.refuse(
            "a stored trial now gives other results. Either a setting has changed, or a function "
            "draws without its rng"
        )
    warn(
        f"The trials in the checkpoint {folder} are from an earlier fpcore, and now give other "
        "results. Either a method has been corrected or a setting has changed, so they are set "
        f"aside, and the study is kept in {folder / 'rerun'}."
    )
    return _resumed(trial, folder / "rerun", settings, refined, checkpoint.seed, any_seed=False)


@dataclass(frozen=True)
class _TrialBatch:
    """A worker's job, which runs the trials of the numbers that it is given."""

    trial: Trial
    seed: int

    def __call__(self, numbers: list[int]) -> Trials:
        with keeping_other_warnings():
            return {number: self.trial(RandomStreams(self.seed, number)) for number in numbers}


def _finished_batches(
    job: _TrialBatch, waiting: list[int], executor: object, workers: int
) -> Generator[Trials, None, None]:
    """Run the waiting trials, and yield their records in batches as they finish.

    A pilot of a few trials runs in this process. That loads what they need before any worker is
    forked, and shows how long a trial takes.
    """
    durations: list[float] = []
    for number in waiting:
        if _is_pilot_complete(durations):
            break
        start = time.perf_counter()
        records = alone(job, [number])
        durations.append(time.perf_counter() - start)
        yield records

    remaining = waiting[len(durations) :]
    if not remaining:
        return
    seconds_each = float(np.median(durations)) + 1e-6
    size = min(
        int(_BATCH_SECONDS / seconds_each), len(remaining) // (_BATCHES_PER_WORKER * workers)
    )
    size = max(size, 1)
    batches = [remaining[start : start + size] for start in range(0, len(remaining), size)]
    if executor is None:
        is_worthwhile = seconds_each * len(remaining) > _PARALLEL_FROM
        finished = forked(job, batches, min(workers, len(batches)) if is_worthwhile else 1)
    else:
        finished = mapped(job, batches, executor)
    with keeping_other_warnings():  # for workers that are threads of this process
        yield from progress(finished, "Trials", len(batches))


def _is_pilot_complete(durations: list[float]) -> bool:
    """Return whether enough trials have been timed. The first one's time includes its imports."""
    has_enough_trials = len(durations) >= _PILOT_TRIALS or sum(durations) > _LONGEST_PILOT
    return has_enough_trials and sum(durations[1:]) >= _PILOT_SECONDS
