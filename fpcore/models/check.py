"""The table of tests behind `Fit.check`."""

import pandas as pd

from fpcore._types import Floats
from fpcore.errors import InputError, warn
from fpcore.population.checks import SampleChecks
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.table import Table


def tabulate_checks(
    checks: SampleChecks, sample: Table, by: By, weights: str | None, design_weights: Floats | None
) -> pd.DataFrame:
    """Return the tests of a model by its sample, whose columns `by` and `weights` name.

    `design_weights` are a design's weights of the sample's rows, if the caller gave a design.
    """
    survey_weights = design_weights
    if weights is not None:
        if design_weights is not None:
            raise InputError("The design gives the survey weights. Leave out weights=.")
        survey_weights = sample.numbers(weights)
        sample.refuse(survey_weights < 0, f"Column {weights!r} is negative", "Give survey weights.")
    domains = None if by is None else labels.strata(sample, by)[0]
    table = checks.table(domains, survey_weights)
    if table.empty:
        warn(
            "The sample allows no test of this model. The tests need 8 observations whose errors "
            "vary, and a response that is not normal also needs by=, weights= or design=."
        )
    return table
