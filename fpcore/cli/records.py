"""The records that `--json` prints."""

import json
from argparse import Namespace
from typing import Any


def warnings_so_far(options: Namespace) -> list[str]:
    """Return the command's warnings in order, each once."""
    return list(dict.fromkeys(str(warning.message) for warning in options.caught))


def as_json(table: Any, method: Any, options: Namespace) -> str:
    """Return a record for each row, with the method, any level and the command's warnings.

    `method` is one name, or a name for each row. JSON has neither NaN nor infinity, so both are
    null. A key that the table already has gets the prefix "estimate_".
    """
    import pandas as pd

    rows = pd.DataFrame(table).astype(object)
    rows = rows.where(rows.notna() & ~rows.isin([float("inf"), -float("inf")]), None)
    messages = [warnings_so_far(options)] * len(rows)
    level = {"level": options.level} if "level" in options else {}
    for key, values in {"method": method, **level, "warnings": messages}.items():
        while key in rows:
            key = f"estimate_{key}"
        rows[key] = pd.Series(values, index=rows.index, dtype=object)
    return json.dumps(rows.to_dict("records"), indent=2, default=str)
