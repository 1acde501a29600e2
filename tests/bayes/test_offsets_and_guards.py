"""Offsets, fractional counts and mismatched tables, in every Bayesian model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpcore as fp

from common import XY, assert_same, survey

B = fp.bayes
TABLE = survey(60, 30).assign(o=lambda t: 40 * t.x, less=lambda t: t.z - t.o)
SAMPLE = TABLE[:30]
REST = TABLE[30:].drop(columns=["z", "less"])
FIELD = {"ratios": {"nugget": 1, "partial_sill": 2, "region_variance": 1}, "priors": {"decay": 3}}
MODELS = {
    "regression": lambda f: B.Regression(f),
    "empirical": lambda f: B.Regression(f, extra="~ area", method="empirical"),
    "kriged": lambda f: B.Regression(f, variance=fp.Exponential(range=0.3), coords=XY),
    "two-stage": lambda f: B.TwoStage(f, "kind", ratios={"region_variance": 1}),
    "spatial": lambda f: B.Spatial(f, XY, ratios={"partial_sill": 2}, priors={"decay": 3}),
    "two-stage spatial": lambda f: B.TwoStageSpatial(f, "kind", XY, **FIELD),
    "regional spatial": lambda f: B.RegionalSpatial(f, "kind", XY, **FIELD),
}
every_model = pytest.mark.parametrize("name", MODELS)


def fitted(name, formula="z ~ cover", table=TABLE):
    model = MODELS[name](formula)
    return model.fit(table) if isinstance(model, B.Regression) else model.fit(table, rng=0)


@every_model
def test_an_offset_is_added_to_every_prediction(name):
    with_offset = fitted(name, "z ~ cover + offset(o)").population()
    without = fitted(name, "less ~ cover").population()
    for interval in ("standard", "adjusted") if name == "kriged" else ("standard",):
        total = without.total(interval=interval)
        expected = total.estimate + TABLE.o.sum(), total.se
        assert_same(with_offset.total(interval=interval), expected)
    assert_allclose(with_offset.units()["mean"], without.units()["mean"] + TABLE.o)
    assert_allclose(with_offset.simulate(2, rng=0), without.simulate(2, rng=0) + TABLE.o.to_numpy())


@every_model
def test_fractional_counts_lie_between_whole_ones(name):
    fit = fitted(name, table=SAMPLE)
    low, middle, high = (
        fit.population(nonsample=REST.assign(n=n), counts="n").total() for n in (2, 2.5, 3)
    )
    assert middle.estimate == pytest.approx((low.estimate + high.estimate) / 2)
    assert middle.se == pytest.approx((low.se + high.se) / 2, rel=0.005)


@pytest.mark.parametrize("name", ["regression", "two-stage"])
def test_tables_that_do_not_belong_are_named(name):
    fit = fitted(name, table=SAMPLE)
    with pytest.warns(fp.FpcoreWarning, match="far outside"):
        fit.population(nonsample=REST.assign(cover=np.where(REST.index == 40, -9999, REST.cover)))
    with pytest.warns(fp.FpcoreWarning, match="twice"):
        fit.population(nonsample=TABLE)
    with pytest.warns(fp.FpcoreWarning, match="sample"):
        fit.population().mean()


def test_a_region_spelled_otherwise_is_named():
    fit = fitted("two-stage", table=SAMPLE)
    respelled = REST.assign(kind=REST.kind.replace("fen", "Fen "))
    with pytest.warns(fp.FpcoreWarning, match="'Fen '"):
        fit.population(nonsample=respelled)
    with pytest.warns(fp.FpcoreWarning, match="'Fen '"):
        fit.predict(respelled)
