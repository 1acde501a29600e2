"""Tell the sample's rows from the others in a file of units."""

from typing import Any

from fpcore.errors import InputError


def beyond_sample(frame: Any, fit: Any) -> Any:
    """Return the frame's unobserved rows if its responses are the fit's sample, or else None."""
    import numpy as np

    from fpcore.tables.formula import has_responses, read_responses
    from fpcore.tables.table import Table

    table = Table.of(frame)
    if not has_responses(fit.model.formula, table):
        return None
    data = read_responses(fit.model.formula, table)
    found = np.sort(data.response)
    known = np.sort(fit._data.response)
    if len(found) == len(known) and np.allclose(found, known, rtol=1e-9, atol=0):
        return data.nonsample
    return None


def require_no_sample(nonsample: Any, fit: Any, remedy: str) -> None:
    """Refuse a nonsample that has the sample's rows."""
    if beyond_sample(nonsample, fit) is not None:
        raise InputError(f"The nonsample has the sample too, which would count twice. {remedy}")
