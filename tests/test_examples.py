"""The scripts that repeat the papers' studies reach the papers' conclusions."""

import runpy
from pathlib import Path

import pytest

from common import misfit


def example(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


@pytest.mark.filterwarnings("ignore:The fitted mean is negative")
@misfit
@pytest.mark.slow
def test_weavers_findings():
    table = example("weaver")["compare"]("N2", 12)
    model, naive = table.loc["REG2", "chambers-dunstan"], table.loc["REG2", "naive"]
    assert naive["sd bias"] < -3 * abs(model["sd bias"])
    assert model["sd RMSE"] < naive["sd RMSE"]
    assert model["F RMSE"] < min(naive["F RMSE"], table.loc["design", ""]["F RMSE"])


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.slow
def test_a_field_predicts_the_two_stage_population_best():
    table = example("chan_golston")["study"](1, size=900, side=6)
    assert table.loo["Spatial"] < min(table.loo["Two-stage"], table.loo["Regional spatial"])
    assert table.loo["Spatial, exact"] < table.loo["Two-stage, exact"]
    assert table["interval length"]["Spatial"] < table["interval length"]["Two-stage"]


@pytest.mark.filterwarnings("ignore::fpcore.FpcoreWarning")
@pytest.mark.slow
def test_parkers_models_beat_the_direct_estimators():
    script = example("parker")
    table = script["study"](*script["generated"](30_000, 40), 2000, 1)
    assert table.MSE.filter(like="Model").max() < table.MSE["Weighted direct"] / 2
