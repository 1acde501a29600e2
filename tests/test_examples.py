import runpy
from pathlib import Path

import pytest


def example(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


@pytest.mark.filterwarnings("ignore:The fitted mean is negative")
def test_weavers_findings():
    table = example("weaver")["compare"]("N2", 12)
    model, naive = table.loc["REG2", "chambers-dunstan"], table.loc["REG2", "naive"]
    assert naive["sd bias"] < -3 * abs(model["sd bias"])
    assert model["sd RMSE"] < naive["sd RMSE"]
    assert model["F RMSE"] < min(naive["F RMSE"], table.loc["design", ""]["F RMSE"])
