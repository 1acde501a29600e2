"""Whether a formula is only arithmetic on columns, and so may come from a file."""

from typing import Any

from fpcore.tables.formula_parser import parse_with_names


def code_in(formula: str, columns: list[Any]) -> str | None:
    """Return the first term that does more than apply known functions to columns and constants."""
    expressions = parse_with_names(formula, columns).expressions
    return next((part.text for part in expressions if not part.is_harmless), None)
