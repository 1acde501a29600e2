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
    """The units that a sampler chose from a sampling frame.

    Attributes
    ----------
    rows : ndarray of int
        The positions of the chosen units in the frame.
    frame_probabilities : ndarray
        The inclusion probability of every unit of the frame.
    replacements : ndarray of int
        The positions of any replacement sites, stratum by stratum, in the order to use them.
    """

    rows: Integers
    frame_probabilities: Floats
    _frame: Table
    _options: dict[str, Any]  # the arguments of its Design
    replacements: Integers = field(default_factory=lambda: np.empty(0, dtype=np.intp))

    @property
    def probabilities(self) -> Floats:
        """The inclusion probability of each chosen unit."""
        return self.frame_probabilities[self.rows]

    @property
    def weights(self) -> Floats:
        """The design weight of each chosen unit, which is one over its inclusion probability."""
        return 1 / self.probabilities

    @property
    def table(self) -> Any:
        """The chosen rows of the frame, as the same kind of table and with no column added."""
        return self._frame.take(self.rows).to_native()

    def design(
        self, measurements: object = None, *, id: str | None = None, **options: Any
    ) -> Design:
        """Return the design by which this sample was drawn, ready for estimates.

        Parameters
        ----------
        measurements : DataFrame, optional
            A table with a row for each chosen unit, holding the columns that the frame lacks.
        id : str, optional
            The column that matches the measurements to the frame's units.
        **options
            Arguments of `Design`, which override the sampler's own.

        Returns
        -------
        Design
            The design, with the variance estimator that suits the sampler.

        Examples
        --------
        >>> import fpcore as fp
        >>> sample = fp.sampling.simple_random({"plot": list(range(100))}, 4, rng=1)
        >>> measured = {"plot": sample.rows, "trees": [12, 7, 9, 16]}
        >>> sample.design(measured, id="plot").total("trees").estimate
        1100.0
        """
        if (measurements is None) != (id is None):
            raise InputError("measurements and id= go together: id matches them to the sample.")
        table: Any = self._frame.take(self.rows).detached("the sample")
        measured_columns = []
        if id is not None:
            measured = Table.of(measurements, "the table of measurements")
            table = join(self._frame.take(self.rows), measured, id)
            measured_columns = [name for name in measured.names if name != id]
        design = Design(table, **(self._defaults(options) | options))

        # Only the frame can say whether a domain of certain units has any others.
        if np.any(self.probabilities == 1):
            undrawn = self._frame.take(np.delete(np.arange(len(self._frame)), self.rows))
            shared_columns = [name for name in undrawn.names if name not in measured_columns]
            design._undrawn = Undrawn(undrawn, shared_columns)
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
        # The local variance is for samples of one stage.
        if "clusters" in given and "variance" not in given and "coords" in defaults:
            superseded |= {"variance", "coords"}
        return {name: value for name, value in defaults.items() if name not in superseded}

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<Sample of {len(self):,} from {len(self._frame):,} units>"
