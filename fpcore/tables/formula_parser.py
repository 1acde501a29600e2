"""Reading a formula's text. Nothing is evaluated here.

The left side is arithmetic. The right side is Wilkinson and Rogers' (1973) algebra of terms, which
formulaic expands once each expression in it has been replaced by a placeholder.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import formulaic
import numpy as np
from formulaic.parser.algos.sanitize_tokens import sanitize_python_code
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term

from fpcore.errors import InputError
from fpcore.tables.expression import Expression
from fpcore.tables.table import Table, matches


@dataclass(frozen=True, eq=False)
class Formula:
    """A parsed formula."""

    text: str
    response: Expression | None
    terms: Any  # formulaic's terms, whose factors are looked up by the text of their expression
    factors: tuple[Expression, ...]
    offsets: tuple[Expression, ...]
    doubts: tuple[str, ...]  # warnings about notation that probably means something else
    nested: tuple[tuple[Expression, Expression], ...]  # the two sides of each `a / b`

    @property
    def covariates(self) -> list[str]:
        """The columns that the right side needs, those absent from the table included."""
        return sorted({name for part in (*self.factors, *self.offsets) for name in part.columns})

    @property
    def named_as_factors(self) -> set[str]:
        """The columns that the formula declares to be categories, as `C(code)` does."""
        calls = [part for part in self.factors if part.is_factor]
        return {part.only_argument for part in calls if part.only_argument}

    @property
    def expressions(self) -> list[Expression]:
        """All that is evaluated, on either side."""
        response = [] if self.response is None else [self.response]
        return [*response, *self.factors, *self.offsets]


def parse_model(text: object, table: Table) -> Formula:
    """Parse a formula that must have a response."""
    if not isinstance(text, str) or "~" not in text:
        raise InputError(f"The formula must be text like 'y ~ x' or 'y ~ 1', not {text!r}.")
    formula = parse(text, table)
    if formula.response is None:
        raise InputError(f"{text!r} must have one response, a '~' and one set of terms.")
    return formula


def parse(text: str, table: Table) -> Formula:
    """Parse a formula, with or without a response, over the columns of a table."""
    for_dot = tuple(table.attribute_names) if "." in text else ()
    return _parse(text, (*table.names, *table.index_names), for_dot)


def parse_with_names(text: str, names: Sequence[Any]) -> Formula:
    """Parse a formula over a table of which only the column names are known."""
    return _parse(text, tuple(names), tuple(name for name in names if name != "geometry"))


@contextmanager
def explaining_errors(formula: str) -> Iterator[None]:
    """Turn any error into an InputError. A formula is code, so it can raise anything."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(f"The formula {formula!r} cannot be applied: {reason}") from error


def with_response_as_terms(text: str) -> str:
    """Rewrite a formula so that its response is what the algebra of terms makes of the left side.

    Fits saved in format 1 were made that way, so that `a - b ~ 1` modelled `a`.
    """
    left, right = _split_sides(text)
    tokens = list(tokenize(left))
    if all(token.kind.value != "operator" or token.token == ":" for token in tokens):
        return text
    parsed: Any = formulaic.Formula(text)
    (term,) = parsed.lhs
    factors = [
        f"`{factor.expr}`" if factor.eval_method.value == "lookup" else f"({factor.expr})"
        for factor in term.factors
    ]
    return f"{' * '.join(factors)} ~{right}"


@lru_cache(maxsize=256)
def _parse(text: str, names: tuple[Any, ...], for_dot: tuple[Any, ...]) -> Formula:
    """Parse a formula. `for_dot` lists the columns that a `.` may stand for."""
    with explaining_errors(text):
        left, right = _split_sides(text)
        response = _parse_response(left, names) if left.strip() else None
        used = response.columns if response else ()
        others = [name for name in for_dot if isinstance(name, str) and not matches(name, used)]
        side = _RightSide(list(tokenize(right)), names, others)
        expanded: Any = formulaic.Formula(" ".join(side.words))
        if not isinstance(expanded, formulaic.SimpleFormula):
            raise InputError(f"{text!r} must have one response, a '~' and one set of terms.")
        return side.formula(text, response, expanded)


def _split_sides(text: str) -> tuple[str, str]:
    """Return the text before and after the `~`, which may also occur inside a name or a call."""
    for token in tokenize(text):
        if token.kind is not None and token.kind.value == "operator" and "~" in token.token:
            position = text.index("~", token.source_start)
            return text[:position], text[position + 1 :]
    return "", text


def _parse_response(text: str, names: Sequence[Any]) -> Expression:
    """Parse the left side as arithmetic."""
    text = text.strip()
    tokens: list[Any] = list(tokenize(text))
    if matches(text, names):
        return Expression.of_column(text)
    if len(tokens) == 1 and tokens[0].kind.value != "value":
        return _expression(tokens[0], names)
    if all(token.token == ":" for token in tokens[1::2]):
        text = text.replace(":", "*")  # The interaction of numbers is their product.
    return Expression.parse(text, names)


