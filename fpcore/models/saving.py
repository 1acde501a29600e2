"""What a saved fit holds: its model, its sample, and whatever was slow or random to find."""

from typing import Any

from fpcore._types import FileName
from fpcore.errors import warn
from fpcore.files.archive import write_archive
from fpcore.population.inputs import FORMULA_SETTINGS
from fpcore.tables.safety import code_in
from fpcore.tables.table import Table


def save(path: FileName, model: Any, rows: Table, omitted: int, state: Any) -> None:
    """Write a fit's file. `omitted` counts the rows of the fitted table that it leaves out."""
    table = rows.to_pandas().set_axis(rows.index())
    write_archive(path, {"model": model, "table": table, "omitted": omitted, "state": state})
    code = foreign_code(model, rows)
    if code:
        warn(f"The term {code!r} is Python code, so loading this fit will need trusted=True.")


def foreign_code(model: Any, sample: Table) -> str | None:
    """Return the first term of the model's formulas that is more than arithmetic on columns."""
    columns = [*sample.names, *sample.index_names]
    for setting in FORMULA_SETTINGS:
        formula = getattr(model, setting, None)
        code = None if formula is None else code_in(formula, columns)
        if code:
            return code
    return None
