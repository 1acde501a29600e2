"""The columns that a formula uses, which decide how a file's cells are typed."""

from collections.abc import Sequence
from typing import NamedTuple

from fpcore.tables.formula_parser import parse_with_names


class FormulaColumns(NamedTuple):
    """The response's columns, the declared factors, and the other covariates."""

    response: Sequence[str] = ()
    factors: Sequence[str] = ()
    covariates: Sequence[str] = ()

    @classmethod
    def of(cls, formula: str | None, names: list[str]) -> "FormulaColumns":
        """Sort the columns that a formula uses, given the `names` that the file has."""
        if formula is None:
            return cls()
        parsed = parse_with_names(formula, names)
        factors = sorted(parsed.named_as_factors)
        covariates = [name for name in parsed.covariates if name not in factors]
        response = () if parsed.response is None else parsed.response.columns
        return cls(response, factors, covariates)
