"""What holds for any small-area fit: sums, repeatability, priors and errors."""

import pickle

import numpy as np
import pytest

import fpcore as fp

from common import assert_same
from smallarea.cases import BINARY, PAIRS, SHORT, cells, means, small, unmixed

S, B = fp.smallarea, fp.bayes

EVERY = [
    S.PseudoLikelihood("y ~ x", "area", "w", groups="x", **BINARY),
    S.PseudoLikelihood("y ~ x", "area", "w", method="ml", **BINARY),
    S.WeightRegression("y ~ x", "area", "w", smoother="spline", adjacency=PAIRS, **BINARY),
    S.WeightRegression("z ~ x", "area", "w"),
    S.JointModel("z ~ x", "area", "w"),
    S.NestedError("z ~ x", "area", "w", adjustment="pfeffermann-sverchkov"),
]


@unmixed
@pytest.mark.parametrize("model", EVERY, ids=lambda m: type(m).__name__)
@pytest.mark.slow
def test_results_add_up_and_repeat(model):
    run = SHORT | {"draws": 400}
    fit = model.fit(small(), **run)
    population = fit.population(nonsample=cells(10), counts="count")
    crossed = population.total(by=["area", "x"]).to_pandas().estimate
    for by in ("area", "x"):
        np.testing.assert_allclose(
            population.total(by=by).estimate, crossed.groupby(by).sum(), rtol=1e-12
        )
    total = population.total()
    assert total.estimate == pytest.approx(crossed.sum(), rel=1e-12)
    draws = population.draws("total", draws=1000, rng=0)
    assert (draws.mean(), draws.std()) == pytest.approx(
        (total.estimate, total.se), abs=0.15 * total.se
    )
    with fp.threads(1):
        again = model.fit(small().sample(frac=1, random_state=0), **run)
    for other in (again, pickle.loads(pickle.dumps(fit))):
        assert_same(means(other, cells(10)), population.mean(by="area"), 1e-3)


@unmixed
def test_an_area_of_zeros_has_an_interval_inside_the_unit_range():
    t = small().assign(y=lambda t: t.y * (t.area > 0))
    fit = S.PseudoLikelihood("y ~ x", "area", "w", **BINARY).fit(t, rng=0)
    result = means(fit)
    assert 0 <= result.lower[0] < result.estimate[0] < result.upper[0] < 0.2
    assert fit.to_arviz(log_likelihood=True).posterior.area_effects.shape == (2, 1000, 8)
    with pytest.raises(fp.InputError, match="0 or 1"):
        fit.population().cdf(0.5)


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (S.PseudoLikelihood("z ~ x", "area", **BINARY), {}, "neither 0 nor 1 in rows"),
        (S.PseudoLikelihood("y ~ x", "area", "w"), {"w": np.inf}, "infinite"),
        (
            S.PseudoLikelihood("y ~ x", "area", method="ml", **BINARY),
            {"x": lambda t: t.y},
            "separate",
        ),
        (S.PseudoLikelihood("y ~ x", "area", priors={"area_sd": 1}), {}, "must be one of"),
        (S.JointModel("y ~ x", "area", "w"), {"w": lambda t: t.w / 10}, "below 1"),
        (S.WeightRegression("y ~ x", "area", "w"), {"w": 3}, "all equal"),
        (S.EffectiveBinomial("y ~ 1", "area", "w", time="z"), {}, "whole number"),
    ],
)
def test_bad_input_is_named(model, change, message):
    with pytest.raises(fp.InputError, match=message):
        model.fit(small().assign(**change))


@unmixed
@pytest.mark.parametrize("formula", ["y ~ z", "y ~ 0 + C(x) + z"])
def test_default_priors_ignore_a_covariates_origin_and_unit(formula):
    t, model = small(), S.PseudoLikelihood(formula, "area", "w", **BINARY)
    tables = t, t.assign(z=t.z * 1e-3 + 2015)
    assert_same(*(model.fit(table, **SHORT).predict(table.head()) for table in tables), 1e-4)


def test_an_unsampled_area_varies_from_draw_to_draw():
    population = (
        S.NestedError("z ~ x", "area")
        .fit(small(), rng=0)
        .population(nonsample=cells(9), counts="count")
    )
    population = pickle.loads(pickle.dumps(population))
    draws = [population.simulate(rng=seed)[-2:].mean() for seed in range(150)]
    assert np.std(draws) == pytest.approx(population.mean(by="area").se[-1], rel=0.15)


@pytest.mark.parametrize(
    "model", [S.PseudoLikelihood("y ~ x", "area"), B.TwoStage("y ~ x", "area")]
)
def test_as_many_coefficients_as_observations_is_an_error(model):
    with pytest.raises(fp.InputError, match="leave none"):
        model.fit({"y": [1, 5, np.nan], "x": [0, 1, 2], "area": [0, 1, 1]})
