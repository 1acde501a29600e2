"""Sizes that memory cannot hold are refused before the work starts."""

import numpy as np
import pandas as pd
import pytest

import fpcore as fp
from fpcore.runtime import machine

from common import XY, survey

B = fp.bayes
TABLE = survey(1000, 1000)
REST = pd.DataFrame({"kind": [f"region {k}" for k in range(2000)]})


def exact():
    return B.TwoStage("z ~ 1", "kind", ratios={"region_variance": 1})


def nested():
    table = TABLE.assign(z=TABLE.z + 10 * (TABLE.kind == "fen"))
    return fp.smallarea.NestedError("z ~ 1", "kind").fit(table).population(nonsample=REST)


JOBS = {
    "2,000,000 draws": lambda: exact().fit(TABLE, draws=10**6),
    "900 neighbours": lambda: B.Spatial("z ~ 1", XY, solver=fp.Vecchia(900)).fit(TABLE),
    "2,003 domains": lambda: exact().fit(TABLE).population(nonsample=REST).total(by="kind"),
    "supplied variance": lambda: B.Regression("z ~ 1", variance=np.eye(1000)).fit(TABLE),
    "1,000 thresholds": lambda: nested().cdf(np.arange(1000)),
}


@pytest.mark.filterwarnings("ignore:The nonsample has no row")
@pytest.mark.parametrize("cause", JOBS)
def test_the_cause_is_named(cause, monkeypatch):
    monkeypatch.setattr(machine, "memory_limit", lambda: 2e7)
    with pytest.raises(fp.InputError, match=f"{cause}.*needs"):
        JOBS[cause]()
