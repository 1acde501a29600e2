"""A Bayesian regression offers what every fit does: predictions, a summary and streaming."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fpcore as fp
from fpcore.models.base import Fit
from fpcore.population.streaming import query

B = fp.bayes
OBSERVED = 30
MODELS = {
    "column": B.Regression("z ~ u", variance="v"),
    "known scale": B.Regression("z ~ u", scale=2.0),
    "probabilities": B.Regression("z ~ u", probabilities="pi"),
    "empirical": B.Regression("z ~ u", extra="~ v", method="empirical"),
    "spatial": B.Regression("z ~ u", variance=fp.Exponential(range=0.3), coords=("x", "y")),
}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((1200, 3)), columns=["x", "y", "u"])
    table["v"] = 1 + table.u + 2 * rng.random(len(table))
    table["pi"] = 0.1 + 0.4 * rng.random(len(table))
    z = 5 + 3 * table.u + table.v + np.sin(4 * table.x) + rng.normal(size=len(table))
    return table.assign(z=z.where(table.index < OBSERVED), half=table.x > 0.5)


@pytest.fixture(scope="module")
def nonsample(frame):
    return frame[OBSERVED:].drop(columns="z")


def test_predictions_are_students_t_of_weighted_least_squares(frame, nonsample):
    sample, new = frame[:OBSERVED], nonsample[:5]
    x, x_new = (np.column_stack([np.ones(len(t)), t.u]) for t in (sample, new))
    weights = 1 / sample.v.to_numpy()
    inverse = np.linalg.inv(x.T * weights @ x)
    beta = inverse @ (x.T * weights @ sample.z)
    scale = weights @ (sample.z - x @ beta) ** 2 / (OBSERVED - 2)
    spread = np.sqrt(scale * (new.v + np.diag(x_new @ inverse @ x_new.T)))
    expected = stats.t(OBSERVED - 2, x_new @ beta, spread)

    found = MODELS["column"].fit(frame).predict(new, level=0.9)
    np.testing.assert_allclose([found.estimate, found.se], [expected.mean(), expected.std()])
    np.testing.assert_allclose([found.lower, found.upper], expected.interval(0.9))
    assert found.index.equals(new.index)


@pytest.mark.parametrize("name", MODELS)
def test_a_prediction_is_the_total_of_one_unobserved_unit(name, frame, nonsample):
    fit = MODELS[name].fit(frame[:OBSERVED])
    unit = fit.predict(nonsample[:1])
    total = fit.population(nonsample=nonsample[:1]).total()
    observed = frame.z.sum()
    expected = total.estimate - observed, total.se, total.upper - observed
    np.testing.assert_allclose(np.ravel([unit.estimate, unit.se, unit.upper]), expected, rtol=1e-6)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("rows_in_memory", "tolerance"), [(10_000, 1e-6), (600, 0.1)])
def test_streaming_agrees_with_memory(
    name, rows_in_memory, tolerance, frame, nonsample, monkeypatch
):
    monkeypatch.setattr(query, "ROWS_IN_MEMORY", rows_in_memory)
    fit = MODELS[name].fit(frame[:OBSERVED])
    whole = fit.population(nonsample=nonsample)
    streamed = fit.population(nonsample=iter([nonsample[:500], nonsample[500:]]))
    expected, found = whole.total(by="half"), streamed.total(by="half")
    np.testing.assert_allclose(found.estimate, expected.estimate, rtol=1e-6)
    np.testing.assert_allclose(found.se, expected.se, rtol=tolerance)
    share = whole.cdf(9, draws=0).estimate
    assert streamed.cdf(9, draws=0).estimate == pytest.approx(share, abs=1e-4)


def test_the_summary_describes_the_errors(frame):
    fit = MODELS["column"].fit(frame)
    assert isinstance(fit, Fit)
    assert fit.converged
    assert "Student's t on 28 degrees of freedom" in fit.summary()
    assert "V is diag(v)" in repr(fit)
    assert "Exponential covariance" in MODELS["spatial"].fit(frame).summary()


def test_a_supplied_matrix_refuses_new_rows(frame, nonsample):
    table = frame[:40]
    fit = B.Regression("z ~ u", variance=np.eye(40)).fit(table)
    for ask in (
        lambda: fit.predict(nonsample),
        lambda: fit.predict(table),
        lambda: fit.population(nonsample=nonsample),
        lambda: fit.population(nonsample=iter([nonsample])),
    ):
        with pytest.raises(fp.InputError, match="covers the fitted table only"):
            ask()


def test_new_rows_need_probabilities_below_one(frame, nonsample):
    fit = MODELS["probabilities"].fit(frame)
    with pytest.raises(fp.InputError, match="'pi'"):
        fit.predict(nonsample.drop(columns="pi"))
    with pytest.raises(fp.InputError, match="probability 1 is infinite"):
        fit.predict(nonsample.assign(pi=1.0))
