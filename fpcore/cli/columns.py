"""The columns that a formula uses, which decide how a file's cells are typed."""

from typing import NamedTuple

from fpcore.tables.formula import columns_of, parse


class FormulaColumns(NamedTuple):
    """The columns left of the ~, those that are declared as factors, and the other covariates."""

    response: list[str]
    factors: list[str]
    covariates: list[str]

    @classmethod
    def of(cls, formula: str | None, names: list[str]) -> "FormulaColumns":
        found = cls([], [], [])
        if formula is None:
            return found
        left, right = parse(formula)
        for factor in (factor for term in left for factor in term.factors):
            found.response.extend(columns_of(factor, names))
        for factor in (factor for term in right for factor in term.factors):
            group = found.factors if factor.expr.startswith("C(") else found.covariates
            group.extend(columns_of(factor, names))
        return found._replace(covariates=[n for n in found.covariates if n not in found.factors])
