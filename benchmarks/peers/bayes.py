"""Bayesian spatial models, beside nutpie and at scale."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import fpcore as fp

from ..workloads import population, shared
from .timing import Rows, memory

B, XY = fp.bayes, ["x_km", "y_km"]
PRIORS = dict.fromkeys(("nugget", "partial_sill"), B.InverseGamma(2, 150))
PRIORS |= {"region_variance": B.InverseGamma(2, 50), "decay": B.Uniform(0.001, 0.03)}
RATES = "Model", "Effective draws a second", "nutpie", "Ratio"


def rate(job: Callable[[], Any], names: list[str] | None = None) -> float:
    """For the slowest parameter, by ArviZ's bulk effective size, warm-up counted in the time."""
    import arviz

    start = time.perf_counter()
    result = job()
    seconds = time.perf_counter() - start
    data = result.to_arviz() if hasattr(result, "to_arviz") else result
    sizes = arviz.ess(data, var_names=names)
    return min(float(values.min()) for values in sizes.values()) / seconds


def beside_nutpie(name: str, ours: Callable[..., Any], model: Any, draws: int) -> tuple[str, ...]:
    import nutpie

    compiled, names = nutpie.compile_pymc_model(model), [v.name for v in model.free_RVs]
    options = {"draws": draws, "tune": 300, "chains": 2, "cores": 2, "progress_bar": False}
    rates = []
    for seed in (1, 2, 3):
        with fp.threads(1):  # of BLAS, since each chain has a core
            theirs = rate(partial(nutpie.sample, compiled, seed=seed, **options), names)
        rates.append((rate(partial(ours, draws=draws, rng=seed)), theirs))
    mine, theirs = np.median(rates, axis=0)
    return name, f"{mine:,.0f}", f"{theirs:,.1f}", f"{mine / theirs:.1f} × as many"


def in_pymc(sample: pd.DataFrame, two_stage: bool) -> Any:
    """With the field and the region effects integrated out, which suits NUTS best."""
    import pymc as pm

    codes, regions = pd.factorize(sample.state)
    with pm.Model() as model:
        nugget = pm.InverseGamma("nugget", 2, 150, shape=len(regions) if two_stage else 1)
        sill, decay = pm.InverseGamma("sill", 2, 150), pm.Uniform("decay", 0.001, 0.03)
        v = sill * pm.math.exp(-decay * cdist(sample[XY], sample[XY]))
        v += np.eye(len(codes)) * nugget[codes * two_stage]
        if two_stage:
            v += pm.InverseGamma("between", 2, 50) * np.equal.outer(codes, codes)
        mean = pm.Flat("intercept", initval=55) * np.ones(len(codes))
        pm.MvNormal("y", mean, cov=v, observed=sample.zmmi.to_numpy())
    return model


def compare() -> Rows:
    yield RATES
    lakes = shared("lakes_two_stage.csv")
    spatial = B.Spatial("zmmi ~ 1", XY, priors=PRIORS)
    for model in (spatial, B.TwoStageSpatial("zmmi ~ 1", "state", XY, priors=PRIORS)):
        peer = in_pymc(lakes.dropna(subset="zmmi"), model is not spatial)
        name = f"`{type(model).__name__}`"
        yield beside_nutpie(name, partial(model.fit, lakes), peer, 2000)


def at_scale() -> Rows:
    yield "Work", "Figure", "", "", ""
    for name in ("Spatial", "RegionalSpatial", "TwoStageSpatial"):
        yield memory("Peak memory", _large, name)


def _large(name: str) -> None:
    table = population(1_000_000, 20_000)
    options = {} if name == "Spatial" else {"region": "region"}
    model = getattr(B, name)("z ~ cover", coords=("x", "y"), **options)
    start = time.perf_counter()
    fit = model.fit(table.assign(region=table.compact // 10), draws=500, warmup=150, rng=1)
    middle = time.perf_counter()
    fit.population().mean()
    print(
        f"| `{name}` | fit {middle - start:.0f} s | mean {time.perf_counter() - middle:.0f} s | "
        f"{fit.parameters.ess.min():.0f} effective draws | |",
        flush=True,
    )
