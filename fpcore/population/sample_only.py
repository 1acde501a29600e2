"""Results for domains in which the population is nothing but the sample."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Booleans
from fpcore.errors import listing, warn
from fpcore.estimate import Estimate


def mark_sample_only(
    result: Estimate, sample_only: Booleans, index: "pd.Index[Any] | None", warned: Booleans
) -> Estimate:
    """Mark the rows of domains that have no unobserved unit, and warn of those in `warned`.

    Both masks have one entry for each domain of the `index`, or a single one without domains.
    """
    if not sample_only.any():
        return result
    consequence = "so the result describes the sample alone, and has a standard error of 0"
    if warned.all():
        warn(
            f"The population has no unobserved unit, {consequence}. Give the other units as "
            "nonsample=, or all units as a frame with id=, which is also how to declare a census."
        )
    elif index is not None and warned.any():
        warn(
            f"The nonsample has no row in the domain {listing(index[warned])}, {consequence} "
            "there. Add the domain's unobserved units, unless all were observed."
        )
    if result.index is None:
        return replace(result, sample_only=True)
    return replace(
        result, sample_only=np.repeat(sample_only, len(result.index) // len(sample_only))
    )
