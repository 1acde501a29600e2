"""The table of a leave-one-out cross-validation."""

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.errors import name_rows, warn
from fpcore.tables.formula import Responses


def tabulate_left_out(data: Responses, errors: Floats, variances: Floats) -> pd.DataFrame:
    """Return each observation beside its prediction, and warn of those that have none."""
    is_unpredicted = np.isnan(errors)
    if is_unpredicted.any():
        rows = name_rows(data.sample.rows[is_unpredicted])
        warn(
            f"There is no prediction of {rows} from the other rows, "
            "which cannot estimate all the coefficients. The result holds NaN there. Merge factor "
            "levels or strata that have so few observations."
        )
    columns = {
        "observed": data.response,
        "predicted": data.response - errors,
        "residual": errors,
        "se": np.sqrt(variances),
    }
    return pd.DataFrame(columns, index=data.sample.index())
