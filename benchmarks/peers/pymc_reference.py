"""Fit Models 2 and 3 of Parker, Janicki and Holan (2019) to a small sample, in PyMC.

This times nothing. It prints the reference values that tests/smallarea/test_models.py keeps, which
are the posterior mean and standard deviation of each area's share of ones.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .timing import Rows

AREAS = 8
UNOBSERVED_PER_AREA = 400
DISTINCT_WEIGHTS = np.arange(2, 14)
# The last area has no neighbour.
NEIGHBORS = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (0, 3)]
COEFFICIENT_PRIOR_SD = 10**0.5


def sample() -> pd.DataFrame:
    """Return 500 units whose binary response y depends on the area, a covariate x and weight w."""
    n = 500
    rng = np.random.default_rng(7)
    area = rng.integers(AREAS, size=n)
    x = rng.integers(2, size=n)
    w = rng.integers(2, 14, size=n)
    area_effects = np.linspace(-0.8, 0.8, AREAS)
    logits = -0.5 + 0.6 * x + np.sin(w / 3) + area_effects[area]
    y = (rng.random(n) < special.expit(logits)).astype(int)
    return pd.DataFrame({"area": area, "x": x, "w": w, "y": y})


def _posterior(model: Any) -> dict[str, np.ndarray]:
    """Return nutpie's draws of each variable of a PyMC model, of shape (20,000, elements)."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    trace = nutpie.sample(
        compiled, draws=10_000, chains=2, seed=1, target_accept=0.97, progress_bar=False
    )
    return {name: draws.to_numpy().reshape(20_000, -1) for name, draws in trace.posterior.items()}


def model_2(table: pd.DataFrame) -> np.ndarray:
    """Return draws of the probability that an unobserved unit is a 1, of shape (draws, areas).

    The logit is a Gaussian process in the weight, plus a conditional autoregressive (CAR) effect
    and an independent effect for the area.
    """
    import pymc as pm
    import pytensor.tensor as pt

    adjacency = np.zeros((AREAS, AREAS))
    for first, second in NEIGHBORS:
        adjacency[first, second] = 1
        adjacency[second, first] = 1
    degrees = np.diag(np.maximum(adjacency.sum(axis=1), 1))
    classes = len(DISTINCT_WEIGHTS)
    squared_gaps = np.subtract.outer(DISTINCT_WEIGHTS, DISTINCT_WEIGHTS) ** 2

    with pm.Model() as model:
        gamma = pm.HalfCauchy("gamma", 5)
        rho = pm.HalfCauchy("rho", 5)
        independent_sd = pm.HalfCauchy("sd", 5)
        car_sd = pm.HalfCauchy("car", 5)

        # The small diagonal term keeps the correlation matrix positive definite.
        correlation = pt.exp(-squared_gaps / (2 * rho**2)) + 1e-6 * np.eye(classes)
        weight_curve = gamma * pt.linalg.cholesky(correlation) @ pm.Normal("zf", shape=classes)

        car_precision = degrees - pm.Uniform("alpha", -1, 1) * adjacency
        car_factor = pt.linalg.cholesky(car_precision).T
        car_effects = car_sd * pt.linalg.solve(car_factor, pm.Normal("zu", shape=AREAS))
        independent_effects = independent_sd * pm.Normal("zv", shape=AREAS)
        intercept = pm.Normal("intercept", 0, COEFFICIENT_PRIOR_SD)
        area_logits = car_effects + (independent_effects + intercept)

        logits = pm.Deterministic("eta", area_logits[:, None] + weight_curve)
        weight_class = table.w.to_numpy() - DISTINCT_WEIGHTS[0]
        unit_logits = logits[table.area.to_numpy(), weight_class]
        pm.Bernoulli("y", logit_p=unit_logits, observed=table.y.to_numpy())

    probabilities = special.expit(_posterior(model)["eta"].reshape(-1, AREAS, classes))
    # The gamma draws are an unnormalised Dirichlet posterior for an area's classes of weight. A
    # sampled unit of weight w stands for w - 1 unobserved ones.
    counts = pd.crosstab(table.area, table.w)
    sampled_sizes = np.random.default_rng(0).gamma(counts, size=probabilities.shape)
    unobserved_sizes = sampled_sizes * (DISTINCT_WEIGHTS - 1)
    return (unobserved_sizes * probabilities).sum(axis=2) / unobserved_sizes.sum(axis=2)


def model_3(table: pd.DataFrame) -> np.ndarray:
    """Return draws of the probability that an unobserved unit is a 1, of shape (draws, areas).

    The response is logistic in x with an area effect, and the log weight is linear in x and the
    response. Half of each area's unobserved units have x = 1.
    """
    import pymc as pm

    x = table.x.to_numpy()
    y = table.y.to_numpy()
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, COEFFICIENT_PRIOR_SD, shape=2)
        alpha = pm.Normal("alpha", 0, COEFFICIENT_PRIOR_SD, shape=3)
        effects = pm.Deterministic("u", pm.HalfCauchy("sd", 5) * pm.Normal("z", shape=AREAS))
        logits = beta[0] + beta[1] * x + effects[table.area.to_numpy()]
        pm.Bernoulli("y", logit_p=logits, observed=y)
        mean_log_weight = alpha[0] + alpha[1] * x + alpha[2] * y
        log_weights = np.log(table.w.to_numpy())
        pm.Normal("w", mean_log_weight, pm.HalfCauchy("noise", 5), observed=log_weights)
    draws = _posterior(model)

    def expected_weight(covariate: int, response: int) -> np.ndarray:
        """Return draws of the lognormal mean of a sampled unit's weight, of shape (draws, 1)."""
        return np.exp(draws["alpha"] @ [[1], [covariate], [response]] + draws["noise"] ** 2 / 2)

    probabilities = []
    for covariate in (0, 1):
        in_sample = special.expit(draws["beta"] @ [[1], [covariate]] + draws["u"])
        # A sampled unit of weight w stands for w - 1 unobserved ones.
        ones = (expected_weight(covariate, 1) - 1) * in_sample
        zeros = (expected_weight(covariate, 0) - 1) * (1 - in_sample)
        probabilities.append(ones / (ones + zeros))
    return np.mean(probabilities, axis=0)


def values() -> Rows:
    """Yield each model's posterior means and standard deviations of the areas' shares."""
    yield "Model", "Means", "Standard deviations"
    table = sample()
    rng = np.random.default_rng(1)
    observed_totals = table.groupby("area").y.sum().to_numpy()
    area_sizes = table.groupby("area").size().to_numpy() + UNOBSERVED_PER_AREA
    for model in (model_2, model_3):
        unobserved_totals = rng.binomial(UNOBSERVED_PER_AREA, model(table))
        shares = (observed_totals + unobserved_totals) / area_sizes
        means = shares.mean(axis=0).round(4).tolist()
        sds = shares.std(axis=0).round(4).tolist()
        yield model.__name__, str(means), str(sds)
