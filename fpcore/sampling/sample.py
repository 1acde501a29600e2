"""The result of every sampler."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.design import Design
from fpcore.design.domains import Undrawn
from fpcore.errors import InputError
from fpcore.tables.labels import join, names_in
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
        measured = []
        if id is not None:
            more = Table.of(measurements, "the table of measurements")
            table = join(self._frame.take(self.rows), more, id)
            measured = [name for name in more.names if name != id]
        design = Design(table, **self._defaults(options) | options)

        # Only the frame can say whether a domain of certain units has any others.
        if np.any(self.probabilities == 1):
            rest = self._frame.take(np.delete(np.arange(len(self._frame)), self.rows))
            design._undrawn = Undrawn(rest, [name for name in rest.names if name not in measured])
        return design

    def _defaults(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return the sampler's own arguments of `Design`, less those that `options` supersede."""
        defaults: dict[str, Any] = {"probabilities": self.probabilities, **self._options}
        given = {name for name, value in options.items() if value is not None}
        superseded = set()
        if "weights" in given:
            superseded.add("probabilities")
        if given & {"replicates", "joint_probabilities", "coords"}:
            superseded.add("variance")
        if "coords" in given and tuple(names_in(options["coords"])) != defaults.get("coords"):
            superseded.add("crs")
        if "clusters" in given and "variance" not in given and "coords" in defaults:
            superseded |= {"variance", "coords"}
        return {name: value for name, value in defaults.items() if name not in superseded}

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<Sample of {len(self):,} from {len(self._frame):,} units>"
