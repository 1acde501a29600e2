"""The matrix X of a small-area model, for the sample and for any other rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from fpcore._types import Floats
from fpcore.errors import InputError, check_choice
from fpcore.smallarea.sample import AreaSample, has_weights, read_weights
from fpcore.tables.formula import Encoding
from fpcore.tables.table import Table

Augment = Literal["probability", "log", "weight"]


class _Augmentation(NamedTuple):
    """A covariate that is a function of the survey weight."""

    label: str  # with a place for the name of the weights' column
    of_weights: Callable[[Floats], Floats]


_AUGMENTATIONS = {
    "probability": _Augmentation("1 / {}", lambda weights: 1 / weights),
    "log": _Augmentation("log(1 / {})", lambda weights: -np.log(weights)),
    "weight": _Augmentation("{}", lambda weights: weights),
}


def covariates(encoding: Encoding, table: Table, design: Floats | None = None) -> Floats:
    """Return the rows' design, with any offset as a last column, since weights may follow it."""
    if design is None:
        design = encoding.design(table)
    return np.column_stack([design, encoding.offset(table)]) if encoding.has_offset else design


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """The formula's columns, and in an augmented model one more (Verret et al. 2015).

    That column is the function `augment` of the survey weights in the column `weights`.
    """

    sample: AreaSample
    weights: str | None = None
    augment: Augment | None = None

    def __post_init__(self) -> None:
        if self.augment is not None:
            check_choice("augment", self.augment, _AUGMENTATIONS)

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        names = list(self.sample.data.encoding.names)
        if self.augment is not None:
            names.append(_AUGMENTATIONS[self.augment].label.format(self.weights))
        return names

    @property
    def observed(self) -> Floats:
        """The sample's matrix, of shape (observations, columns)."""
        design = self.sample.data.design
        if self.augment is None:
            return design
        added = _AUGMENTATIONS[self.augment].of_weights(self.sample.weights)
        return np.column_stack([design, added])

    @property
    def observed_offset(self) -> Floats:
        """The formula's offset for each observation, or zeros if it has none."""
        return self.sample.data.offset

    def offset(self, table: Table) -> Floats:
        """Return the formula's offset for each row, on the scale of the linear predictor."""
        return self.sample.data.encoding.offset(table)

    def reads_weights_of(self, table: Table) -> bool:
        """Return whether the model is augmented and the table has the weights for that."""
        return self.augment is not None and has_weights(table, self.weights)

    def for_rows(self, table: Table, counts: Floats | None) -> Floats:
        """Return the matrix of a table's rows. `counts` are given if they are a whole nonsample."""
        design = self.sample.data.encoding.design(table)
        if self.augment is None:
            return design
        added: Floats
        if not len(table):
            added = np.ones(0)
        elif self.reads_weights_of(table):
            added = _AUGMENTATIONS[self.augment].of_weights(read_weights(table, str(self.weights)))
        elif self.augment == "probability" and counts is not None:
            added = self._mean_probabilities(table, counts)
        else:
            raise InputError(f"The augmented model needs column {self.weights!r} in {table.role}.")
        return np.column_stack([design, added])

    def _mean_probabilities(self, nonsample: Table, counts: Floats) -> Floats:
        """Return, for each row, the mean inclusion probability of its area's unobserved units.

        An area's probabilities sum to its sample size. So those of its unobserved units sum to
        Σ (1 − π) over its sample. An unsampled area takes the mean of the sampled areas' units.
        """
        sample = self.sample
        sample.require_expansion_weights()
        codes, unsampled = sample.area_codes(nonsample)
        sampled = len(sample.areas)
        area_count = sampled + len(unsampled)
        totals = np.bincount(sample.codes, 1 - 1 / sample.weights, area_count)
        sizes = np.bincount(codes, counts, area_count)
        totals[sampled:] = sizes[sampled:] * totals.sum() / max(sizes[:sampled].sum(), 1)
        return np.asarray((totals / np.maximum(sizes, 1))[codes])
