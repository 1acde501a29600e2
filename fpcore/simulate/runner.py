"""Running trials: their random streams, their workers and their checkpoints."""

import time
import zlib
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fpcore._progress import progress
from fpcore._types import Seed
from fpcore.errors import InputError, check_integer, gathering_warnings, warn
from fpcore.kernels.inputs import as_generator
from fpcore.runtime.executors import alone, check_executor, forked, mapped
from fpcore.runtime.machine import require_memory, thread_count
from fpcore.simulate.checkpoint import Checkpoint, Record, Trials
from fpcore.simulate.resuming import still_agree, without_passing_failures

Folder = str | PathLike[str] | None

_BYTES_PER_RECORD = 500  # as lists of Python objects, and then as a row of the result
_CHUNK_SECONDS = 0.25
_PILOT_SECONDS = 0.05
_PARALLEL_FROM = 0.3  # seconds of work


@dataclass(frozen=True)
class Streams:
    """A trial's random numbers. Each use has its own, whatever else the study holds."""

    seed: int
    trial: int

    def __call__(self, use: str) -> np.random.Generator:
        key = self.trial, zlib.crc32(use.encode())
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


Trial = Callable[[Streams], list[Record]]


def attempt(job: Callable[..., Any], *arguments: Any) -> tuple[Any, str | None, str | None]:
    """The result or None, the error, and the warnings."""
    with gathering_warnings() as messages:
        try:
            return job(*arguments), None, joined(*messages)
        except Exception as error:
            return None, f"{type(error).__name__}: {error}", joined(*messages)


def joined(*warnings: str | None) -> str | None:
    """Return the warnings of a trial's steps as one text, or None if there were none."""
    return " ".join(filter(None, warnings)) or None


def run(
    trial: Trial,
    trials: int,
    rng: Seed,
    executor: Any,
    workers: int | None,
    folder: Folder,
    settings: Sequence[object],
    records_per_trial: int,
) -> list[Record]:
    """Return every trial's records in order, each with the trial's number first.

    A checkpoint knows the study by its `settings`, whose order is part of the format.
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
        checkpoint, done = _resumed(trial, Path(folder), settings, seed, rng is None)
        seed = checkpoint.seed
    waiting = [number for number in range(trials) if number not in done]
    if checkpoint and waiting:
        checkpoint.prepare_to_save()
    with closing(_results(_Chunk(trial, seed), waiting, executor, workers)) as chunks:
        for chunk in chunks:
            done |= chunk
            if checkpoint:
                checkpoint.save(chunk)
    return [[number, *record] for number in range(trials) for record in done[number]]


def _resumed(
    trial: Trial, folder: Path, settings: Sequence[object], seed: int, any_seed: bool
) -> tuple[Checkpoint, Trials]:
    """Open a checkpoint, and return it with the trials that need not be run again."""
    checkpoint = Checkpoint(folder, settings, seed, any_seed)
    stored = checkpoint.load()

    def replay(number: int) -> list[Record]:
        return alone(trial, Streams(checkpoint.seed, number))

    if still_agree(checkpoint, stored, replay):
        return checkpoint, without_passing_failures(stored, replay)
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
    return _resumed(trial, folder / "rerun", settings, checkpoint.seed, False)


@dataclass(frozen=True)
class _Chunk:
    trial: Trial
    seed: int

    def __call__(self, numbers: list[int]) -> Trials:
        return {k: self.trial(Streams(self.seed, k)) for k in numbers}


def _results(
    job: _Chunk, waiting: list[int], executor: Any, workers: int
) -> Generator[Trials, None, None]:
    """The first few run here, which loads what they need and shows how long one takes."""
    times: list[float] = []
    while len(times) < min(len(waiting), 1 if sum(times) > 10 else 3) or (
        len(times) < len(waiting) and sum(times[1:]) < _PILOT_SECONDS
    ):
        start = time.perf_counter()
        result = alone(job, [waiting[len(times)]])
        times.append(time.perf_counter() - start)
        yield result
    if rest := waiting[len(times) :]:
        each = float(np.median(times)) + 1e-6
        size = max(min(int(_CHUNK_SECONDS / each), len(rest) // (8 * workers)), 1)
        chunks = [rest[start : start + size] for start in range(0, len(rest), size)]
        if executor is None:
            is_worthwhile = each * len(rest) > _PARALLEL_FROM
            results = forked(job, chunks, min(workers, len(chunks)) if is_worthwhile else 1)
        else:
            results = mapped(job, chunks, executor)
        yield from progress(results, "Trials", len(chunks))
