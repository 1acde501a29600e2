"""A sample split into folds, each of which is predicted by a learner trained on the others."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fpcore._progress import progress
from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.models.cross_fitted_learner import TrainedLearner, learner_threads, train
from fpcore.runtime.machine import require_memory

_ROWS_PER_CALL = 2**16  # This bounds what a learner holds while it predicts.
_BYTES_PER_PREDICTION = 40  # with the copies that a distribution function makes


@dataclass(frozen=True, eq=False)
class Training:
    """All that decides the learners, apart from the clusters."""

    template: Any  # an untrained copy of the user's learner
    features: Floats  # of shape (n, p)
    names: list[str]
    response: Floats  # less any offset
    folds: int
    seed: int


@dataclass(frozen=True, eq=False)
class Folds:
    """The fold of each observed unit, the learner trained without it, and its residual."""

    training: Training
    membership: Integers
    learners: list[TrainedLearner]
    residuals: Floats
    is_by_cluster: bool
    _regrouped: dict[bytes, "Folds"] = field(default_factory=dict)

    @classmethod
    def of(cls, training: Training, clusters: Integers | None) -> "Folds":
        """Split the sample at random, with each cluster in one fold, and train the learners."""
        rng = np.random.default_rng(training.seed)
        features = training.features
        response = training.response
        # Sorting before shuffling makes the result independent of the order of the table's rows.
        order = np.lexsort((*features.T, response))[rng.permutation(len(response))]
        membership = np.empty(len(response), dtype=np.intp)
        membership[order] = _deal(order if clusters is None else clusters[order], training, rng)

        learners = []
        residuals = np.empty(len(response))
        with learner_threads():
            for fold in progress(range(membership.max() + 1), "Folds"):
                held_out = order[membership[order] == fold]
                kept = order[membership[order] != fold]
                learner = train(
                    training.template, features[kept], training.names, response[kept], rng
                )
                residuals[held_out] = response[held_out] - learner.expected(features[held_out])
                learners.append(learner)
        return cls(training, membership, learners, residuals, is_by_cluster=clusters is not None)

    @property
    def mean_squared_error(self) -> float:
        """The mean of the squared out-of-fold residuals."""
        return float(np.mean(self.residuals**2))

    def by_unit(self) -> "Folds":
        """Return folds that take no account of clusters, and train again only if need be."""
        if not self.is_by_cluster:
            return self
        if b"" not in self._regrouped:
            self._regrouped[b""] = Folds.of(self.training, None)
        return self._regrouped[b""]

    def keeping_whole(self, clusters: Integers) -> "Folds":
        """Return folds that split none of these clusters, and train again only if need be."""
        _, first_rows, codes = np.unique(clusters, return_index=True, return_inverse=True)
        leaders = first_rows[codes]  # the first row of each row's cluster
        if np.array_equal(self.membership, self.membership[leaders]):
            return self
        key = leaders.tobytes()
        if key not in self._regrouped:
            self._regrouped[key] = Folds.of(self.training, leaders)
        return self._regrouped[key]

    def mean_predictions(self, features: Floats) -> Floats:
        """Return the mean of the learners' predictions of each row.

        Under simple random sampling, a fold and the nonsample are alike to the learner that saw
        neither. So the out-of-fold residuals have the same expected mean as the errors of this
        prediction. With folds of one size the difference estimator is then exactly unbiased,
        whatever the learner. That is not so for one learner trained on the whole sample.
        """
        means = np.empty(len(features))
        for rows in _batches(len(features)):
            means[rows] = self._predict(features[rows]).mean(axis=1)
        return means

    def predictions(self, features: Floats) -> Floats:
        """Return each learner's prediction of each row, of shape (rows, folds)."""
        shape = len(features), len(self.learners)
        require_memory(
            _BYTES_PER_PREDICTION * shape[0] * shape[1],
            f"Holding the predictions of {shape[0]:,} rows by {shape[1]:,} folds",
            "Use fewer folds, or give the nonsample in parts.",
        )
        predictions = np.empty(shape)
        for rows in _batches(len(features)):
            predictions[rows] = self._predict(features[rows])
        return predictions

    def _predict(self, features: Floats) -> Floats:
        with learner_threads():
            return np.column_stack([learner.expected(features) for learner in self.learners])


def _batches(rows: int) -> Iterable[slice]:
    """Split so many rows into those that a learner is given at one time."""
    starts = range(0, rows, _ROWS_PER_CALL)
    return progress([slice(start, start + _ROWS_PER_CALL) for start in starts], "Predicting")


def _deal(clusters: Integers, training: Training, rng: np.random.Generator) -> Integers:
    """Deal the rows' clusters out to the folds at random, and return each row's fold.

    The folds get equal numbers of clusters, whatever their sizes, so that each fold is a random
    sample of the clusters.
    """
    codes, distinct = pd.factorize(clusters)
    if len(distinct) < 2:
        raise InputError(
            "Cross-fitting predicts each unit from those of other clusters, so it needs at least "
            "two observed units, in at least two clusters."
        )
    return np.asarray((rng.permutation(len(distinct)) % training.folds)[codes])
