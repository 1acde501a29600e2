"""The result of every sampler."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.design import Design
from fpcore.errors import InputError
from fpcore.tables.labels import join
from fpcore.tables.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """`rows` and `replacements` are positions in the frame. Replacements come in order of use."""

    rows: Integers
    frame_probabilities: Floats  # the inclusion probability of every unit
    _frame: Table
    _options: dict[str, Any]  # of its Design
    replacements: Integers = field(default_factory=lambda: np.empty(0, dtype=np.intp))

    @property
    def probabilities(self) -> Floats:
        return self.frame_probabilities[self.rows]

    @property
    def weights(self) -> Floats:
        return 1 / self.probabilities

    @property
    def table(self) -> Any:
        """The chosen rows of the frame, as the same kind of table and with no column added."""
        return self._frame.take(self.rows).to_native()

    def design(
        self, measurements: object = None, *, id: str | None = None, **options: Any
    ) -> Design:
        """The design that this sample was drawn by. `options` go to `Design`, and override.

        Columns that the frame lacks come from `measurements`, a table with a row for each chosen
        unit, matched by the column `id`.
        """
        if (measurements is None) != (id is None):
            raise InputError("measurements and id= go together: id matches them to the sample.")
        table = self.table
        if id is not None:
            table = join(
                self._frame.take(self.rows), Table.of(measurements, "the table of measurements"), id
            )
        known: dict[str, Any] = {"probabilities": self.probabilities, **self._options}
        return Design(table, **known | options)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<Sample of {len(self):,} from {len(self._frame):,} units>"
