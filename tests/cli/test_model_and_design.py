"""A model with a design, transforms, learners, contrasts and checks, each against Python."""

import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor

import fpcore as fp
from fpcore.errors import gathering_warnings

REGRESSION = '--formula "v ~ cover" --model regression'


@pytest.fixture
def units(run):
    """Write a population with 60 observed units, and also its sample and its nonsample alone."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.random((300, 3)), columns=["x", "y", "cover"])
    table["truth"] = np.exp(1 + table.cover + 0.2 * rng.standard_normal(300))
    table["v"] = table.truth[:60]
    table["zone"] = np.tile(["east", "north-west"], 150)
    table["psu"] = np.arange(300) % 12
    table["w"] = pd.Series(rng.uniform(4, 6, 60))
    table["p"] = 1 / table.w
    table["size"] = 150
    table["unit"] = np.arange(300)
    table = table.round(6)
    table.to_csv("all.csv", index=False)
    table[:60].to_csv("sample.csv", index=False)
    table[60:].drop(columns=["v", "w", "p"]).to_csv("rest.csv", index=False)
    return table


def assert_same(records, expected, columns=("estimate", "se", "lower", "upper")):
    for name in columns:
        np.testing.assert_allclose([row[name] for row in records], getattr(expected, name))


@pytest.mark.parametrize(
    ("flags", "strata", "design"),
    [
        ("--weights w", None, {"weights": "w"}),
        ("--probabilities p --clusters psu", None, {"probabilities": "p", "clusters": "psu"}),
        ("--sizes size --design-strata zone", None, {"sizes": "size", "strata": "zone"}),
        ("--weights w --strata zone", "zone", {"weights": "w", "strata": "zone"}),
        ("--weights w --variance local --coords x,y", None, {"weights": "w", "coords": ["x", "y"]}),
    ],
)
def test_a_model_with_a_design(run, units, flags, strata, design):
    fit = fp.Regression("v ~ cover", strata=strata).fit(units)
    expected = fit.population(design=fp.Design(units[:60], **design)).mean(by="zone")
    question = "--quantity mean --by zone --json"
    for source in ("all.csv", "sample.csv --nonsample rest.csv"):
        records = run(f"estimate {source} {REGRESSION} {flags} {question}").records
        assert_same(records, expected)
    fit.save("fit.fpcore")
    flags = flags.replace("--strata zone", "")
    assert_same(run(f"predict fit.fpcore all.csv --id unit {flags} {question}").records, expected)


def test_krigings_coordinates_do_not_choose_the_local_variance(run, units):
    design = fp.Design(units[:60], weights="w")
    expected = fp.Kriging("v ~ 1", ("x", "y")).fit(units).population(design=design).total()
    line = "estimate all.csv --formula v --model kriging --coords x,y --weights w --json"
    assert_same(run(line).records, expected)


def test_a_recorded_design_is_used_on_request(run, units):
    run("sample all.csv -n 50 --coords x,y --seed 1 -o sites.csv")
    sites = pd.read_csv("sites.csv")
    fit = fp.Regression("truth ~ cover").fit(sites)
    design = fp.Design(sites, probabilities="probability", coords=("x", "y"))
    model = '--formula "truth ~ cover" --model regression'
    line = f"estimate sites.csv {model} --frame all.csv --id unit"
    with gathering_warnings():
        assert_same(run(f"{line} --json").records, fit.population(units, id="unit").total())
    expected = fit.population(units, id="unit", design=design).total()
    assert_same(run(f"{line} --design --json").records, expected)
    run(f"fit sites.csv {model} -o fit.fpcore")
    line = "predict fit.fpcore all.csv --id unit --quantity total --design"
    assert_same(run(f"{line} --json").records, expected)
    assert run(line).out.startswith("As recorded in the file: --variance local")


def test_sampled_units_without_a_response_are_refused(run, units):
    units.assign(v=units.v[1:]).to_csv("all.csv", index=False)
    assert "no response" in run(f"estimate all.csv {REGRESSION} --weights w", status=2).err
    # A weight for every unit of the frame marks no unit as sampled.
    units.assign(w=5).to_csv("all.csv", index=False)
    assert not run(f"estimate all.csv {REGRESSION} --weights w").err


@pytest.mark.parametrize("method", ["auto", "model", "difference"])
def test_methods_and_transforms(run, units, method):
    model = fp.Regression("v ~ cover", transform="box-cox", shift=1, power=0.25)
    population = model.fit(units).population()
    line = f"estimate all.csv {REGRESSION} --transform box-cox --shift 1 --power 0.25 --json"
    assert_same(run(f"{line} --method {method}").records, population.total(method=method))
    records = run(f"{line} --method {method} --quantity cdf --at 4 --draws 20 --seed 1").records
    assert_same(records, population.cdf([4], method=method, draws=20, rng=1))


def test_a_learner(run, units, monkeypatch):
    model = fp.CrossFitted("v ~ cover", HistGradientBoostingRegressor(), folds=2)
    design = fp.Design(units[:60], weights="w", strata="zone")
    expected = model.fit(units, rng=1).population(design=design).total()
    options = 'all.csv --formula "v ~ cover" --learner boosting --folds 2 --seed 1'
    assert_same(run(f"estimate {options} --weights w --strata zone --json").records, expected)
    assert "cannot be saved" in run(f"fit {options} -o fit.fpcore", status=2).err
    monkeypatch.setitem(sys.modules, "sklearn.ensemble", None)
    assert "pip install scikit-learn" in run(f"estimate {options}", status=2).err


def test_joint_errors_contrasts_and_details(run, units):
    design = fp.Design(units[:60], weights="w", clusters="psu")
    means = design.mean("v", by="zone", joint=True)
    line = "estimate sample.csv --formula v --weights w --clusters psu --quantity mean --by zone"
    run(f"{line} -o plain.csv")
    run(f"{line} --joint --details -o more.csv")
    more = pd.read_csv("more.csv")
    pd.testing.assert_frame_equal(more.iloc[:, :5], pd.read_csv("plain.csv"))
    assert list(more)[5:] == ["n", "df", "covariance_east", "covariance_north-west"]
    np.testing.assert_allclose(more.iloc[:, 5:], np.c_[means.n, means.df, means.covariance])

    records = run(f"{line} --contrast east=1,north-west=-1 --contrast east=.5 --json").records
    wanted = {"a": {"east": 1, "north-west": -1}, "b": {"east": 0.5}}
    assert_same(records, means.contrast(wanted))
    assert records[0]["contrast"] == "east=1,north-west=-1"
    assert "labels are 'east'" in run(f"{line} --contrast West=1", status=2).err


def test_contrasts_of_shares(run, units):
    design = fp.Design(units[:60], weights="w")
    line = "estimate sample.csv --formula v --weights w --quantity cdf --at 4,5 --json"
    between = design.cdf("v", [4, 5], joint=True).contrast({5: 1, 4: -1})
    assert_same(run(f"{line} --contrast 5=1,4=-1").records, between)
    shares = design.cdf("v", [4, 5], by=["zone", "size"], joint=True)
    expected = shares.contrast({("east", 150): 1, ("north-west", 150): -1})
    records = run(f"{line} --by zone,size --contrast east:150=1,north-west:150=-1").records
    assert_same(records, expected)


@pytest.mark.parametrize("text", ["east", "east=1,west", "east=1,east=2", "=1"])
def test_a_malformed_contrast(run, text, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(f"estimate a.csv --formula v --contrast {text}")
    assert "as in east=1,west=-1" in capsys.readouterr().err


def test_large_totals_print_in_full(run):
    pd.DataFrame({"v": [2000000, 2165379], "w": 10}).to_csv("large.csv", index=False)
    numbers = run("estimate large.csv --formula v --weights w").out.splitlines()[-1]
    assert numbers.split()[:2] == ["41653790", "1653790"]


def test_check(run, units):
    fit = fp.Regression("v ~ cover").fit(units)
    fit.save("fit.fpcore")
    expected = fit.check(by="zone", weights="w")
    for source in (f"all.csv {REGRESSION}", "fit.fpcore"):
        records = run(f"check {source} --by zone --weights w --json").records
        assert_same(records, expected, ["p_value"])
    run("check fit.fpcore -o tests.csv")
    np.testing.assert_allclose(pd.read_csv("tests.csv").p_value, fit.check().p_value)


def test_a_study_of_ones_own_model(run, units):
    model = fp.Regression("truth ~ cover", transform="log")
    estimators = {
        "DB": "design",
        "MB": fp.simulate.Estimator(model, method="model", draws=10),
        "MA": fp.simulate.Estimator(model, design=True, draws=10),
    }
    samplers = {"SRS": lambda frame, rng: fp.sampling.simple_random(frame, 40, rng=rng)}
    options = {"quantity": "exceedance", "at": [4], "by": "zone", "trials": 2, "rng": 1}
    expected = fp.simulate.study(units, "truth", samplers, estimators, **options).summary
    records = run(
        'study all.csv --variable truth --formula "truth ~ cover" --model regression -n 40 '
        "--transform log --quantity exceedance --at 4 --by zone --method model --draws 10 "
        "--trials 2 --seed 1 --json"
    ).records
    assert_same(records, expected, ["bias", "length"])
    assert records[-1]["method"] == "SRS-MA"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"estimate all.csv {REGRESSION} --design", "needs --weights, --probabilities or --sizes"),
        (f"estimate all.csv {REGRESSION} --weights w --coords x,y", "does not take --coords"),
        (f"estimate all.csv {REGRESSION} --weights w --missing exclude", "not take --missing"),
        (f"estimate all.csv {REGRESSION} --learner boosting", "does not take --learner"),
        (f"estimate all.csv {REGRESSION} --contrast east=1", "Give --by"),
        ("estimate all.csv --formula v --learner boosting --strata zone", "not take --strata"),
        ("estimate sample.csv --formula v --weights w --design-strata zone", "no --design-strata"),
        ("check all.csv --model regression", "Give its --formula"),
        ('study all.csv --variable truth -n 9 --formula "log(truth) ~ 1"', "--transform log"),
    ],
)
def test_options_that_do_not_go_together(run, units, line, message):
    assert message in run(line, status=2).err


def test_a_recorded_design_that_goes_unused_gets_a_warning(run, units):
    units.drop(columns=["v", "w", "p", "size"]).assign(area=1 + units.x).to_csv("frame.csv")
    run("sample frame.csv -n 60 --size area --seed 1 -o drawn.csv")
    question = 'estimate drawn.csv --frame frame.csv --id unit --formula "truth ~ cover"'
    assert "Add --design" in run(f"{question} --model regression").err
    assert "Add --design" not in run(f"{question} --model regression --design").err
