"""A corrected answer says so when it is doubtful, and a small sample does not narrow it."""

import numpy as np
import pandas as pd
import pytest

import fpcore as fp


def plots(seed=0, size=2000):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.random(size), "zone": np.arange(size) % 2})
    return table.assign(y=np.exp(1 + table.x + 0.3 * rng.normal(size=size)))


def corrected(table, n, model):
    """Return the population under a model, with the first n rows as a simple random sample."""
    sample = table[:n].assign(w=len(table) / n)
    fit = model.fit(sample)
    return fit.population(
        nonsample=table[n:].drop(columns="y"), design=fp.Design(sample, weights="w")
    )


def test_predictions_far_beyond_the_sample_get_a_warning():
    table = plots()
    model = fp.Regression("y ~ x", transform="log")
    corrected(table, 100, model).mean()
    table.loc[1500, "x"] = 11.0
    with pytest.warns(fp.FpcoreWarning) as caught:
        corrected(table, 100, model).mean()
    assert any("far from the sample's weighted mean" in str(one.message) for one in caught)


def test_a_model_that_is_worse_than_none_gets_a_warning():
    table = plots().assign(wrong=lambda t: 40 * t.x)
    with pytest.warns(fp.FpcoreWarning, match="times as large as the response's own spread"):
        corrected(table, 100, fp.Regression("y ~ offset(wrong)")).mean()


def test_a_domain_that_shows_only_zeros_keeps_wilsons_width():
    table = plots().assign(y=lambda t: 1.0 * (t.y > 6) * t.zone)
    means = corrected(table, 60, fp.Regression("y ~ zone")).mean(by="zone")
    assert means.upper[0] >= 0.95 * 1.96**2 / (30 + 1.96**2)


def test_an_unsampled_domain_may_lie_wholly_to_either_side():
    table = plots().assign(zone=lambda t: t.index >= 1900)
    with pytest.warns(fp.FpcoreWarning, match="True"):
        shares = corrected(table, 100, fp.Regression("y ~ x")).cdf(4.5, by="zone")
    assert (shares.lower.ravel()[1], shares.upper.ravel()[1]) == (0, 1)
    assert shares.se.ravel()[1] <= 0.5


def test_a_quantile_of_a_small_domain_may_lie_beyond_its_sample():
    table = plots().assign(zone=lambda t: t.index % 20 == 0)
    largest = table.y[:100][table.zone[:100]].max()
    model = fp.Regression("y ~ x", transform="log")
    assert corrected(table, 100, model).quantile(0.9, by="zone").upper.ravel()[1] > largest
    with pytest.warns(fp.FpcoreWarning, match="too few observations to bound a quantile"):
        fp.Design(table[:100].assign(w=20), weights="w").quantile("y", 0.75, by="zone")


def test_rows_matched_without_the_response_must_agree_in_other_columns():
    table = plots().assign(depth=lambda t: t.index * 0.5)
    sample = table[:100].assign(w=20)
    fit = fp.Regression("y ~ 1").fit(sample.drop(columns="w"))
    others = table[100:200].reset_index(drop=True).assign(w=20)
    with pytest.warns(fp.FpcoreWarning, match="disagree on 'depth'"):
        fit.population(nonsample=table[100:], design=fp.Design(others[["depth", "w"]], weights="w"))


@pytest.mark.filterwarnings("ignore::fpcore.FpcoreWarning")
@pytest.mark.parametrize("adjustment", ["you-rao", "pfeffermann-sverchkov"])
@pytest.mark.slow
def test_informative_sampling_is_not_corrected_twice(adjustment):
    rng = np.random.default_rng(3)
    units = pd.DataFrame({"area": np.arange(6000) % 20, "x": rng.normal(size=6000)})
    noise = rng.normal(size=6000)
    units["y"] = units.x + rng.normal(0, 0.5, 20)[units.area] + noise
    units["w"] = 1 / (0.02 + 0.16 * (noise > 0))
    model = fp.smallarea.NestedError("y ~ x", "area", weights="w", adjustment=adjustment)
    errors = []
    for _ in range(12):
        is_sampled = rng.random(6000) * units.w < 1
        sample = units[is_sampled]
        population = model.fit(sample).population(
            nonsample=units.loc[~is_sampled, ["area", "x"]], design=fp.Design(sample, weights="w")
        )
        errors.append(population.mean(method="difference").estimate - units.y.mean())
    # The unweighted sample is biased by 0.64, and one estimate has a standard error of 0.08.
    assert abs(np.mean(errors)) < 0.07
