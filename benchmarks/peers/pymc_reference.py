"""Fits a small case in PyMC, and prints the values that tests/smallarea/test_models.py keeps."""

import numpy as np
import pandas as pd
from scipy import special

from .timing import Rows

AREAS, UNOBSERVED = 8, 400
PAIRS = [(a, a + 1) for a in range(6)] + [(0, 3)]  # the last area is an island


def sample() -> pd.DataFrame:
    rng = np.random.default_rng(7)
    area, x, w = rng.integers(AREAS, size=500), rng.integers(2, size=500), rng.integers(2, 14, 500)
    logits = -0.5 + 0.6 * x + np.sin(w / 3) + np.linspace(-0.8, 0.8, AREAS)[area]
    return pd.DataFrame(
        {"area": area, "x": x, "w": w, "y": 1 * (rng.random(500) < special.expit(logits))}
    )


def _posterior(model: object) -> dict[str, np.ndarray]:
    import nutpie

    options = {
        "draws": 10_000,
        "chains": 2,
        "seed": 1,
        "target_accept": 0.97,
        "progress_bar": False,
    }
    trace = nutpie.sample(nutpie.compile_pymc_model(model), **options).posterior
    return {name: v.to_numpy().reshape(20_000, -1) for name, v in trace.items()}


def model_2(t: pd.DataFrame) -> np.ndarray:
    """Draws of each area's chance of a 1 among its unobserved units."""
    import pymc as pm
    import pytensor.tensor as pt

    adjacent, weights = np.zeros((AREAS, AREAS)), np.arange(2, 14)
    adjacent[*np.transpose(PAIRS)] = adjacent[*np.transpose(PAIRS)[::-1]] = 1
    with pm.Model() as model:
        gamma, rho, sd, car = (pm.HalfCauchy(name, 5) for name in ("gamma", "rho", "sd", "car"))
        k = pt.exp(-(np.subtract.outer(weights, weights) ** 2) / (2 * rho**2)) + 1e-6 * np.eye(12)
        f = gamma * pt.linalg.cholesky(k) @ pm.Normal("zf", shape=12)
        q = np.diag(np.maximum(adjacent.sum(axis=1), 1)) - pm.Uniform("alpha", -1, 1) * adjacent
        u = car * pt.linalg.solve(pt.linalg.cholesky(q).T, pm.Normal("zu", shape=AREAS))
        u += sd * pm.Normal("zv", shape=AREAS) + pm.Normal("intercept", 0, 10**0.5)
        eta = pm.Deterministic("eta", u[:, None] + f)
        pm.Bernoulli(
            "y", logit_p=eta[t.area.to_numpy(), t.w.to_numpy() - 2], observed=t.y.to_numpy()
        )
    p = special.expit(_posterior(model)["eta"].reshape(-1, AREAS, 12))
    sizes = np.random.default_rng(0).gamma(pd.crosstab(t.area, t.w), size=p.shape) * (weights - 1)
    return (sizes * p).sum(axis=2) / sizes.sum(axis=2)


def model_3(t: pd.DataFrame) -> np.ndarray:
    """The same where half of those units have x = 1."""
    import pymc as pm

    x, y = t.x.to_numpy(), t.y.to_numpy()
    with pm.Model() as model:
        beta, alpha = (
            pm.Normal("beta", 0, 10**0.5, shape=2),
            pm.Normal("alpha", 0, 10**0.5, shape=3),
        )
        u = pm.Deterministic("u", pm.HalfCauchy("sd", 5) * pm.Normal("z", shape=AREAS))
        pm.Bernoulli("y", logit_p=beta[0] + beta[1] * x + u[t.area.to_numpy()], observed=y)
        mean = alpha[0] + alpha[1] * x + alpha[2] * y
        pm.Normal("w", mean, pm.HalfCauchy("noise", 5), observed=np.log(t.w.to_numpy()))
    d, shares = _posterior(model), []
    for value in (0, 1):
        p = special.expit(d["beta"] @ [[1], [value]] + d["u"])
        no, yes = (
            np.exp(d["alpha"] @ [[1], [value], [k]] + d["noise"] ** 2 / 2) - 1 for k in (0, 1)
        )
        shares.append(yes * p / (yes * p + no * (1 - p)))
    return np.mean(shares, axis=0)


def values() -> Rows:
    yield "Model", "Means", "Standard deviations"
    t, rng = sample(), np.random.default_rng(1)
    for model in (model_2, model_3):
        totals = t.groupby("area").y.sum().to_numpy() + rng.binomial(UNOBSERVED, model(t))
        means = totals / (t.groupby("area").size().to_numpy() + UNOBSERVED)
        yield (
            model.__name__,
            *(str(v.round(4).tolist()) for v in (means.mean(axis=0), means.std(axis=0))),
        )
