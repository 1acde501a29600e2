"""Time the samplers beside the sorts and trees that they need, and estimates beside svy."""

import multiprocessing
import time
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

import fpcore as fp

from ..workloads import COORDS, cluster_sample, frame
from .timing import HEADER, Row, Rows, best_times, cost_row, speedup_row

SVY_TIME_LIMIT = 30  # seconds
# svy's process gets this many seconds more, in which to start and to make its table.
SVY_START_UP = 15


class SvyResult(NamedTuple):
    """The time that svy took, and its standard errors in increasing order."""

    seconds: float
    standard_errors: list[float]


def compare_samplers() -> Rows:
    """Time GRTS beside one sort of the frame, and the local pivotal method beside one k-d tree."""
    yield HEADER
    units = frame(1_000_000)
    locations = units[list(COORDS)].to_numpy()

    grts = partial(fp.sampling.grts, units, 1000, COORDS)
    sort = partial(np.argsort, units.x.to_numpy())
    seconds, sort_seconds = best_times(grts, sort, rounds=7)
    yield cost_row("GRTS, 1,000 of 1,000,000", seconds, "`numpy.argsort`", sort_seconds)

    pivotal = partial(fp.sampling.local_pivotal, units, 1000, COORDS)
    seconds, tree_seconds = best_times(pivotal, partial(cKDTree, locations), rounds=3)
    work = "Local pivotal, 1,000 of 1,000,000"
    yield cost_row(work, seconds, "building a `cKDTree`", tree_seconds)


def _local_mean(table: pd.DataFrame) -> fp.Estimate:
    """Estimate the mean, with the local neighbourhood estimator of its variance."""
    return fp.Design(table, weights="weight", coords=COORDS).mean("z")


def _polars_sample(domains: int) -> Any:
    """Return a cluster sample of a million rows as a Polars table, which is what svy takes."""
    import polars

    table = cluster_sample(1_000_000)
    table["domain"] %= domains
    return polars.from_pandas(table)


def _cluster_means(table: Any) -> fp.Estimate:
    """Estimate each domain's mean from a stratified cluster sample."""
    design = fp.Design(table, weights="weight", strata="stratum", clusters="cluster")
    return design.mean("z", by="domain")


def _cluster_means_in_svy(domains: int) -> SvyResult:
    """Time svy's estimates of the domains' means, once."""
    import svy

    table = _polars_sample(domains)
    design = svy.Design(stratum="stratum", psu="cluster", wgt="weight")
    start = time.perf_counter()
    result = svy.Sample(table, design).estimation.mean("z", by="domain")
    seconds = time.perf_counter() - start
    return SvyResult(seconds, sorted(estimate.se for estimate in result.estimates))


def _beside_svy(domains: int) -> Row:
    """Return a row with both times for the domains' means, and check their standard errors."""
    # svy runs in a process of its own, so that it can be stopped.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        job = pool.apply_async(_cluster_means_in_svy, (domains,))
        job.wait(SVY_TIME_LIMIT + SVY_START_UP)
        peer_result = job.get() if job.ready() else None

    table = _polars_sample(domains)
    [seconds] = best_times(partial(_cluster_means, table), rounds=3)
    work = f"Cluster mean, 1,000,000 rows by {domains:,} domains"
    peer = f"svy {version('svy')}"
    if peer_result is None:
        return work, f"{seconds:.3g} s", peer, f"stopped after {SVY_TIME_LIMIT} s", ""
    standard_errors = np.sort(_cluster_means(table).se)
    np.testing.assert_allclose(standard_errors, peer_result.standard_errors, rtol=1e-8)
    return speedup_row(work, seconds, peer, peer_result.seconds)


def compare_estimates() -> Rows:
    """Time the local variance as n grows tenfold, and a cluster sample's means beside svy."""
    yield HEADER
    jobs = [partial(_local_mean, frame(n)) for n in (2000, 20_000, 200_000)]
    small, medium, large = best_times(*jobs, rounds=3)
    yield cost_row("Local variance, n = 20,000", medium, "n = 2,000", small)
    yield cost_row("Local variance, n = 200,000", large, "n = 20,000", medium)
    for domains in (10, 1000):
        yield _beside_svy(domains)
