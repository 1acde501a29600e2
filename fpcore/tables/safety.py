"""Whether a formula is only arithmetic on columns, and so may come from a file."""

from typing import Any

import pandas as pd

from fpcore.tables.formula_parser import parse
from fpcore.tables.table import Table


def code_in(formula: str, columns: list[Any]) -> str | None:
    """Return the first term that does more than apply known functions to columns and constants."""
    table = Table.of(pd.DataFrame(columns=pd.Index(columns, dtype=object, tupleize_cols=False)))
    expressions = parse(formula, table).expressions
    return next((part.text for part in expressions if not part.is_harmless), None)
