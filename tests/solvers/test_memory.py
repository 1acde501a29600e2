"""Work that memory cannot hold is refused before it starts."""

import pytest

import fpcore as fp
from fpcore.runtime import machine
from fpcore.solvers import sparse

from common import FIXED, kriging, survey


@pytest.fixture
def little_memory(monkeypatch):
    return lambda: monkeypatch.setattr(machine, "memory_limit", lambda: 10**5)


def test_the_neighbours_of_predictions(little_memory):
    table = survey()
    fit = kriging(covariance=FIXED, solver=fp.Vecchia()).fit(table)
    little_memory()
    with pytest.raises(fp.InputError, match="Use fewer neighbors"):
        fit.predict(table[:200])  # So few sites are each kriged on their own.


@pytest.mark.parametrize("largest_band", [0, 2**27])
def test_a_tapered_factor(little_memory, monkeypatch, largest_band):
    table = survey(300, 300)
    monkeypatch.setattr(sparse, "_LARGEST_BAND", largest_band)
    little_memory()
    with pytest.raises(fp.InputError, match="shorter radius"):
        kriging(covariance=FIXED, solver=fp.Tapered(0.5)).fit(table)
