"""Saying when results are of an expression such as log(y), and not of the column y itself."""

from dataclasses import dataclass

import numpy as np

from fpcore._types import Booleans, Floats
from fpcore.errors import listing, warn
from fpcore.tables.responses import response_of
from fpcore.tables.table import Table, holds_numbers, plain

_LOGARITHMS = ("log", "log10", "log2", "log1p")
# A threshold is far from some values if it lies this many times their range beyond them.
_FAR = 0.5


@dataclass(frozen=True)
class Span:
    """The least and the greatest of some values."""

    low: float
    high: float

    @classmethod
    def of(cls, values: Floats) -> "Span":
        """Return the span of one or more values."""
        return cls(float(values.min()), float(values.max()))

    def distances(self, at: Floats) -> Floats:
        """Return how far each threshold lies beyond the span, in multiples of its length."""
        beyond = np.maximum(np.maximum(self.low - at, at - self.high), 0)
        return np.asarray(np.minimum(beyond, 1e100) / max(self.high - self.low, 1e-100))


@dataclass(frozen=True)
class ResponseScale:
    """The scale of a formula's left side. For a plain column, it changes and says nothing."""

    text: str | None = None  # the left side, if it is more than a column
    is_logarithm: bool = False
    response: Span = Span(0.0, 0.0)
    columns: tuple[tuple[str, Span], ...] = ()  # the numeric columns of the left side

    @classmethod
    def of(cls, formula: str, sample: Table, response: Floats) -> "ResponseScale":
        """Read the left side of a formula, which has the values `response` in the sample."""
        expression = response_of(formula, sample)
        if expression.is_column:
            return cls()
        columns = tuple(
            (name, Span.of(sample.numbers(name)))
            for name in expression.columns
            if holds_numbers(plain(sample.column(name)))
        )
        is_logarithm = (expression.function or "").rpartition(".")[2] in _LOGARITHMS
        return cls(expression.text, is_logarithm, Span.of(response), columns)

    def labelled(self, method: str) -> str:
        """Return a label for `Estimate.method` that says what the results are of."""
        return method if self.text is None else f"{method}, of {self.text}"

    def warn_of_thresholds(self, at: Floats | float) -> None:
        """Warn of thresholds that are far from the response, but suit one of its columns."""
        thresholds = np.ravel(at).astype(float)
        for name, span in self.columns:
            is_mistaken = self._is_mistaken(thresholds, span)
            if is_mistaken.any():
                warn(self._complaint(thresholds[is_mistaken], name))
                return

    def _is_mistaken(self, thresholds: Floats, column: Span) -> Booleans:
        """Mark the thresholds that are far from the response, and much nearer to a column."""
        from_response = self.response.distances(thresholds)
        is_nearer = column.distances(thresholds) < from_response / 2
        return np.asarray((from_response > _FAR) & is_nearer & np.isfinite(thresholds))

    def _complaint(self, thresholds: Floats, column: str) -> str:
        remedy = f"Give it on the scale of {self.text}"
        if self.is_logarithm:
            remedy += f', or put {column} on the left of the formula and use transform="log"'
        else:
            remedy += (
                f", or put {column} on the left of the formula. If it is skewed, use "
                'transform="log" or transform="box-cox"'
            )
        return (
            f"The results are of {self.text}, which runs from {self.response.low:.4g} to "
            f"{self.response.high:.4g} in the sample, but the threshold "
            f"{listing(thresholds.tolist(), 3)} looks like a value of {column} itself. {remedy}."
        )
