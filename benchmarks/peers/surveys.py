"""Samplers beside the sorts and trees they need, and design-based estimates beside svy."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

import fpcore as fp

from ..workloads import cluster_sample, frame
from .timing import HEADER, Rows, cost, race, speedup

XY = ("x", "y")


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


def compare_estimates() -> Rows:
    import polars
    import svy

    yield HEADER
    small, middle, large = race(
        *(partial(_local_mean, frame(n)) for n in (2000, 20_000, 200_000)), rounds=3
    )
    yield cost("Local variance, n = 20,000", middle, "n = 2,000", small)
    yield cost("Local variance, n = 200,000", large, "n = 20,000", middle)

    table = polars.from_pandas(cluster_sample(1_000_000))

    def ours() -> fp.Estimate:
        design = fp.Design(table, weights="weight", strata="stratum", clusters="cluster")
        return design.mean("z", by="domain")

    def theirs() -> object:
        design = svy.Design(stratum="stratum", psu="cluster", wgt="weight")
        return svy.Sample(table, design).estimation.mean("z", by="domain")

    errors = [estimate.se for estimate in theirs().estimates]
    np.testing.assert_allclose(np.sort(ours().se), np.sort(errors), rtol=1e-8)
    times = race(ours, theirs, rounds=2)
    yield speedup(
        "Cluster mean, 1,000,000 rows by 1,000 domains",
        times[0],
        f"svy {svy.__version__}",
        times[1],
    )
