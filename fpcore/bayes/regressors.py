"""The regressors Z = [X U] of a Bayesian regression."""

from dataclasses import dataclass

import numpy as np

from fpcore._types import Floats
from fpcore.tables.formula import Encoding, Observations, encode
from fpcore.tables.table import Table


@dataclass(frozen=True, eq=False)
class Regressors:
    """Builds Z for any rows. X comes from the formula, and U from `extra` and the probabilities.

    Often the other columns already span the inclusion probabilities π. Then π gets no column of its
    own, and `combination` holds its coefficients on those columns.
    """

    main: Encoding
    extra: Encoding | None
    probabilities: str | None = None
    combination: Floats | None = None

    @classmethod
    def of(cls, data: Observations, extra: str | None, probabilities: str | None) -> "Regressors":
        """Learn the encoding from the sample, given U's formula and the name of π's column."""
        others = cls(data.encoding, None if extra is None else encode(extra, data.sample)[1])
        if probabilities is None:
            return others
        pi = data.sample.probabilities(probabilities)
        is_fitted = pi < 1  # A unit that is certain to be sampled has no weight in the fit.
        design = others.design(data.sample)[is_fitted]
        combination = np.linalg.lstsq(design, pi[is_fitted])[0]
        is_spanned = np.allclose(design @ combination, pi[is_fitted], rtol=1e-9, atol=0)
        return cls(others.main, others.extra, probabilities, combination if is_spanned else None)

    @property
    def names(self) -> list[str]:
        """The names of Z's columns."""
        names = list(self.main.names)
        if self.extra is not None:
            names += [name for name in self.extra.names if name != "Intercept"]
        if self.probabilities is not None and self.combination is None:
            names.append(self.probabilities)
        return names

    def design(self, table: Table) -> Floats:
        """Return Z for a table's rows, of shape (rows, coefficients)."""
        design = self.main.design(table)
        if self.extra is not None:
            is_kept = np.not_equal(self.extra.names, "Intercept")
            design = np.column_stack([design, self.extra.design(table)[:, is_kept]])
        if self.probabilities is None:
            return design
        pi = table.probabilities(self.probabilities)
        if self.combination is None:
            return np.column_stack([design, pi])
        is_spanned = np.isclose(design @ self.combination, pi, rtol=1e-6, atol=0)
        table.refuse(
            (pi < 1) & ~is_spanned,
            f"Column {self.probabilities!r} is collinear with the regressors in the sample, "
            "but not",
            "Its effect cannot be estimated: simplify the formula.",
        )
        return design
