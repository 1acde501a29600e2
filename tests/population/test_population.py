from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fpcore as fp
from fpcore.solvers.kriging import block

import reference
from common import (
    ANISOTROPIC,
    FAMILIES,
    FIXED,
    arrays,
    assert_same,
    family_id,
    kriging,
    misfit,
    shared,
    survey,
)


def dense(table, b, covariance=FIXED):
    points, x, y = arrays(table)
    return reference.block_kriging(reference.covariance(covariance, points), x, y, b)


@pytest.fixture(scope="module")
def table():
    return survey()


@pytest.fixture(scope="module")
def fit(table):
    return kriging(covariance=FIXED).fit(table)


@pytest.mark.parametrize("covariance", [*FAMILIES, ANISOTROPIC], ids=family_id)
@misfit
def test_totals_and_means_against_dense_algebra(table, covariance):
    population = kriging(covariance=covariance).fit(table).population()
    b = pd.get_dummies(table.kind).to_numpy().T * table.area.to_numpy()
    assert_same(population.total(), dense(table, np.ones(300), covariance))
    assert_same(population.total(by="kind", weights="area"), dense(table, b, covariance))
    shares = b / b.sum(axis=1, keepdims=True)
    assert_same(population.mean(by="kind", weights="area"), dense(table, shares, covariance))


@given(st.integers(0, 99), st.integers(1, 60))
def test_any_domains_and_signed_weights(seed, count):
    rng = np.random.default_rng(seed)
    table = survey(90, 25, seed=seed).assign(
        d=rng.integers(count, size=90), w=rng.integers(-2, 3, 90)
    )
    result = kriging(covariance=FIXED).fit(table).population().total(by="d", weights="w")
    points, x, y = arrays(table)
    mean, spread = reference.conditional(reference.covariance(FIXED, points), x, y)
    b = pd.get_dummies(table.d).to_numpy().T * table.w.to_numpy()
    assert_allclose(result.estimate, b @ mean, atol=1e-9)
    assert_allclose(result.se**2, np.diag(b @ spread @ b.T), atol=1e-9)


def test_the_estimate(fit, table):
    total = fit.population().total(level=0.9)
    assert type(total.estimate) is type(total.upper) is float
    assert_allclose(
        [total.estimate - total.lower, total.upper - total.estimate], 1.6448536 * total.se
    )
    assert "block kriging, 90% interval" in repr(total)
    reordered = table.assign(
        kind=pd.Categorical(table.kind, ["marsh", "swamp", "bog", "fen"]), east=table.x > 0.5
    )
    population = fit.population(reordered, id="site")
    assert list(population.mean(by="kind").to_pandas().index) == ["bog", "fen", "marsh"]
    crossed = population.total(by=["kind", "east"]).to_pandas()
    assert_allclose(
        crossed.loc[("fen", True)][:2],
        dense(table, 1.0 * ((table.kind == "fen") & (table.x > 0.5)).to_numpy()),
    )


def test_every_form_of_population_agrees(fit, table):
    expected = fit.population().mean(by="kind", weights="area")
    alone = kriging(covariance=FIXED).fit(table[:80])
    frame = table.drop(columns="z").sample(frac=1, random_state=0)
    for population in (alone.population(frame, id="site"), alone.population(nonsample=table[80:])):
        assert population.size == 300
        assert_same(population.mean(by="kind", weights="area"), expected)


def test_a_row_with_a_count_stands_for_that_many_units(fit, table):
    cells = table[80:150].assign(count=np.arange(70) % 4)
    spelled_out = pd.concat([table[:80], cells.loc[cells.index.repeat(cells["count"])]])
    b = spelled_out.area.to_numpy() / spelled_out.area.sum()
    assert_same(
        fit.population(nonsample=cells, counts="count").mean(weights="area"), dense(spelled_out, b)
    )


