"""The library inside another program."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fpcore as fp
from fpcore.cli import main

from common import XY, survey

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed", "ignore:.*use of fork")


def job(_=None):
    table = survey(3000, 160)
    sample = fp.sampling.grts(table, 50, XY, rng=1)
    run = {"draws": 20, "warmup": 20, "rng": 1}
    results = [
        sample.design().mean("cover"),
        fp.Kriging("z ~ cover + C(area > 1)", XY).fit(table).population().cdf(5, draws=20, rng=1),
        fp.bayes.Spatial("z ~ 1", XY).fit(table[:200], **run).population().mean(),
        fp.smallarea.PseudoLikelihood("z ~ cover", "kind").fit(table, **run).population().mean(),
    ]
    return [value for result in results for value in (result.estimate, result.se)]


def python(script, **options):
    return subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True, **options
    ).stdout


@pytest.mark.slow
def test_threads_and_forks_agree():
    expected = job()
    with ThreadPoolExecutor(3) as threads:
        found = list(threads.map(job, range(3)))
    with multiprocessing.get_context("fork").Pool(1) as pool:
        found.append(pool.apply_async(job).get(120))
    np.testing.assert_allclose(found, [expected] * 4, rtol=1e-7)


@pytest.mark.slow
def test_an_install_that_cannot_be_written_to(tmp_path):
    """Files stand where caches would go, which stops the superuser too."""
    shutil.copytree(
        Path(fp.__file__).parent, tmp_path / "fpcore", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [path.parent for path in tmp_path.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    blocked = tmp_path / "blocked"
    blocked.touch()
    before = set(tmp_path.rglob("*"))
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    script = "import fpcore as fp; "
    script += "print(fp.sampling.grts({'x': range(99)}, 9, 'x', rng=1).rows, fp.__file__)"
    out = python(script, cwd=tmp_path, env=os.environ | homes)
    rows = fp.sampling.grts({"x": range(99)}, 9, "x", rng=1).rows
    assert out.strip() == f"{rows} {tmp_path}/fpcore/__init__.py"
    assert set(tmp_path.rglob("*")) == before


def test_importing_loads_no_heavy_library(tmp_path):
    loaded = python("import fpcore, sys; print(*sys.modules)", cwd=tmp_path).split()
    heavy = {"pandas", "scipy.fft", "scipy.linalg", "numba", "formulaic", "matplotlib"}
    assert heavy.isdisjoint(loaded)


def test_info(capsys):
    with fp.threads(3):
        assert main(["info"]) == 0
    facts = {line[:14].strip(): line[14:] for line in capsys.readouterr().out.splitlines()}
    assert [facts[key] for key in ("fpcore", "vector level", "threads")] == [
        fp.__version__,
        fp.kernels.vector_level(),
        "3",
    ]
