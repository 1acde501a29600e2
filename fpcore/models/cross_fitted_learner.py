"""Training copies of a user's learner, and reading their predictions."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from copy import deepcopy
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

from fpcore._types import Floats
from fpcore.errors import InputError, listing
from fpcore.runtime.machine import thread_count

_SEED_LIMIT = 2**31 - 1  # Some learners keep their seed in a signed 32-bit integer.


def check_learner(learner: object) -> None:
    """Refuse anything but an object with `fit`, and with `predict` or `predict_proba`."""
    if isinstance(learner, type):
        name = learner.__name__
        raise InputError(f"The learner must be an object and not a class. Write {name}().")
    if type(learner).__module__.startswith("fpcore."):
        raise InputError("fpcore's own models need no CrossFitted. Use their population(design=).")
    if not hasattr(learner, "fit") or not (hasattr(learner, "predict") or is_classifier(learner)):
        raise InputError(
            "The learner must have the methods fit(X, y) and predict(X), as scikit-learn's "
            f"regressors and classifiers do. It is {learner!r}."
        )


def is_classifier(learner: object) -> bool:
    """Return whether the learner predicts the probabilities of classes."""
    return hasattr(learner, "predict_proba")


def untrained_copy(learner: Any) -> Any:
    """Return a copy that shares nothing with the learner, and has forgotten any earlier fit."""
    try:
        copied = deepcopy(learner)
    except Exception as error:
        raise InputError(
            f"Each fold needs its own copy of the learner, which cannot be copied ({error}). "
            "Create any connection, file or lock inside its fit method."
        ) from error
    return copied.__sklearn_clone__() if hasattr(copied, "__sklearn_clone__") else copied


def learner_threads() -> AbstractContextManager[Any]:
    """Keep a learner's OpenMP threads within fpcore's own limit.

    A forked worker has a limit of one thread. With more, OpenMP could wait there for ever for the
    threads that its parent had.
    """
    openmp = ThreadpoolController().select(user_api="openmp")
    allowed = [library["num_threads"] for library in openmp.info()]
    return openmp.limit(limits=min([thread_count(), *allowed]))  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class TrainedLearner:
    """A learner after training, which gives the expected response of any rows."""

    learner: Any
    columns: list[str] | None  # the features' names, if the learner needs a DataFrame
    classes: Floats | None  # for a classifier, the response of each column of `predict_proba`

    def expected(self, features: Floats) -> Floats:
        """Return the expected response of each row of the features, of shape (rows,)."""
        if self.classes is not None and len(self.classes) == 1:
            return np.full(len(features), self.classes[0])
        given = _as_input(features, self.columns)
        with _explaining_failure(self.learner, "predict"):
            predict = self.learner.predict if self.classes is None else self.learner.predict_proba
            output = np.asarray(predict(given), dtype=np.float64)
        if self.classes is None:
            return _checked(output, len(features), columns=1)[:, 0]
        if len(self.classes) == 2 and output.shape == (len(features),):
            output = np.column_stack([1 - output, output])  # It gave the higher class's alone.
        return _checked(output, len(features), len(self.classes)) @ self.classes


def train(
    template: Any, features: Floats, names: list[str], response: Floats, rng: np.random.Generator
) -> TrainedLearner:
    """Train a seeded copy of the template.

    The features are given as an array. A learner that refuses one, such as a pipeline that picks
    its columns by name, gets a DataFrame.
    """
    classes = None
    target: np.typing.NDArray[Any] = response
    if is_classifier(template):
        classes, codes = np.unique(response, return_inverse=True)
        if len(classes) == 1:  # Most classifiers refuse this, as they may with a rare outcome.
            return TrainedLearner(None, None, classes)
        is_whole = np.array_equal(classes, np.rint(classes))
        target = response.astype(np.int64) if is_whole else codes
    seed = int(rng.integers(_SEED_LIMIT))

    def fitted(columns: list[str] | None) -> TrainedLearner:
        learner = untrained_copy(template)
        _seed(learner, np.random.default_rng(seed), set())
        learner.fit(_as_input(features, columns), target.copy())
        if classes is None or not hasattr(learner, "classes_"):
            return TrainedLearner(learner, columns, classes)
        own_order = np.searchsorted(np.unique(target), learner.classes_)
        return TrainedLearner(learner, columns, classes[own_order])

    with _explaining_failure(template, f"fit {len(response):,} rows of {listing(names)}"):
        try:
            return fitted(None)
        except (ValueError, TypeError, IndexError, AttributeError):
            return fitted(names)


def _seed(value: Any, rng: np.random.Generator, visited: set[int]) -> None:
    """Give a seed to each `random_state` that is None, in the learner and in all that it holds."""
    if id(value) in visited or isinstance(value, type | ModuleType):
        return
    visited.add(id(value))
    if isinstance(value, list | tuple):
        parts = list(value)
    elif isinstance(value, Mapping):
        parts = list(value.values())
    else:
        attributes = getattr(value, "__dict__", {})
        if attributes.get("random_state", 0) is None:
            attributes["random_state"] = int(rng.integers(_SEED_LIMIT))
        parts = list(attributes.values())
    for part in parts:
        _seed(part, rng, visited)


def _as_input(features: Floats, columns: list[str] | None) -> Any:
    """Return a copy of the features, which the learner is free to overwrite."""
    copied = features.copy()
    return copied if columns is None else pd.DataFrame(copied, columns=columns)


def _checked(output: Floats, rows: int, columns: int) -> Floats:
    """Return a learner's output with the shape (rows, columns), if it is that and is finite."""
    if output.shape != (rows, columns) and (columns, output.shape) != (1, (rows,)):
        wanted = "one number" if columns == 1 else f"the probabilities of {columns} classes"
        raise InputError(
            f"The learner must predict {wanted} for each row, but for {rows:,} rows it gave an "
            f"array of shape {output.shape}."
        )
    if not np.isfinite(output).all():
        raise InputError(
            "The learner predicted a missing or infinite value. Change its settings so that every "
            "unit gets a number, also one that is unlike those it was trained on."
        )
    return output.reshape(rows, columns)


@contextmanager
def _explaining_failure(learner: object, task: str) -> Iterator[None]:
    """Turn the learner's own exception into an error that says what it was asked to do."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"The learner {type(learner).__name__} could not {task}. Check its settings against "
            f"its own message. {type(error).__name__}: {error}"
        ) from error
