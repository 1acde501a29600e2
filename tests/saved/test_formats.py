"""Files that earlier releases wrote. Each folder is a format version, and is never changed."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import fpcore as fp

HERE = Path(__file__).parent
SCRIPT = runpy.run_path(str(HERE / "models.py"))


@pytest.mark.parametrize("name", SCRIPT["MODELS"])
def test_files_of_version_1_still_open(name):
    expected = json.loads((HERE / "1" / "results.json").read_text())[name]
    found = SCRIPT["results"](fp.load(HERE / "1" / f"{name}.fpcore"))
    np.testing.assert_allclose(found, expected, rtol=1e-5)