def _expression(token: Any, names: Sequence[Any]) -> Expression:
    """Return the expression of a token that is a name or a piece of code."""
    if token.kind.value == "name":
        return Expression.of_column(token.token)
    expression = Expression.parse(token.token, names)
    # Coefficients are named in Python's standard spacing. R's own notation is left as it was
    # typed, because Python would drop the brackets of (a - b)^2.
    if "^" not in token.token:
        with suppress(SyntaxError):
            return replace(expression, text=sanitize_python_code(token.token))
    return expression


class _RightSide:
    """The right side's words, with a placeholder in place of each expression."""

    def __init__(self, tokens: list[Any], names: Sequence[Any], for_dot: list[str]) -> None:
        self._expressions: dict[str, Expression] = {}
        self._has_dot = False
        self.words: list[str] = []
        for token in tokens:
            if token.token == ".":
                self._has_dot = True
                columns = [self._placeholder(Expression.of_column(name)) for name in for_dot]
                self.words.append(f"({' + '.join(columns) or 1})")
            elif token.kind.value in ("name", "python"):
                self.words.append(self._placeholder(_expression(token, names)))
            else:
                self.words.append("%in%" if token.token == "in" else token.token)

    def formula(self, text: str, response: Expression | None, expanded: Any) -> Formula:
        """Put the expressions back into the expanded terms, and set the offsets apart."""
        terms = []
        offsets = []
        factors: dict[str, Expression] = {}
        for term in expanded:
            own = [self._expressions[f.expr] for f in term.factors if f.expr in self._expressions]
            if not any(part.function == "offset" for part in own):
                factors |= {part.text: part for part in own}
                terms.append(Term(self._named(factor) for factor in term.factors))
            elif len(term.factors) == 1:
                offsets.append(own[0])
            else:
                raise InputError(
                    f"In {text!r} an offset is part of an interaction. Add it as a term of its "
                    "own, as in 'y ~ x + offset(a * b)'."
                )
        kept = {*factors.values(), *offsets}
        return Formula(
            text=text,
            response=response,
            terms=formulaic.SimpleFormula(terms),
            factors=tuple(factors.values()),
            offsets=tuple(offsets),
            doubts=tuple(f"In {text!r}, {doubt}" for doubt in self._doubts(kept)),
            nested=tuple(self._nested()),
        )

    def _placeholder(self, expression: Expression) -> str:
        """Return the word, such as `term0`, that stands for an expression wherever it occurs."""
        for word, known in self._expressions.items():
            if known.text == expression.text:
                return word
        word = f"term{len(self._expressions)}"
        self._expressions[word] = expression
        return word

    def _named(self, factor: Any) -> Any:
        """Return a formulaic factor with its expression's text in place of the placeholder."""
        if factor.expr not in self._expressions:
            return factor
        return Factor(self._expressions[factor.expr].text, eval_method="lookup")

    def _operations(self) -> Iterator[tuple[str, str, str]]:
        """Yield every three consecutive words, leaving out brackets around a single word."""
        words: list[str] = []
        for word in self.words:
            words.append(word)
            if word == ")" and words[-3:-2] == ["("]:
                words[-3:] = [words[-2]]
        return zip(words, words[1:], words[2:], strict=False)

    def _nested(self) -> Iterator[tuple[Expression, Expression]]:
        """Yield the expressions a and b of each `a / b`."""
        for left, operator, right in self._operations():
            if operator == "/" and left in self._expressions and right in self._expressions:
                yield self._expressions[left], self._expressions[right]

    def _doubts(self, kept: set[Expression]) -> Iterator[str]:
        """Yield a sentence for each place where the algebra of terms was taken for arithmetic."""
        texts = {word: expression.text for word, expression in self._expressions.items()}
        for left, operator, right in self._operations():
            is_power = operator in ("^", "**") and left in texts
            is_square = operator in ("*", ":") and left == right and left in texts
            has_number = left[0].isdigit() or right[0].isdigit()
            is_scaled = operator in ("*", "/") and has_number and {left, right} & texts.keys()
            if is_power or is_square or is_scaled:
                written = f"{texts.get(left, left)} {operator} {texts.get(right, right)}"
                remedy = written.replace(" : ", " * ")
                yield f"'{written}' combines terms, and is not arithmetic. Write I({remedy})."
        mentions = Counter(self.words)
        for word, expression in self._expressions.items():
            if expression not in kept and mentions[word] == 1 and not self._has_dot:
                yield (
                    f"'{expression.text}' is not used: a minus sign removes a term, and does not "
                    "subtract. Put a difference inside I()."
                )