def test_a_census_is_exact(table):
    census = table[:80]
    population = kriging().fit(census).population(census, id="site")
    assert_same(population.mean(by="kind"), (census.groupby("kind").z.mean(), 0), rtol=1e-14)
    assert_allclose(population.simulate(), census.z, rtol=0)


def test_canopy():
    canopy = shared("bcef_canopy.csv.gz")
    canopy["height"] = canopy.height[::100]
    fit = kriging("height ~ cover", covariance=fp.Exponential(35, 0.5, 8)).fit(canopy)
    mean = fit.population().mean()
    # These are from direct sums over all pairs. A large domain is promised 1e-4 standard errors.
    assert_allclose(mean.estimate, 16.11305046284464, rtol=0, atol=1e-4 * mean.se)
    assert_allclose(mean.se, 0.09269167896204464, rtol=1e-5)


@pytest.mark.parametrize("covariance", FAMILIES, ids=family_id)
@pytest.mark.parametrize(("length", "nugget"), [(0.004, 0), (0.04, 0), (3, 0.001)])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.slow
@misfit
def test_the_grid_against_direct_sums(monkeypatch, covariance, length, nugget, clustered):
    rng = np.random.default_rng(0)
    points = rng.random((9000, 2)) + clustered * 50 * rng.integers(2, size=(9000, 1))
    model = kriging(covariance=replace(covariance, range=length, nugget=nugget))
    population = model.fit(survey(9000, 300, points=points)).population()
    exact = population.total()
    monkeypatch.setattr(block, "_EXACT_FORM_PAIRS", 0)
    assert_same(population.total(), exact, rtol=1e-3)


def test_large_and_small_domains_in_batches(monkeypatch):
    table = survey(12_000, 200)
    table["part"] = np.where(table.index < 1000, table.index % 7 * 2, table.index % 2 * 2 + 3)
    population = kriging(covariance=FIXED).fit(table).population()
    exact = population.mean(by="part")
    for name, value in (("_EXACT_FORM_PAIRS", 0), ("EXACT_PAIRS", 0), ("_ENTRIES_PER_BATCH", 600)):
        monkeypatch.setattr(block, name, value)
    assert_same(population.mean(by="part"), exact, rtol=1e-5)


@pytest.mark.slow
def test_intervals_cover_with_estimated_parameters():
    hits = 0
    for seed in range(200):
        table = survey(200, 200, seed=seed)
        mean = kriging().fit(table.assign(z=table.z[:60])).population().mean()
        hits += mean.lower < table.z.mean() < mean.upper
    assert 180 <= hits <= 197


def test_bad_input_is_named(fit, table):
    rest = table[80:]
    calls = {
        "frame and id= go together": lambda: fit.population(table),
        "not both": lambda: fit.population(table, id="site", nonsample=rest),
        "Give both": lambda: fit.population(counts="area"),
        "location": lambda: fit.population(means=rest, counts="area"),
        "frame lacks 'site' 's0', 's1'": lambda: fit.population(table[2:], id="site"),
        "repeats 's9'.*rows 9, 300": lambda: fit.population(
            pd.concat([table, table[9:10]]), id="site"
        ),
        "both numbers and text": lambda: fit.population(table.assign(site=range(300)), id="site"),
        "Counts must be 0 or more": lambda: fit.population(nonsample=rest, counts="cover"),
        "'z' is missing in rows 80, 81": lambda: fit.population().total(weights="z"),
        "'z' is missing.*shrink": lambda: fit.population().total(by="z"),
        "'cover' is negative": lambda: fit.population().mean(weights="cover"),
        "infinite": lambda: fit.population(table.assign(w=np.inf), id="site").total(weights="w"),
        "zero in domain 'fen'": lambda: fit.population(
            table.assign(w=table.kind != "fen"), id="site"
        ).mean(by="kind", weights="w"),
        "Did you mean 'kind'": lambda: fit.population().mean(by="kinds"),
        "level must be": lambda: fit.population().mean(level=95),
    }
    for message, call in calls.items():
        with pytest.raises(fp.InputError, match=message):
            call()
