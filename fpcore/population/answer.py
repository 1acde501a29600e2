"""The numbers that answer one question, on their way to becoming an `Estimate`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.estimate import Estimate, Results, tabulate, with_details
from fpcore.population.weighted_units import WeightedRows
from fpcore.runtime.machine import require_memory


@dataclass(frozen=True, eq=False)
class Answer:
    """Results by domain, with the name of their method and what is known of their errors."""

    results: Results
    method: str
    degrees_of_freedom: Floats | float = np.inf  # one for each domain, or one for all
    # The covariance matrix of the flattened results, if it was asked for. Only its correlations
    # are used, since the standard errors may have floors.
    covariance: Floats | None = None

    def divided(self, by: Floats | float) -> "Answer":
        """Return the answer for each domain's quantity divided by a known positive amount."""
        return replace(self, results=self.results.divided(by))

    def labelled(
        self,
        level: float,
        sample: WeightedRows,
        index: "pd.Index[Any] | None",
        columns: "pd.Index[Any] | None" = None,
    ) -> Estimate:
        """Return the estimate, labelled by the domains' `index` and by any thresholds or shares."""
        estimate = tabulate(self.results, self.method, level, index, columns)
        return with_details(
            estimate,
            n=sample.rows_by_domain(),
            df=np.broadcast_to(self.degrees_of_freedom, sample.size),
            covariance=self.covariance,
        )


def covariance_of_draws(draws: Floats) -> Floats:
    """Return the covariance matrix of the flattened results, from draws along the first axis."""
    flat = draws.reshape(len(draws), -1)
    count = flat.shape[1]
    require_memory(24 * count**2, f"The covariances of {count:,} results", "Ask for fewer.")
    return np.atleast_2d(np.cov(flat, rowvar=False))
