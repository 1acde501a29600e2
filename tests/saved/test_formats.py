"""Files that earlier releases wrote. Each folder is a format version, and is never changed."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fpcore as fp

from common import misfit

HERE = Path(__file__).parent
SCRIPT = runpy.run_path(str(HERE / "models.py"))


@pytest.mark.parametrize(
    ("version", "name"),
    [(path.parent.name, path.stem) for path in sorted(HERE.glob("*/*.fpcore"))],
)
@misfit
def test_files_of_every_version_still_open(name, version):
    expected = json.loads((HERE / version / "results.json").read_text())[name]
    found = SCRIPT["results"](fp.load(HERE / version / f"{name}.fpcore"))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "labels",
    [
        pd.cut([1, 4, 8], [0, 3, 6, 10]),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.Categorical(pd.to_timedelta([1, 2, 3], "D")),
        pd.Index([b"a", b"b", b"\xff"]),
    ],
    ids=["intervals", "periods", "durations", "bytes"],
)
def test_labels_keep_their_type(tmp_path, labels):
    table = pd.DataFrame({"z": [1, 2, 4, 7, 3, 9, *[None] * 3], "q": labels[np.arange(9) % 3]})
    (fit := fp.Regression("z ~ q").fit(table)).save(tmp_path / "fit")
    first, second = (
        f.population(nonsample=table[6:]).total(by="q") for f in (fit, fp.load(tmp_path / "fit"))
    )
    np.testing.assert_array_equal(first.to_pandas(), second.to_pandas())
