"""The standard deviation of a small area's response, under a transform."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fpcore as fp


@pytest.mark.filterwarnings("ignore:The sample contradicts the model")
def test_it_agrees_with_indicators_and_with_simulated_populations():
    rng = np.random.default_rng(1)
    area = np.arange(900) % 15
    y = np.exp(1 + rng.normal(0, 0.3, 15)[area] + rng.normal(0, 0.4, 900))
    table = pd.DataFrame({"area": area, "y": np.where(np.arange(900) < 300, y, np.nan)})
    pop = fp.smallarea.NestedError("y ~ 1", "area", transform="log").fit(table, rng=1).population()
    found = pop.standard_deviation(rng=1)
    squares = pop.indicator(lambda value: value**2, draws=0)
    assert found.estimate == pytest.approx(np.sqrt(squares.estimate - pop.mean().estimate ** 2))
    assert found.se == pytest.approx(pop.simulate(1000, rng=1).std(axis=1).std(), rel=0.15)
    draws = pop.draws("standard_deviation", draws=400, rng=2)
    assert_allclose([draws.mean(), draws.std()], [found.estimate, found.se], rtol=0.15)
