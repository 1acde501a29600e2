"""Deciding which of a checkpoint's trials still stand."""

import re
import time
from collections.abc import Callable, Sequence

import numpy as np

from fpcore.errors import warn
from fpcore.simulate.checkpoint import Checkpoint
from fpcore.simulate.records import Record, Trials, error_of, errors_of, numbers_of

Replay = Callable[[int], list[Record]]  # runs the trial of that number again

_REPLAY_SECONDS = 10.0

# Failures that say more about the machine at the time than about the trial.
_OF_THE_MACHINE = re.compile(r"memory|alloc|\[Errno|^(OS|Timeout|Connection\w*)Error", re.I)


def still_agree(
    checkpoint: Checkpoint, stored: Trials, replay: Replay, refined: Sequence[str]
) -> bool:
    """Return whether stored trials give the same results when they are run again.

    A digest misses some of what a function reads from outside, such as a global sample size, so
    one trial is always replayed. If the digest has missed more, or a global is known to have
    changed, as many are replayed as time allows. In a checkpoint that was begun in the first
    format, the records whose first key is among the `refined` are not compared.
    """
    excused = refined if checkpoint.began_in_first_format else ()
    numbers = sorted(stored, key=lambda number: (len(errors_of(stored[number])), number))
    deadline = time.monotonic() + _REPLAY_SECONDS
    for count, number in enumerate(numbers):
        if count == 1 and checkpoint.is_identified and not checkpoint.has_changed_globals():
            break
        if count and time.monotonic() > deadline:
            warn(
                f"The checkpoint {checkpoint.folder} does not record all the data that the "
                f"study's functions hold. {count:,} of its {len(numbers):,} trials were run again, "
                "and agreed. If those data have changed, choose another folder."
            )
            break
        if not _agree(replay(number), stored[number], excused):
            return False
    return True


def without_transient_failures(stored: Trials, replay: Replay) -> Trials:
    """Return the stored trials, less those whose failure might not happen again.

    Those are the failures for want of memory or another resource, and any other kind of failure
    that does not recur when its first trial is replayed.
    """
    trials_of_kind: dict[str, list[int]] = {}
    for number in sorted(stored):
        for error in errors_of(stored[number]):
            trials_of_kind.setdefault(_kind(error), []).append(number)
    doubtful: set[int] = set()
    for kind, numbers in trials_of_kind.items():
        if not kind or kind not in map(_kind, errors_of(replay(numbers[0]))):
            doubtful.update(numbers)
    return {number: records for number, records in stored.items() if number not in doubtful}


def _kind(error: str) -> str:
    """Return an error's type and first words, or an empty text if it is the machine's."""
    if _OF_THE_MACHINE.search(error):
        return ""
    return " ".join(re.sub(r"\d+", "", error).split()[:3]) or "?"


def _agree(again: list[Record], stored: list[Record], excused: Sequence[str]) -> bool:
    """Compare the numbers of two runs of a trial, apart from the records that failed in either."""
    if len(again) != len(stored):  # A trial whose population failed has no domains.
        return any(len(errors_of(run)) == len(run) for run in (again, stored))
    for new, old in zip(again, stored, strict=True):
        new_error = error_of(new)
        is_machine_failure = new_error and not _kind(new_error)
        if error_of(old) or is_machine_failure or old[0] in excused:
            continue
        if not np.allclose(numbers_of(new), numbers_of(old), rtol=1e-4, atol=0, equal_nan=True):
            return False
    return True
