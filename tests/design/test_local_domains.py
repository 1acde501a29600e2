"""The local variance by domain, against zero-filled columns and repeated samples."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fpcore as fp
from fpcore.errors import gathering_warnings

from common import XY, assert_same


def lakes(n, seed=0):
    """Scattered domains over two strata whose means differ."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((n, 2)), columns=list(XY))
    table["side"] = np.where(table.x < 0.5, "west", "east")
    table["kind"] = rng.choice(["a", "b", "c"], n)
    table["v"] = rng.normal(50, 10, n) + 40 * (table.side == "west")
    table["depth"] = rng.uniform(1, 3, n)
    table["p"] = rng.uniform(0.05, 0.2, n)
    table["in_a"] = 1.0 * (table.kind == "a")
    table["v_in_a"] = table.v * table.in_a
    table["depth_in_a"] = table.depth * table.in_a
    table["low_in_a"] = (table.v <= 70) * table.in_a
    return table


def first(result):
    return result.estimate[0], result.se[0]


@settings(max_examples=15)
@given(st.integers(0, 99), st.sampled_from([None, "side"]), st.booleans(), st.booleans())
def test_totals_and_ratios_are_those_of_zero_filled_columns(seed, strata, certain, calibrated):
    table = lakes(80, seed)
    if certain:
        table.loc[:4, "p"] = 1
    design = fp.Design(table, probabilities="p", strata=strata, coords=XY)
    if calibrated:
        design = design.calibrate("~ 1", totals={"Intercept": 800})
    for interval in ("standard", "adjusted"):
        by_domain = design.total("v", by="kind", interval=interval)
        assert_same(design.total("v_in_a", interval=interval), first(by_domain))
    assert_same(design.ratio("v_in_a", "depth_in_a"), first(design.ratio("v", "depth", by="kind")))


def test_means_across_strata_are_ratios_of_zero_filled_columns():
    table = lakes(120).assign(v_or_none=lambda t: t.v.where(t.kind == "a"))
    design = fp.Design(table, probabilities="p", strata="side", coords=XY)
    mean = design.ratio("v_in_a", "in_a")
    assert_same(mean, first(design.mean("v", by="kind")))
    assert_same(mean, design.mean("v_or_none", missing="exclude"))
    assert_same(design.ratio("low_in_a", "in_a"), first(design.cdf("v", 70, by="kind")))


@pytest.mark.slow
def test_domain_standard_errors_match_the_spread_over_repeated_samples():
    frame = lakes(2000)
    results = []
    for seed in range(120):
        design = fp.sampling.grts(frame, 150, XY, strata="side", rng=seed).design()
        answers = [
            design.total("v", by="kind", interval="adjusted"),
            design.mean("v", by="kind", interval="adjusted"),
            design.cdf("v", 70, by="kind"),
            design.quantile("v", 0.25, by="kind"),
        ]
        results.append([(answer.estimate, answer.se) for answer in answers])
    estimates, errors = np.moveaxis(results, 2, 0)
    ratios = np.sqrt(np.mean(errors**2, axis=(0, 2)) / estimates.var(axis=0).mean(axis=1))

    # The standard local variance has about three quarters of the true one.
    assert_allclose(ratios, [1, 1, 0.87, 0.87], rtol=0.13)


def test_a_domain_for_each_site_has_about_its_own_value_as_its_error():
    table = lakes(3000).assign(site=lambda t: t.index, w=10.0)
    totals = fp.Design(table, weights="w", coords=XY).total("v", by="site")
    assert np.median(totals.se / totals.estimate) == pytest.approx(0.87, abs=0.05)


def test_a_mean_that_follows_spsurvey_warns_when_that_leaves_out_most_of_its_error():
    table = lakes(300).assign(trend=lambda t: 100 * t.x, trend_in_a=lambda t: 100 * t.x * t.in_a)
    design = fp.Design(table.assign(w=10.0), weights="w", coords=XY)
    with pytest.warns(fp.FpcoreWarning, match="places of each domain's sites"):
        standard = design.mean("trend", by="kind")
    assert_same(fp.Design(table[table.kind == "a"], coords=XY).mean("trend"), first(standard))
    adjusted = design.mean("trend", by="kind", interval="adjusted")
    assert 1 < adjusted.se[0] / design.ratio("trend_in_a", "in_a").se < 1.25

    table["step"] = table.v + 1000 * (table.side == "west")
    stratified = fp.Design(table, probabilities="p", strata="side", coords=XY)
    with pytest.warns(fp.FpcoreWarning, match="each stratum's share"):
        stratified.mean("step")


def test_a_stratums_share_has_an_error_when_weights_vary():
    options = {"probabilities": "p", "strata": "side"}
    local = fp.Design(lakes(300), coords=XY, **options).proportion("side")
    assert_allclose(local.se, fp.Design(lakes(300), **options).proportion("side").se, rtol=0.2)


def test_a_table_of_weights_gives_the_samplers_own_design():
    frame = lakes(200)
    frame.loc[:1, "depth"] = 500
    sample = fp.sampling.grts(frame, 30, XY, size="depth", replacements=4, rng=1)
    used = sample.table.assign(w=sample.weights)
    unused = frame.iloc[sample.replacements].assign(w=0.0, v=np.nan)
    design = fp.Design(pd.concat([used, unused]), weights="w", coords=XY)
    assert design.total("depth").se < 1e-9
    assert_same(design.mean("v"), sample.design().mean("v"))
    assert_same(design.total("v", by="kind"), sample.design().total("v", by="kind"))


def test_relative_weights_of_one_are_not_certain():
    table = lakes(60).assign(w=np.tile([1, 2, 4], 20))
    scaled = fp.Design(table, weights=100 * table.w, coords=XY)
    assert_same(fp.Design(table, weights="w", coords=XY).mean("v"), scaled.mean("v"))
    with gathering_warnings() as messages:
        fp.Design(table.assign(w=np.tile([1, 2.5, 4], 20)), weights="w", coords=XY)
    assert "20 of 60 sites have a weight of exactly 1" in messages[0]
