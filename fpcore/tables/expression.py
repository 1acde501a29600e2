"""One expression of a formula, such as `log(dist.m)` or `I(x^2)`, and its value on a table's rows.

An expression may be written in R's notation or in Python's. It is translated into Python, with a
generated name for each column. A summary inside it, such as the mean in `I(x - mean(x))`, is
computed once from the sample and reused for all other rows.
"""

import ast
import keyword
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Number
from types import CodeType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fpcore.tables.formula_functions import CONSTANTS, HARMLESS_NAMES, NAMESPACE, R_NAMES
from fpcore.tables.table import matches

# What an expression has learnt from the sample: summaries, and the knots and centres of transforms.
Memory: TypeAlias = dict[str, Any]

_COLUMN_PREFIX = "_column_"
_PIECE = re.compile(
    r"""
      \bQ\(\s*(?P<quote>['"])(?P<quoted>.+?)(?P=quote)\s*\)
    | `(?P<backticked>[^`]+)`
    | (?P<string>'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")
    | (?P<operator>%in%|%%|%/%|\^|&&?|\|\|?|!(?!=))
    | (?<![\w.])(?P<name>[^\W\d][\w.]*)(?P<use>\s*(?:\(|=(?!=)))?
    """,
    re.VERBOSE,
)
# These words bind as loosely as R's operators do, so `x > 1 & y < 2` means what it does in R.
_LOGIC = {"%in%": " in ", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_OPERATORS = {"^": "**", "%%": "%", "%/%": "//", **_LOGIC}
_CONNECTIVES = ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List, ast.Tuple


@dataclass(frozen=True)
class Expression:
    """An expression as the user wrote it, and as Python code whose k-th column is `_column_k`."""

    text: str
    code: str
    columns: tuple[str, ...]

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """Return the expression that is just a column."""
        return cls(name, f"{_COLUMN_PREFIX}0", (name,))

    @classmethod
    def parse(cls, text: str, names: Sequence[Any]) -> "Expression":
        """Translate an expression over a table with these column names."""
        columns: list[str] = []

        def alias(column: str) -> str:
            if column not in columns:
                columns.append(column)
            return f" {_COLUMN_PREFIX}{columns.index(column)}"

        def translate(piece: re.Match[str]) -> str:
            column = piece["quoted"] or piece["backticked"]
            if column:
                return alias(column)
            if piece["operator"]:
                return _OPERATORS[piece["operator"]]
            if piece["name"]:
                return _translate_name(piece["name"], piece["use"] or "", names, alias)
            return piece[0]

        try:
            tree = ast.parse(f"({_PIECE.sub(translate, text)})", mode="eval")
        except SyntaxError:
            raise ValueError(
                f"{text!r} is not an expression that can be read. Put a column name with spaces or "
                "signs in backticks, and write a range such as 1:3 as c(1, 2, 3)."
            ) from None
        return cls(text, ast.unparse(tree), tuple(columns))

    @property
    def is_column(self) -> bool:
        """Whether the expression is a column and nothing else."""
        return self.code == f"{_COLUMN_PREFIX}0"

    @property
    def function(self) -> str | None:
        """The name of the outermost function, if the whole expression is one call."""
        body = _parsed(self.code)
        return ast.unparse(body.func) if isinstance(body, ast.Call) else None

    @property
    def is_factor(self) -> bool:
        """Whether the outermost function declares its argument to be categories."""
        return self.function in ("C", "factor", "as_factor", "relevel")

    @property
    def only_argument(self) -> str | None:
        """The column that is the outermost function's first argument, as g is in `C(g, Sum)`."""
        body = _parsed(self.code)
        if isinstance(body, ast.Call) and body.args and isinstance(body.args[0], ast.Name):
            return next(iter(self._columns_in(body.args[0])), None)
        return None

    @property
    def divisors(self) -> set[str]:
        """The columns that the expression divides by."""
        nodes = ast.walk(_parsed(self.code))
        quotients = [n for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.Div)]
        return {name for node in quotients for name in self._columns_in(node.right)}

    @property
    def mentions_text(self) -> bool:
        """Whether the expression holds a quoted label, as `status == 'poor'` does."""
        nodes = ast.walk(_parsed(self.code))
        return any(isinstance(n, ast.Constant) and isinstance(n.value, str) for n in nodes)

    @property
    def compared_labels(self) -> list[tuple[str, str]]:
        """Each column that is compared with a quoted label, together with that label."""
        if self.is_column:
            return []
        pairs = []
        for node in ast.walk(_parsed(self.code)):
            if isinstance(node, ast.Compare) and isinstance(node.left, ast.Name):
                is_match = isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In)
                values = [n.value for n in ast.walk(node) if isinstance(n, ast.Constant)]
                labels = [value for value in values if is_match and isinstance(value, str)]
                pairs += [(name, label) for name in self._columns_in(node.left) for label in labels]
        return pairs

    @property
    def is_harmless(self) -> bool:
        """Whether the expression only applies known functions to columns and constants."""
        return self.is_column or _is_harmless(_parsed(self.code))

    def evaluate(self, columns: Mapping[str, "pd.Series[Any]"], rows: int, memory: Memory) -> Any:
        """Return the value on `rows` rows. The first call, on the sample, fills the `memory`."""
        if self.is_column:
            return columns[self.columns[0]]

        def remembered(key: str, compute: Callable[[], Any]) -> Any:
            if key in memory:
                return memory[key]
            value = compute()
            if is_first_call and _is_summary(value, rows):
                memory[key] = value
            return value

        is_first_call = not memory
        memory["fitted"] = True
        scope = {
            **NAMESPACE,
            **_OPERATIONS,
            "_remembered": remembered,
            "_state": lambda key: memory.setdefault(key, {}),
        }
        for position, name in enumerate(self.columns):
            scope[f"{_COLUMN_PREFIX}{position}"] = columns[name]
        return eval(_compiled(self.code), scope)

    def _columns_in(self, node: ast.AST) -> set[str]:
        """Return the columns that a part of the code uses."""
        aliases = {f"{_COLUMN_PREFIX}{k}": name for k, name in enumerate(self.columns)}
        return {
            aliases[n.id] for n in ast.walk(node) if isinstance(n, ast.Name) and n.id in aliases
        }


