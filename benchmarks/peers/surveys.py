"""Samplers beside the sorts and trees they need, and design-based estimates beside svy."""

import multiprocessing
import time
from functools import partial
from importlib.metadata import version

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

import fpcore as fp

from ..workloads import cluster_sample, frame
from .timing import HEADER, Rows, cost, race, speedup

XY = ("x", "y")
_PATIENCE = 30  # seconds


def compare_samplers() -> Rows:
    yield HEADER
    units = frame(1_000_000)
    where, floats = units[list(XY)].to_numpy(), units.x.to_numpy()
    times = race(partial(fp.sampling.grts, units, 1000, XY), partial(np.argsort, floats), rounds=7)
    yield cost("GRTS, 1,000 of 1,000,000", times[0], "`numpy.argsort`", times[1])
    times = race(
        partial(fp.sampling.local_pivotal, units, 1000, XY), partial(cKDTree, where), rounds=3
    )
    yield cost("Local pivotal, 1,000 of 1,000,000", times[0], "building a `cKDTree`", times[1])


def _local_mean(table: pd.DataFrame) -> fp.Estimate:
    return fp.Design(table, weights="weight", coords=XY).mean("z")


def _clusters(domains: int) -> object:
    import polars

    return polars.from_pandas(cluster_sample(1_000_000).assign(domain=lambda t: t.domain % domains))


def _cluster_mean(table: object) -> fp.Estimate:
    design = fp.Design(table, weights="weight", strata="stratum", clusters="cluster")
    return design.mean("z", by="domain")


def _by_svy(domains: int) -> tuple[float, list[float]]:
    """The time, and the sorted standard errors."""
    import svy

    table, design = _clusters(domains), svy.Design(stratum="stratum", psu="cluster", wgt="weight")
    start = time.perf_counter()
    result = svy.Sample(table, design).estimation.mean("z", by="domain")
    return time.perf_counter() - start, sorted(estimate.se for estimate in result.estimates)


def compare_estimates() -> Rows:
    yield HEADER
    small, middle, large = race(
        *(partial(_local_mean, frame(n)) for n in (2000, 20_000, 200_000)), rounds=3
    )
    yield cost("Local variance, n = 20,000", middle, "n = 2,000", small)
    yield cost("Local variance, n = 200,000", large, "n = 20,000", middle)

    for domains in (10, 1000):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            job = pool.apply_async(_by_svy, (domains,))
            job.wait(_PATIENCE + 15)  # which leaves time to start and to make the table
            result = job.get() if job.ready() else None
        table = _clusters(domains)
        [ours] = race(partial(_cluster_mean, table), rounds=3)
        work, name = f"Cluster mean, 1,000,000 rows by {domains:,} domains", f"svy {version('svy')}"
        if result is None:
            yield work, f"{ours:.3g} s", name, f"stopped after {_PATIENCE} s", ""
        else:
            np.testing.assert_allclose(np.sort(_cluster_mean(table).se), result[1], rtol=1e-8)
            yield speedup(work, ours, name, result[0])
