"""The command line fits each small-area model as the library does."""

import json

import pandas as pd
import pytest

import fpcore as fp
from fpcore.cli import main

from common import shared_path

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


def test_iowa(capsys):
    files = [
        str(shared_path("iowa_segments.csv")),
        "--means",
        str(shared_path("iowa_counties.csv")),
    ]
    options = "--model nested-error --area county --counts size --by county --quantity mean --json"
    assert (
        main(["estimate", *files, "--formula", "corn_ha ~ corn_pix + soy_pix", *options.split()])
        == 0
    )
    first = json.loads(capsys.readouterr().out)[0]
    assert (first["estimate"], first["sampled"]) == (pytest.approx(122.582519), True)


@pytest.mark.parametrize(
    ("name", "model", "settings"),
    [
        pytest.param(
            "pseudo-likelihood",
            "PseudoLikelihood",
            {"family": "bernoulli", "scaling": "area"},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "weight-regression",
            "WeightRegression",
            {"family": "bernoulli", "smoother": "spline"},
            marks=pytest.mark.slow,
        ),
        pytest.param("joint", "JointModel", {"family": "bernoulli"}, marks=pytest.mark.slow),
        ("effective-binomial", "EffectiveBinomial", {}),
        ("malec", "Malec", {"demographics": "age"}),
    ],
)
def test_models_match_the_library(name, model, settings, tmp_path, capsys):
    people = fp.simulate.poverty_population(900, 4, rng=0)
    people = people.assign(
        area="0" + people.area.astype(str), w=1 + people["size"], poor=people.poor[::3]
    )
    people.to_csv(tmp_path / "people.csv", index=False)
    pairs = pd.DataFrame({"a": ["00", "01"], "b": ["01", "02"]})
    pairs.to_csv(tmp_path / "pairs.csv", index=False)
    options = [f"--{key}={value}" for key, value in settings.items()]
    options += f"--model {name} --area area --weights w --by area".split()
    options += ["--draws=40", "--warmup=20", "--seed=1", "--json"]
    files = [str(tmp_path / "people.csv"), "--adjacency", str(tmp_path / "pairs.csv")]
    assert main(["estimate", *files, "--formula", "poor ~ sex", *options]) == 0
    records = pd.DataFrame(json.loads(capsys.readouterr().out))
    made = getattr(fp.smallarea, model)("poor ~ sex", "area", "w", adjacency=pairs, **settings)
    expected = made.fit(people, draws=40, warmup=20, rng=1).population().total(by="area")
    assert records.area.tolist() == ["00", "01", "02", "03"]
    assert records.estimate.tolist() == pytest.approx(expected.estimate)
