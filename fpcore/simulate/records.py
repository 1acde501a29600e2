"""The record of one approach in one trial, and the capture of its errors and warnings.

A record is a list, because checkpoints keep it as JSON. It begins with labels, such as the names of
the sampler and the estimator, and ends with the `VALUES`.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from fpcore.errors import gathering_warnings

T = TypeVar("T")

Record = list[Any]
Trials = dict[int, list[Record]]  # the records of each trial, by its number

NUMBERS = ["truth", "estimate", "se", "lower", "upper"]
VALUES = [*NUMBERS, "error", "warning"]  # The last two are texts, or None.
NO_RESULTS = (np.nan, np.nan, np.nan, np.nan)  # an estimate, its standard error and its limits

_messages: ContextVar[list[str] | None] = ContextVar("fpcore_trial_warnings", default=None)


class Attempt(NamedTuple, Generic[T]):
    """The outcome of one step of a trial. If the step failed, there is an error and no result."""

    result: T | None
    error: str | None
    warning: str | None = None


def attempt(step: Callable[..., T], *arguments: Any) -> Attempt[T]:
    """Call a function, and keep its error and its warnings as text instead of raising them."""
    with gathering_warnings() as messages:
        token = _messages.set(messages)
        try:
            result = step(*arguments)
        except Exception as error:
            return Attempt(None, f"{type(error).__name__}: {error}", joined(*messages))
        finally:
            _messages.reset(token)
        return Attempt(result, None, joined(*messages))


@contextmanager
def keeping_other_warnings() -> Iterator[None]:
    """Let each `attempt` keep other libraries' warnings too, such as those of a learner.

    A warning that the user's filters ignore stays ignored. The filters belong to the whole process,
    so only its main thread changes them. That serves the threads and the forks that it waits for.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with warnings.catch_warnings():
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *place: Any) -> None:
            messages = _messages.get()
            text = f"{category.__name__}: {message}"
            if messages is None:
                show(message, category, *place)
            elif text not in messages:
                messages.append(text)

        filters: Any = warnings.filters
        filters[:] = [rule if rule[0] == "ignore" else ("always", *rule[1:]) for rule in filters]
        warnings.simplefilter("always", append=True)
        warnings.showwarning = keep  # type: ignore[assignment]
        yield


def joined(*texts: str | None) -> str | None:
    """Return the warnings of a trial's steps as one text, or None if there were none."""
    return " ".join(filter(None, texts)) or None


def numbers_of(record: Record) -> list[float]:
    """Return a record's truth, estimate, standard error and limits."""
    return record[-len(VALUES) : -2]


def error_of(record: Record) -> str | None:
    """Return a record's error, or None if it has none."""
    error: str | None = record[-2]
    return error


def errors_of(records: list[Record]) -> list[str]:
    """Return the errors of those of a trial's records that failed."""
    return list(filter(None, map(error_of, records)))
