"""The columns that a formula uses, which decide how a file's cells are typed."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from fpcore.tables.formula import _FACTOR_FUNCTIONS
from fpcore.tables.formula_parser import parse
from fpcore.tables.table import Table


class FormulaColumns(NamedTuple):
    """The response's numeric columns, the declared factors, and the other covariates."""

    response: Sequence[str] = ()
    factors: Sequence[str] = ()
    covariates: Sequence[str] = ()

    @classmethod
    def of(cls, formula: str | None, names: list[str]) -> "FormulaColumns":
        if formula is None:
            return cls()
        parsed = parse(formula, Table.of(pd.DataFrame(columns=names)))
        factors = [
            part.only_argument
            for part in parsed.factors
            if part.function in _FACTOR_FUNCTIONS and part.only_argument
        ]
        covariates = [name for name in parsed.covariates if name not in factors]
        if parsed.response is None or parsed.response.mentions_text:
            return cls((), factors, covariates)
        return cls(parsed.response.columns, factors, covariates)
