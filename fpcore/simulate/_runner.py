"""Running trials: their random streams, their workers and their checkpoints."""

import json
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fpcore._progress import progress
from fpcore._types import Seed
from fpcore.errors import InputError, check_integer, gathering_warnings
from fpcore.kernels._executors import alone, check_executor, forked, mapped
from fpcore.kernels._inputs import as_generator
from fpcore.kernels._runtime import thread_count
from fpcore.tables.files import write_bytes

Record = list[Any]  # of what JSON can hold
Folder = str | PathLike[str] | None

_FORMAT = 1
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
            return job(*arguments), None, " ".join(messages) or None
        except Exception as error:
            return None, f"{type(error).__name__}: {error}", " ".join(messages) or None


def run(
    trial: Trial,
    trials: int,
    rng: Seed,
    executor: Any,
    workers: int | None,
    folder: Folder,
    identity: Callable[[], str],
) -> list[Record]:
    """Every trial's records in order, each with the trial's number first."""
    trials = check_integer("trials", trials, 1, 10**9)
    check_executor(executor)
    if executor is not None and workers is not None:
        raise InputError("An executor has its own workers. Leave out workers=.")
    workers = thread_count() if workers is None else check_integer("workers", workers, 1, 4096)
    seed = int(as_generator(rng).integers(2**63))
    store = None if folder is None else _Checkpoint(Path(folder), identity(), seed, rng is None)
    done = store.load() if store else {}
    job = _Chunk(trial, store.seed if store else seed)
    if done and not _agree(alone(job, [first := min(done)])[first], done[first]):
        raise InputError(
            f"Cannot use the checkpoint {folder}: trial {first} now gives other results. Either a "
            "setting has changed, or a function draws without its rng. Choose another folder."
        )
    for chunk in _results(job, [k for k in range(trials) if k not in done], executor, workers):
        done |= chunk
        if store:
            store.save(chunk)
    return [[k, *record] for k in range(trials) for record in done[k]]


def _agree(again: list[Record], stored: list[Record]) -> bool:
    """The digest misses what a function reads from outside, such as a global sample size."""
    a, b = ([v for record in r for v in record if isinstance(v, float)] for r in (again, stored))
    return len(a) == len(b) and np.allclose(a, b, rtol=1e-4, atol=0, equal_nan=True)


@dataclass(frozen=True)
class _Chunk:
    trial: Trial
    seed: int

    def __call__(self, numbers: list[int]) -> dict[int, list[Record]]:
        return {k: self.trial(Streams(self.seed, k)) for k in numbers}


def _results(
    job: _Chunk, waiting: list[int], executor: Any, workers: int
) -> Iterator[dict[int, list[Record]]]:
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
            results = forked(job, chunks, workers if each * len(rest) > _PARALLEL_FROM else 1)
        else:
            results = mapped(job, chunks, executor)
        yield from progress(results, "Trials", len(chunks))


class _Checkpoint:
    """study.json names the study, and each other file holds some finished trials."""

    def __init__(self, folder: Path, identity: str, seed: int, any_seed: bool) -> None:
        self._folder, manifest = folder, folder / "study.json"
        wanted = {"format": _FORMAT, "study": identity, "seed": seed}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not manifest.exists():
                if any(folder.glob("trials-*.json")):
                    raise ValueError("it has trials but no study.json")
                write_bytes(manifest, json.dumps(wanted).encode())
            found = json.loads(manifest.read_text())
            if found["format"] > _FORMAT:
                raise ValueError("a newer fpcore wrote it")
            if found["study"] != identity or not (any_seed or found["seed"] == seed):
                raise ValueError("it holds a study with other data, settings or rng")
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"Cannot use the checkpoint {folder}: {error}. Choose another folder."
            ) from None
        self.seed: int = found["seed"]

    def load(self) -> dict[int, list[Record]]:
        done: dict[int, list[Record]] = {}
        for path in self._folder.glob("trials-*.json"):
            with suppress(ValueError):  # a power cut can tear a file, whose trials then run again
                done |= {int(k): records for k, records in json.loads(path.read_text()).items()}
        return done

    def save(self, chunk: dict[int, list[Record]]) -> None:
        write_bytes(
            self._folder / f"trials-{min(chunk):09}-{max(chunk):09}.json",
            json.dumps(chunk).encode(),
        )
