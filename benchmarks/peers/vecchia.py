"""The Vecchia solver beside GPBoost, beside itself at other sizes, and beside the dense solver."""

from functools import partial

import numpy as np
import pandas as pd

import fpcore as fp
from fpcore import kernels

from ..workloads import model, modis, modis_job, population
from .timing import HEADER, Rows, cost, memory, race, speedup


def compare() -> Rows:
    import gpboost

    yield HEADER
    observed, hidden = modis()
    where, residuals = observed[["lon", "lat"]].to_numpy(), (observed.temp - 45).to_numpy()
    peer = gpboost.GPModel(
        gp_coords=where, cov_function="exponential", gp_approx="vecchia", num_neighbors=30
    )
    theirs = partial(peer.neg_log_likelihood, np.array([0.05, 6.0, 0.12]), residuals)
    graph = kernels.vecchia_graph(where, neighbors=30)
    ours = partial(kernels.vecchia_loglik, fp.Exponential(6.0, 0.12, 0.05), graph, residuals)
    np.testing.assert_allclose(ours(), -theirs(), rtol=2e-3)  # the orders differ
    one, whole, unit = race(ours, partial(modis_job, observed, hidden), theirs)
    name = f"one GPBoost {gpboost.__version__} log-likelihood"
    yield speedup("MODIS log-likelihood", one, name, unit)
    yield cost("MODIS order, neighbours, fit and predictions", whole, name, unit)


def _fit_and_predict(table: pd.DataFrame) -> None:
    model().fit(table).predict(table.iloc[::10])


def compare_sizes() -> Rows:
    yield HEADER
    tables = [population(n, n) for n in (10**5, 10**6)]
    for name, job in (("Fit", model().fit), ("Fit, and predict n / 10 sites", _fit_and_predict)):
        small, large = race(*(partial(job, table) for table in tables), rounds=3)
        yield cost(f"{name}, n = 1,000,000", large, "n = 100,000", small)
    yield memory("Peak memory of the process, n = 1,000,000", _fit_and_predict, tables[1])


def _fit_and_total(table: pd.DataFrame, solver: object) -> None:
    model(solver=solver).fit(table).population().total()


def compare_solvers() -> Rows:
    yield "n", "Dense", "Vecchia"
    for n in (250, 500, 1000, 2000, 4000):
        table = population(20_000, n)
        jobs = (partial(_fit_and_total, table, solver) for solver in (fp.Dense(), fp.Vecchia()))
        yield f"{n:,}", *(f"{seconds:.2f} s" for seconds in race(*jobs, rounds=3))
