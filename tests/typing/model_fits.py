"""Under a user's strict mypy, the type of a fit follows from the model's `strata`."""

from typing import assert_type

import fpcore as fp


def fit_each_model(table: object) -> None:
    xy = ("x", "y")
    assert_type(fp.Kriging("z ~ 1", xy).fit(table), fp.KrigingFit)
    assert_type(fp.Regression("z ~ 1").fit(table).variance, float)
    assert_type(fp.Kriging("z ~ 1", xy, strata="zone").fit(table), fp.StratifiedFit[fp.KrigingFit])
    assert_type(
        fp.Regression("z ~ 1", strata=["zone"]).fit(table), fp.StratifiedFit[fp.RegressionFit]
    )