def _translate_name(name: str, use: str, names: Sequence[Any], alias: Callable[[str], str]) -> str:
    """Replace the column that a dotted name starts with, as `dist.m` in `dist.m.mean()`.

    `use` is the "(" of a call or the "=" of a keyword argument, if one follows the name.
    """
    if use and name in R_NAMES:
        return R_NAMES[name] + use
    parts = name.split(".")
    longest = len(parts) - 1 if use else len(parts)
    for length in range(longest, 0, -1):
        start = ".".join(parts[:length])
        if start in ("np", "contr") and length < len(parts):
            break
        is_reserved = start in CONSTANTS or keyword.iskeyword(start)
        if start in names or (not is_reserved and matches(start, names)):
            return ".".join([alias(start), *parts[length:]]) + use
    return name + use


def _is_summary(value: object, rows: int) -> bool:
    """Return whether a value describes a whole column, and so is not one value for each row."""
    if isinstance(value, Number | np.generic | str | tuple):
        return True
    return isinstance(value, np.ndarray | pd.Series | list) and np.shape(value)[:1] != (rows,)


def _is_harmless(node: ast.AST) -> bool:
    """Return whether code is made only of known functions, operators, columns and constants."""
    if isinstance(node, ast.Call):
        arguments = [*node.args, *(argument.value for argument in node.keywords)]
        return ast.unparse(node.func) in HARMLESS_NAMES and all(map(_is_harmless, arguments))
    if isinstance(node, ast.Name) and node.id.startswith(_COLUMN_PREFIX):
        return True
    if isinstance(node, ast.Name | ast.Attribute):
        return ast.unparse(node) in HARMLESS_NAMES
    if isinstance(node, _CONNECTIVES):
        operands = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        return all(map(_is_harmless, operands))
    return isinstance(node, ast.Constant)


def _as_number(value: Any) -> Any:
    """Return true and false as 1 and 0. NumPy would add them with a logical "or"."""
    if getattr(getattr(value, "dtype", None), "kind", "") == "b":
        return value.astype(np.float64)
    return value


_OPERATIONS = {
    "_number": _as_number,
    "_and": np.logical_and,
    "_or": np.logical_or,
    "_xor": np.logical_xor,
    "_not": np.logical_not,
    "_in": lambda values, among: pd.Series(values).isin(np.atleast_1d(among)),
}


@lru_cache(maxsize=512)
def _parsed(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


@lru_cache(maxsize=512)
def _compiled(code: str) -> CodeType:
    """Return the code, rewritten to work on whole columns, ready to be evaluated."""
    tree = _RowArithmetic().visit(ast.parse(code, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


class _RowArithmetic(ast.NodeTransformer):
    """Rewrites Python's logic to work on whole columns, and routes summaries through the memory."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        sides = node.left, node.right
        is_logical = all(isinstance(side, ast.Compare | ast.BoolOp) for side in sides)
        left, right = (self.visit(side) for side in sides)
        if is_logical and isinstance(node.op, ast.Pow):
            return _call("_xor", left, right)  # Between two conditions, ^ is Python's "either".
        return ast.BinOp(_call("_number", left), node.op, _call("_number", right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_not", operand)
        return ast.UnaryOp(node.op, _call("_number", operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        function = "_and" if isinstance(node.op, ast.And) else "_or"
        joined: ast.expr = self.visit(node.values[0])
        for value in node.values[1:]:
            joined = _call(function, joined, self.visit(value))
        return joined

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if len(node.ops) == 1 and isinstance(node.ops[0], ast.In):
            return _call("_in", node.left, node.comparators[0])
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        key = ast.unparse(node)
        function = NAMESPACE.get(ast.unparse(node.func))
        self.generic_visit(node)
        if getattr(function, "__is_stateful_transform__", False):
            node.keywords.append(ast.keyword("_state", _call("_state", ast.Constant(key))))
            return node
        return self._through_memory(key, node)

    def visit_Attribute(self, node: ast.Attribute | ast.Subscript) -> ast.expr:
        key = ast.unparse(node)
        self.generic_visit(node)
        return self._through_memory(key, node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        return self.visit_Attribute(node)

    def visit(self, node: ast.AST) -> Any:
        # Inside these, one piece of code has many values, so none can be remembered.
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.DictComp):
            return node
        return super().visit(node)

    def _through_memory(self, key: str, node: ast.expr) -> ast.expr:
        """Wrap code that uses a column, so that its value is kept if it proves to be a summary."""
        if _COLUMN_PREFIX not in key:
            return node
        no_arguments = ast.arguments([], [], None, [], [], None, [])
        return _call("_remembered", ast.Constant(key), ast.Lambda(no_arguments, node))
