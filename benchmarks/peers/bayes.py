"""Compare the Bayesian spatial samplers with nutpie's NUTS, and time them on a large population."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import fpcore as fp

from ..workloads import COORDS, population, read_shared
from .timing import Row, Rows, memory_row, print_row

LAKE_COORDS = ["x_km", "y_km"]
LAKE_PRIORS = {
    "nugget": fp.bayes.InverseGamma(2, 150),
    "partial_sill": fp.bayes.InverseGamma(2, 150),
    "region_variance": fp.bayes.InverseGamma(2, 50),
    "decay": fp.bayes.Uniform(0.001, 0.03),
}
RATES_HEADER = ("Model", "Effective draws a second", "nutpie", "Ratio")


def effective_draws_per_second(sample: Callable[[], Any], names: list[str] | None = None) -> float:
    """Run a sampler, and return its slowest parameter's effective draws per second.

    The effective sample size is ArviZ's bulk one, and the time includes the warm-up. `names` limits
    the parameters that count.
    """
    import arviz

    start = time.perf_counter()
    result = sample()
    seconds = time.perf_counter() - start
    trace = result.to_arviz() if hasattr(result, "to_arviz") else result
    sizes = arviz.ess(trace, var_names=names)
    return min(float(values.min()) for values in sizes.values()) / seconds


def beside_nutpie(name: str, fit: Callable[..., Any], pymc_model: Any, draws: int) -> Row:
    """Return a row with fpcore's and nutpie's effective draws per second, as medians of 3 seeds.

    `fit` runs fpcore's sampler, given `draws` and `rng`. `pymc_model` has the same posterior.
    """
    import nutpie

    compiled = nutpie.compile_pymc_model(pymc_model)
    parameters = [variable.name for variable in pymc_model.free_RVs]
    run_nutpie = partial(
        nutpie.sample, compiled, draws=draws, tune=300, chains=2, cores=2, progress_bar=False
    )
    rates = []
    peer_rates = []
    for seed in (1, 2, 3):
        # Each of nutpie's chains has a core, so more BLAS threads would only compete.
        with fp.threads(1):
            peer_rates.append(
                effective_draws_per_second(partial(run_nutpie, seed=seed), parameters)
            )
        rates.append(effective_draws_per_second(partial(fit, draws=draws, rng=seed)))
    rate = np.median(rates)
    peer_rate = np.median(peer_rates)
    return name, f"{rate:,.0f}", f"{peer_rate:,.1f}", f"{rate / peer_rate:.1f} × as many"


def in_pymc(sample: pd.DataFrame, two_stage: bool) -> Any:
    """Return the lakes' spatial or two-stage spatial model in PyMC, with `LAKE_PRIORS`.

    The field and the region effects are integrated out, which suits NUTS best.
    """
    import pymc as pm

    n = len(sample)
    region, region_names = pd.factorize(sample.state)
    distances = cdist(sample[LAKE_COORDS], sample[LAKE_COORDS])
    # The two-stage model has a nugget for each region, and the spatial model has a single one.
    nugget_index = region if two_stage else np.zeros_like(region)
    with pm.Model() as model:
        nugget = pm.InverseGamma("nugget", 2, 150, shape=len(region_names) if two_stage else 1)
        partial_sill = pm.InverseGamma("sill", 2, 150)
        decay = pm.Uniform("decay", 0.001, 0.03)
        covariance = partial_sill * pm.math.exp(-decay * distances)
        covariance += np.eye(n) * nugget[nugget_index]
        if two_stage:
            covariance += pm.InverseGamma("between", 2, 50) * np.equal.outer(region, region)
        mean = pm.Flat("intercept", initval=55) * np.ones(n)
        pm.MvNormal("y", mean, cov=covariance, observed=sample.zmmi.to_numpy())
    return model


def compare() -> Rows:
    """Compare effective draws per second with nutpie's, on a two-stage sample of lakes."""
    yield RATES_HEADER
    lakes = read_shared("lakes_two_stage.csv")
    sample = lakes.dropna(subset="zmmi")
    spatial = fp.bayes.Spatial("zmmi ~ 1", LAKE_COORDS, priors=LAKE_PRIORS)
    two_stage = fp.bayes.TwoStageSpatial("zmmi ~ 1", "state", LAKE_COORDS, priors=LAKE_PRIORS)
    for model in (spatial, two_stage):
        pymc_model = in_pymc(sample, two_stage=model is two_stage)
        name = f"`{type(model).__name__}`"
        yield beside_nutpie(name, partial(model.fit, lakes), pymc_model, draws=2000)


def at_scale() -> Rows:
    """Measure each model's time and memory for n = 20,000 and N = 1,000,000, in 100 regions."""
    yield "Work", "Figure", "", "", ""
    for name in ("Spatial", "RegionalSpatial", "TwoStageSpatial"):
        yield memory_row("Peak memory", partial(_print_times, name))


def _print_times(name: str) -> None:
    """Print a row with the times of the named model's fit and of its population mean."""
    table = population(units=1_000_000, observed=20_000)
    options = {} if name == "Spatial" else {"region": "region"}
    model = getattr(fp.bayes, name)("z ~ cover", coords=COORDS, **options)
    start = time.perf_counter()
    fit = model.fit(table.assign(region=table.compact // 10), draws=500, warmup=150, rng=1)
    fitted = time.perf_counter()
    fit.population().mean()
    finished = time.perf_counter()
    print_row(
        [
            f"`{name}`",
            f"fit {fitted - start:.0f} s",
            f"mean {finished - fitted:.0f} s",
            f"{fit.parameters.ess.min():.0f} effective draws",
            "",
        ]
    )
