"""The warning that a model's overall mean is far from the weighted direct estimate."""

import warnings

import numpy as np
import pandas as pd
import pytest

import fpcore as fp

FAR = "design standard errors away"


@pytest.fixture(scope="module")
def people():
    """A population whose areas are sampled at very different rates, and informatively."""
    rng = np.random.default_rng(0)
    area = np.arange(24_000) % 12
    y = rng.normal(0, 0.3, 12)[area] + rng.normal(size=len(area))
    rates = np.resize([0.02, 0.1, 0.35], 12)[area]
    probabilities = np.minimum(rates * np.exp(0.7 * y), 1)
    is_sampled = rng.random(len(y)) < probabilities
    return pd.DataFrame({"area": area, "y": y, "w": 1 / probabilities, "sampled": is_sampled})


def population(people, adjustment, rest=None):
    model = fp.smallarea.NestedError("y ~ 1", "area", "w", adjustment=adjustment)
    rest = people[~people.sampled] if rest is None else rest
    return model.fit(people[people.sampled], rng=0).population(nonsample=rest[["area", "w"]])


@pytest.mark.parametrize("by", [None, "area"])
def test_a_model_that_keeps_the_bias_warns(people, by):
    biased = population(people, "augmented")
    with pytest.warns(UserWarning, match=FAR):
        total = biased.total(by=by)
    assert np.sum(total.estimate) / len(people) - people.y.mean() > 0.15


def test_a_model_that_removes_the_bias_does_not(people):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mean = population(people, "you-rao").mean()
    assert abs(mean.estimate - people.y.mean()) < 0.08


def test_only_the_population_and_the_mean_that_the_weights_describe_are_compared(people):
    part = people[~people.sampled].iloc[::5]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        population(people, "augmented", part).mean()
        population(people, "augmented").mean(weights="w")
