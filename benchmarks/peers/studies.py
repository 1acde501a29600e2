"""Studies beside plain SciPy, and populations that are read in parts."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

import fpcore as fp

from ..workloads import model, population, shared
from .timing import HEADER, Rows, memory, race, speedup

XY = ["x", "y"]


def kriged_in_scipy(distances: np.ndarray, rows: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """REML from one start, and block kriging of the mean."""
    own, columns, n = distances[np.ix_(rows, rows)], np.column_stack([np.ones(len(y)), y]), len(y)

    def deviance(x: np.ndarray) -> float:
        lower = linalg.cholesky(np.exp(-own / np.exp(x[0])) + np.exp(x[1]) * np.eye(n), lower=True)
        white = linalg.solve_triangular(lower, columns, lower=True)
        (a, b), (_, c) = white.T @ white
        return 2 * np.log(lower.diagonal()).sum() + np.log(a) + (n - 1) * np.log(c - b * b / a)

    start = np.array([np.log(own.max() / 8), 0])
    limits = optimize.Bounds(start - 8, start + 8)
    found = optimize.minimize(deviance, start, method="L-BFGS-B", bounds=limits, tol=1e-5)
    reach, ratio = np.exp(found.x)
    v = np.exp(distances / -reach)
    v.flat[:: len(v) + 1] += ratio
    columns = np.column_stack([columns, v[rows].mean(axis=1)])
    g = columns.T @ linalg.solve(v[np.ix_(rows, rows)], columns, assume_a="pos")
    beta, gap = g[0, 1] / g[0, 0], 1 - g[0, 2]
    scale = (g[1, 1] - beta * g[0, 1]) / (n - 1)
    return g[1, 2] + gap * beta, np.sqrt(scale * (v.mean() - g[2, 2] + gap**2 / g[0, 0]))


def compare() -> Rows:
    yield HEADER
    lakes, rng = shared("nla2012_lakes.csv").dropna(subset="zmmi"), np.random.default_rng(0)
    distances, y = cdist(lakes[XY], lakes[XY]), lakes.zmmi.to_numpy()

    def plain() -> None:
        with fp.threads(1):
            for _ in range(2 * 100):
                rows = rng.choice(len(y), 100, replace=False)
                kriged_in_scipy(distances, rows, y[rows])

    def ours(workers: int) -> None:
        fp.simulate.compare(lakes, "zmmi", XY, n=100, trials=2000, workers=workers, rng=1)

    one, two, scipy = race(lambda: ours(1), lambda: ours(2), plain, rounds=3)
    yield speedup("One lakes trial, n = 100", one / 2000, "its two krigings in SciPy", scipy / 100)
    yield speedup("2,000 trials, two workers", two, "one worker", one)


def grts_variants(trials: int = 20_000) -> Rows:
    """The error of the lakes' mean under our GRTS, and under one that spreads less evenly."""
    from fpcore.kernels.selection import addresses

    yield "Variable", "n", "Systematic", "Pivotal, in coarse cells", "The paper"
    paper, rng = shared("dumelle_lakes_results.csv"), np.random.default_rng(0)
    for _, cell in paper[paper.approach == "GRTS-DB"].iterrows():
        lakes = shared("nla2012_lakes.csv").dropna(subset=cell.response)
        y = (lakes[cell.response] - lakes[cell.response].mean()).to_numpy()
        unit = (lakes[XY] - lakes[XY].min()).to_numpy() / (np.ptp(lakes[XY], axis=0).max() + 1)
        for depth in range(1, 20):  # until no cell expects more than one site
            corners = (unit * 2**depth).astype(np.int64)
            if np.unique(corners, axis=0, return_counts=True)[1].max() * cell.n <= len(y):
                break
        keys = (addresses(corners, depth, k) + rng.random(len(y)) for k in range(trials))
        pivotal = _pivotal_totals(y[[np.argsort(key) for key in keys]], cell.n, rng) / cell.n
        draw = partial(fp.sampling.grts, lakes[XY], cell.n, coords=XY, rng=rng)
        ours = [y[draw().rows].mean() for _ in range(trials)]
        errors = *np.sqrt(np.mean(np.square([ours, pivotal]), axis=1)), cell.rmse
        yield cell.response, str(cell.n), *(f"{error:.3f}" for error in errors)


def _pivotal_totals(lines: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """For each row: the holder meets the next unit, and one of them is settled."""
    chance, totals, held = n / lines.shape[1], np.zeros(len(lines)), lines[:, 0]
    mass = chance
    for new in lines.T[1:]:
        mass += chance
        is_taken = mass >= 1 - 1e-9
        wins = rng.random(len(new)) < ((1 - chance) / (2 - mass) if is_taken else 1 - chance / mass)
        totals += is_taken * np.where(wins, held, new)
        held, mass = np.where(wins != is_taken, held, new), mass - is_taken
    return totals


def _write(folder: Path, files: int) -> None:
    for k in range(files):
        x, y, cover = np.random.default_rng(k + 1).random((3, 10**6), dtype=np.float32)
        columns = {"x": x, "y": y, "cover": cover, "zone": (20 * x).astype(np.int8)}
        pd.DataFrame(columns).to_parquet(folder / f"{k:03}.parquet", use_dictionary=["zone"])


def _timed(name: str, files: list[Path], workers: int, kriged: bool = False) -> None:
    sample = population(1000, 1000).assign(zone=lambda t: (20 * t.x).astype(np.int8))
    fit = (model() if kriged else fp.Regression("z ~ cover")).fit(sample)
    with fp.threads(workers):
        start, units = time.perf_counter(), fit.population(nonsample=files)
        result = units.mean() if kriged else units.cdf(np.linspace(8, 14, 10), by="zone", rng=1)
        seconds = time.perf_counter() - start
    work = f"{name}, {len(files)} million rows, {workers} workers"
    print(f"| {work} | {seconds:.0f} s | se {np.max(result.se):.6f} | | |", flush=True)


def streamed() -> Rows:
    yield HEADER
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder), 100)
        files = sorted(Path(folder).iterdir())
        for count, workers in ((25, 1), (25, 2), (100, 2)):
            yield memory("Peak memory", _timed, "CDF by 20 domains", files[:count], workers)
        for count in (4, 16):
            yield memory("Peak memory", _timed, "Kriged mean", files[:count], 2, True)
        fit = model().fit(population(1000, 1000))
        whole = fit.population(nonsample=pd.concat(map(pd.read_parquet, files[:4])))
        yield "The 4 million in memory", "", f"se {whole.mean().se:.6f}", "", ""
