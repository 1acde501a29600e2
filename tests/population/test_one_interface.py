"""A population takes the same calls whether its units are in memory or are read in parts."""

import numpy as np
import pandas as pd
import pytest

import fpcore as fp
from fpcore.population.streaming import query as streamed_query

from common import assert_same, survey

TABLE = survey(2000, 80).assign(p=lambda table: table.area / 30)
REST = TABLE[80:].drop(columns="z")
QUESTIONS = [("cdf", [4, 6]), ("exceedance", 5), ("quantile", 0.3), ("standard_deviation",)]


def both(fit):
    parts = iter([REST[:900], REST[900:]])
    return fit.population(nonsample=REST), fit.population(nonsample=parts)


@pytest.mark.parametrize("question", QUESTIONS, ids=lambda question: question[0])
@pytest.mark.parametrize("probabilities", [None, "p"])
@pytest.mark.parametrize("rows_in_memory", [10**6, 600])
def test_the_difference_estimator(question, probabilities, rows_in_memory, monkeypatch):
    monkeypatch.setattr(streamed_query, "ROWS_IN_MEMORY", rows_in_memory)
    name, *values = question
    options = {"method": "difference", "probabilities": probabilities, "draws": 20, "rng": 1}
    populations = both(fp.Regression("z ~ cover").fit(TABLE[:80]))
    assert all(isinstance(population, fp.Population) for population in populations)
    whole, streamed = (getattr(population, name)(*values, **options) for population in populations)
    if rows_in_memory > len(REST):
        assert_same(streamed, whole)
    elif name == "quantile":
        assert abs(streamed.estimate - whole.estimate) < whole.se
    else:
        assert np.all(np.abs(streamed.estimate - whole.estimate) < 0.05 * whole.se)
    np.testing.assert_allclose(streamed.se, whole.se, rtol=0.2)


def test_posterior_draws(monkeypatch):
    monkeypatch.setattr(streamed_query, "ROWS_IN_MEMORY", 600)
    fit = fp.bayes.TwoStage("z ~ cover", "kind", ratios={"region_variance": 1}).fit(
        TABLE[:80], rng=1
    )
    whole, streamed = both(fit)
    expected = whole.mean()
    draws = streamed.draws("mean", draws=4000, rng=1)
    assert abs(draws.mean() - expected.estimate) < 0.1 * expected.se
    assert draws.std() == pytest.approx(expected.se, rel=0.1)


def test_predictions_are_written_alike(tmp_path):
    whole, streamed = both(fp.Regression("z ~ cover").fit(TABLE[:80]))
    whole.to_parquet(tmp_path / "whole", keep="site", above=5)
    streamed.to_parquet(tmp_path / "streamed", keep="site", above=5)
    written = pd.read_parquet(tmp_path / "whole")
    pd.testing.assert_frame_equal(written, pd.read_parquet(tmp_path / "streamed"))
    np.testing.assert_array_equal(written["mean"], whole.units()["mean"][80:])
    for needs_memory in (streamed.units, streamed.simulate):
        with pytest.raises(fp.InputError, match="read in parts"):
            needs_memory()
