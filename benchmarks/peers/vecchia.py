"""Time the Vecchia solver beside GPBoost, at two sample sizes, and beside the dense solver."""

from functools import partial

import numpy as np
import pandas as pd

import fpcore as fp
from fpcore import kernels

from ..workloads import krige_modis, model, modis, population
from .timing import HEADER, Rows, best_times, cost_row, memory_row, speedup_row


def compare() -> Rows:
    """Time one MODIS log-likelihood, and the whole analysis, beside one GPBoost log-likelihood."""
    import gpboost

    yield HEADER
    observed, hidden = modis()
    locations = observed[["lon", "lat"]].to_numpy()
    # Both likelihoods take a mean of zero, and the temperatures average about 45.
    residuals = (observed.temp - 45).to_numpy()
    covariance = fp.Exponential(partial_sill=6.0, range=0.12, nugget=0.05)

    peer_model = gpboost.GPModel(
        gp_coords=locations, cov_function="exponential", gp_approx="vecchia", num_neighbors=30
    )
    peer_parameters = np.array([covariance.nugget, covariance.partial_sill, covariance.range])
    peer_negative_loglik = partial(peer_model.neg_log_likelihood, peer_parameters, residuals)
    graph = kernels.vecchia_graph(locations, neighbors=30)
    loglik = partial(kernels.vecchia_loglik, covariance, graph, residuals)
    # The two order the points differently, so their approximations differ slightly.
    np.testing.assert_allclose(loglik(), -peer_negative_loglik(), rtol=2e-3)

    loglik_seconds, analysis_seconds, peer_seconds = best_times(
        loglik, partial(krige_modis, observed, hidden), peer_negative_loglik
    )
    peer = f"one GPBoost {gpboost.__version__} log-likelihood"
    yield speedup_row("MODIS log-likelihood", loglik_seconds, peer, peer_seconds)
    work = "MODIS order, neighbours, fit and predictions"
    yield cost_row(work, analysis_seconds, peer, peer_seconds)


def _fit_and_predict(table: pd.DataFrame) -> None:
    """Fit the model, and predict at every tenth site."""
    model().fit(table).predict(table.iloc[::10])


def compare_sizes() -> Rows:
    """Time a million observations beside 100,000, where a linear cost gives a ratio of 10."""
    yield HEADER
    small = population(units=10**5, observed=10**5)
    large = population(units=10**6, observed=10**6)
    jobs = {"Fit": model().fit, "Fit, and predict n / 10 sites": _fit_and_predict}
    for name, job in jobs.items():
        small_seconds, large_seconds = best_times(
            partial(job, small), partial(job, large), rounds=3
        )
        yield cost_row(f"{name}, n = 1,000,000", large_seconds, "n = 100,000", small_seconds)
    yield memory_row("Peak memory of the process, n = 1,000,000", partial(_fit_and_predict, large))


def _fit_and_total(table: pd.DataFrame, solver: fp.Dense | fp.Vecchia) -> None:
    """Fit the model with the solver, and estimate the population total."""
    model(solver=solver).fit(table).population().total()


def compare_solvers() -> Rows:
    """Time a fit and a total of 20,000 units under each solver, to show where Vecchia pays."""
    yield "n", "Dense", "Vecchia"
    for n in (250, 500, 1000, 2000, 4000):
        table = population(units=20_000, observed=n)
        dense, vecchia = best_times(
            partial(_fit_and_total, table, fp.Dense()),
            partial(_fit_and_total, table, fp.Vecchia()),
            rounds=3,
        )
        yield f"{n:,}", f"{dense:.2f} s", f"{vecchia:.2f} s"
