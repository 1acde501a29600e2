"""The design matrix of a small-area model, and the cells of a nonsample."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fpcore._types import Floats
from fpcore.errors import InputError, check_choice
from fpcore.smallarea.sample import AreaSample, has_weights, read_weights
from fpcore.tables import labels
from fpcore.tables.formula import Encoding
from fpcore.tables.table import Table

Augment = Literal["probability", "log", "weight"]
_OF_WEIGHTS = {"probability": lambda w: 1 / w, "log": lambda w: -np.log(w), "weight": lambda w: w}
_NAMES = {"probability": "1 / {}", "log": "log(1 / {})", "weight": "{}"}


def covariates(encoding: Encoding, table: Table, design: Floats | None = None) -> Floats:
    """Return the rows' design, with any offset as a last column, since weights may follow it."""
    if design is None:
        design = encoding.design(table)
    return np.column_stack([design, encoding.offset(table)]) if encoding.has_offset else design


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """The formula's columns, and the function of the weights that Verret et al. (2015) add."""

    sample: AreaSample
    weights: str | None = None
    augment: Augment | None = None

    def __post_init__(self) -> None:
        if self.augment is not None:
            check_choice("augment", self.augment, _OF_WEIGHTS)

    @property
    def names(self) -> list[str]:
        added = [] if self.augment is None else [_NAMES[self.augment].format(self.weights)]
        return [*self.sample.data.encoding.names, *added]

    @property
    def observed(self) -> Floats:
        design = self.sample.data.design
        return (
            design
            if self.augment is None
            else np.column_stack([design, _OF_WEIGHTS[self.augment](self.sample.weights)])
        )

    @property
    def observed_offset(self) -> Floats:
        """Return the formula's offset for each observation, or zeros if it has none."""
        return self.sample.data.offset

    def offset(self, table: Table) -> Floats:
        """Return the formula's offset for each row, on the scale of the linear predictor."""
        return self.sample.data.encoding.offset(table)

    def knows_weights(self, table: Table) -> bool:
        return self.augment is not None and has_weights(table, self.weights)

    def __call__(self, table: Table, counts: Floats | None) -> Floats:
        """`counts` are given if the rows are a whole nonsample."""
        design = self.sample.data.encoding.design(table)
        if self.augment is None:
            return design
        if self.knows_weights(table) or not len(table):
            weights = read_weights(table, str(self.weights)) if len(table) else np.ones(0)
            return np.column_stack([design, _OF_WEIGHTS[self.augment](weights)])
        if self.augment != "probability" or counts is None:
            raise InputError(f"The augmented model needs column {self.weights!r} in {table.role}.")
        return np.column_stack([design, self._spare_probabilities(table, counts)])

    def _spare_probabilities(self, table: Table, counts: Floats) -> Floats:
        """An area's probabilities sum to its sample size, which gives the nonsample's mean."""
        sample = self.sample
        sample.require_expansion_weights()
        codes, new = labels.extend(sample.data.sample, table, sample.area)
        size = len(sample.areas) + len(new)
        spare = np.bincount(sample.codes, 1 - 1 / sample.weights, size)
        sizes = np.bincount(codes, counts, size)
        spare[len(sample.areas) :] = (
            sizes[len(sample.areas) :] * spare.sum() / max(sizes[: len(sample.areas)].sum(), 1)
        )
        return np.asarray((spare / np.maximum(sizes, 1))[codes])
