"""Whether a formula is only arithmetic on columns, and so may come from a file."""

import ast
import re
import unicodedata
from typing import Any

from fpcore.tables.formula import columns_of, parse_terms

_ARITHMETIC = "abs sqrt square cbrt exp expm1 log log1p log2 log10 power sin cos tan arctan tanh"
_OF_NUMPY = f"{_ARITHMETIC} floor ceil round sign minimum maximum clip where radians pi e"
_CONTRASTS = "Treatment", "Sum", "Helmert", "Diff", "Poly"
_FUNCTIONS = {
    *("C", "I", "Q", "bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize"),
    *("abs", "sqrt", "exp", "exp2", "exp10", "log", "log2", "log10", *_CONTRASTS),
    *(f"np.{name}" for name in _OF_NUMPY.split()),
    *(f"contr.{name.lower()}" for name in _CONTRASTS),
}
_JOINTS = ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List, ast.Tuple


def code_in(formula: str, columns: list[Any]) -> str | None:
    """The first term that does more than apply known functions to columns and constants."""
    for factor in parse_terms(formula):
        if factor.eval_method.value == "python" and not _is_plain(
            factor.expr, columns_of(factor, columns)
        ):
            return str(factor.expr)
    return None


def _is_plain(code: str, columns: list[str]) -> bool:
    if unicodedata.normalize("NFKC", code) != code or re.search(r"[\\#\n\r]", code):
        return False
    pieces = code.split("`")  # names in backticks are the odd ones
    if len(pieces) % 2 == 0 or any(name not in columns for name in pieces[1::2]):
        return False
    if len(pieces) > 1 and re.search("['\"]", "".join(pieces[:-1])):
        return False
    try:
        return _is_known(ast.parse(" 0 ".join(pieces[::2]).strip(), mode="eval").body, columns)
    except (SyntaxError, ValueError, RecursionError):
        return False


def _is_known(node: ast.AST, columns: list[str]) -> bool:
    if isinstance(node, ast.Call):
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
        return ast.unparse(node.func) in _FUNCTIONS and all(_is_known(p, columns) for p in parts)
    if isinstance(node, ast.Name | ast.Attribute):
        return ast.unparse(node) in _FUNCTIONS or (
            isinstance(node, ast.Name) and node.id in columns
        )
    if isinstance(node, _JOINTS):
        parts = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        return all(_is_known(part, columns) for part in parts)
    return isinstance(node, ast.Constant)
