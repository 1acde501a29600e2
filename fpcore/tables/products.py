"""Design matrices of numbers alone, which need no contrasts and so no help from formulaic."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.tables.formula_parser import Formula


@dataclass(frozen=True)
class Products:
    """A design in which each column is a product of expressions. The intercept is that of none."""

    terms: tuple[tuple[str, ...], ...]  # the texts of each column's expressions

    @classmethod
    def of(cls, formula: Formula, values: dict[str, Any], rows: int) -> "Products | None":
        """Return a formula's design, or None unless each expression's value is one number a row."""
        terms = []
        for term in formula.terms:
            texts = tuple(factor.expr for factor in term.factors)
            is_literal = [factor.eval_method.value == "literal" for factor in term.factors]
            if texts == ("1",) and all(is_literal):
                terms.append(())
            elif not any(is_literal) and all(_is_plain(values[text], rows) for text in texts):
                terms.append(texts)
            else:
                return None
        return cls(tuple(terms)) if terms else None

    @property
    def column_names(self) -> list[str]:
        """The names that formulaic would give the columns."""
        return [":".join(term) or "Intercept" for term in self.terms]

    def fill(self, design: Floats, values: dict[str, Any]) -> None:
        """Set a design (rows, columns) from the expressions' values on those rows."""
        design[:] = 1
        for column, term in zip(design.T, self.terms, strict=True):
            for text in term:
                column *= np.asarray(values[text], dtype=np.float64).reshape(len(design))


def _is_plain(value: Any, rows: int) -> bool:
    """Return whether a value is a vector of doubles, without formulaic's wrapper around it."""
    is_array = type(value) in (pd.Series, np.ndarray)
    return is_array and value.dtype == np.float64 and value.shape == (rows,)
