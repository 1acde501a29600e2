"""Model 1, the pseudo-likelihood."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import fpcore as fp

from common import assert_same, shared
from smallarea.cases import BINARY, PAIRS, cells, means, small, unmixed

S = fp.smallarea


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The nonsample has no row")
def test_model_1_matches_pymc_on_the_incomes():
    people = shared("income_sample.csv.gz").assign(
        poor=lambda t: t.income < 0.6 * t.income.median()
    )
    formula = "poor ~ age2 + age3 + age4 + age5 + nat1 + educ1 + educ3 + labor1 + labor2"
    fit = S.PseudoLikelihood(formula, area="prov", weights="weight", **BINARY).fit(
        people, draws=4000, rng=1
    )
    found = (
        means(fit, shared("income_nonsample_cells.csv"), "prov")
        .to_pandas()
        .loc[[5, 34, 40, 42, 44]]
    )
    np.testing.assert_allclose(found.estimate, [0.1549, 0.2756, 0.2416, 0.199, 0.2865], atol=0.003)
    np.testing.assert_allclose(found.se, [0.0384, 0.0461, 0.046, 0.0531, 0.0517], atol=0.003)
    expected = [-1.312, 0.136, 0.242, -0.322, -0.157, 0.091, 0.676, -1.266, -0.748, 0.145]
    np.testing.assert_allclose(fit.coefficients, expected, atol=0.008)
    assert np.sqrt(fit.draws["area_variance"]).mean() == pytest.approx(0.431, abs=0.004)


def test_normal_posteriors_with_crossed_effects_match_dense_algebra():
    t = small().assign(g=lambda t: t.index % 5)
    variances = {
        "unit_variance": 1.5,
        "area_variance": 0.3,
        "g_variance": 0.2,
        "spatial_variance": 0.4,
    }
    options = {"groups": "g", "adjacency": PAIRS, "spatial": "icar", "priors": variances}
    # It has a new area and a new level of g, and is so large that it is like the population.
    rest = cells(9).assign(g=np.arange(18) % 6, count=200_000)
    found = means(
        S.PseudoLikelihood("z ~ x", "area", "w", **options).fit(t, draws=10_000, rng=0), rest
    )

    adjacent, both = np.zeros((9, 9)), pd.concat([t, rest])
    adjacent[*np.transpose(PAIRS)] = adjacent[*np.transpose(PAIRS)[::-1]] = 1
    spatial = np.linalg.pinv(np.diag(np.maximum(adjacent.sum(axis=1), 1)) - adjacent)
    a, g, x = both.area.to_numpy(), both.g.to_numpy(), both.x.to_numpy()
    v = (
        (0.4 * spatial + 0.3 * np.eye(9))[a][:, a]
        + 0.2 * np.equal.outer(g, g)
        + 1e4 * (1 + np.outer(x, x))
    )
    gain = np.linalg.solve(v[:500, :500] + np.diag(1.5 * t.w.mean() / t.w), v[:500, 500:]).T
    b = 200_000 * np.repeat(np.eye(9), 2, axis=1)
    sizes = 400_000 + np.bincount(t.area, minlength=9)
    sd = np.sqrt(np.diag(b @ (v[500:, 500:] - gain @ v[:500, 500:]) @ b.T) + 400_000 * 1.5) / sizes
    mean = (np.bincount(t.area, t.z, 9) + b @ gain @ t.z) / sizes
    np.testing.assert_allclose((found.estimate - mean) / sd, 0, atol=0.03)
    np.testing.assert_allclose(found.se, sd, rtol=0.02)
    assert found.sampled.tolist() == [True] * 8 + [False]


@given(st.integers(0, 99))
def test_scaled_weights_have_their_sums(seed):
    from fpcore.smallarea.sample import scaled_weights

    rng = np.random.default_rng(seed)
    w, areas = pd.Series(rng.lognormal(3, 1, 30)), np.arange(30) % 4
    by = w.groupby(areas)
    wanted = {"none": by.sum(), "sample": 30 * by.sum() / w.sum(), "area": by.size()}
    for scaling, sums in (
        wanted | {"effective": by.sum() ** 2 / (w**2).groupby(areas).sum()}
    ).items():
        np.testing.assert_allclose(
            scaled_weights(w.to_numpy(), areas, scaling),
            w / by.transform("sum") * sums[areas].to_numpy(),
        )


@pytest.mark.parametrize("family", ["bernoulli", "gaussian"])
def test_maximum_pseudo_likelihood_matches_equation_11(family):
    t = small().assign(
        outer=lambda t: 1 + t.area % 3, y=lambda t: t.y if family == "bernoulli" else t.z
    )
    options = {"family": family, "scaling": "area", "method": "ml", "area_weights": "outer"}
    fit = S.PseudoLikelihood("y ~ x", "area", "w", **options).fit(t, rng=0)
    w, z = (
        (t.w / t.groupby("area").w.transform("mean")).to_numpy(),
        np.linspace(-6, 6, 401)[:, None],
    )

    def by_area(theta):
        eta, y = theta[0] + theta[1] * t.x.to_numpy() + theta[2] * z, t.y.to_numpy()
        logs = (
            y * eta - np.logaddexp(0, eta)
            if len(theta) == 3
            else stats.norm.logpdf(y, eta, theta[3])
        )
        sums = (w * logs) @ pd.get_dummies(t.area).to_numpy(float) + stats.norm.logpdf(z)
        return (1 + np.arange(8) % 3) * (special.logsumexp(sums, axis=0) + np.log(0.03))

    theta = np.r_[
        fit.coefficients, np.sqrt([v for v in (fit.area_variance, fit.unit_variance) if v])
    ]
    steps = 1e-4 * np.eye(len(theta))

    def scores(at):
        return np.array([by_area(at + h) - by_area(at - h) for h in steps]) / 2e-4

    assert fit.converged
    assert fit.log_likelihood == pytest.approx(by_area(theta).sum())
    np.testing.assert_allclose(scores(theta).sum(axis=1), 0, atol=1e-4)
    inverse = np.linalg.inv(
        [(scores(theta + h) - scores(theta - h)).sum(axis=1) / 2e-4 for h in steps]
    )
    sandwich = inverse @ scores(theta) @ scores(theta).T @ inverse * 8 / 7
    np.testing.assert_allclose(fit.standard_errors, np.sqrt(np.diag(sandwich))[:2], rtol=1e-3)


def test_without_areas_it_is_the_design_based_estimate():
    fit = S.PseudoLikelihood("z ~ 1", None, "w", method="ml").fit(small())
    assert_same(
        fp.Design(small(), weights="w").mean("z"),
        (fit.coefficients.item(), fit.standard_errors.item()),
        1e-6,
    )


@unmixed
def test_the_correction_gives_the_design_based_spread():
    t = small().assign(w=lambda t: t.w**2)
    plain, corrected = (
        S.PseudoLikelihood("y ~ 1", None, "w", corrected=c, **BINARY).fit(t, draws=4000, rng=0)
        for c in (False, True)
    )
    direct = fp.Design(t, weights="w").mean("y")
    assert special.expit(corrected.draws["coefficients"]).std() == pytest.approx(
        direct.se, rel=0.04
    )
    assert corrected.standard_errors.item() > 1.15 * plain.standard_errors.item()
    assert corrected.coefficients.item() == pytest.approx(plain.coefficients.item())


@pytest.mark.slow
def test_a_rare_outcome_mixes():
    rng = np.random.default_rng(0)
    t = {"y": rng.random(5000) < 0.01, "area": np.arange(5000) % 40}
    assert (
        S.PseudoLikelihood("y ~ 1", "area", **BINARY).fit(t, draws=500, rng=0).parameters.ess.min()
        > 150
    )


def test_a_coefficient_of_one_area_keeps_an_error():
    with pytest.warns(fp.FpcoreWarning, match="too few areas"):
        fit = S.PseudoLikelihood("z ~ 0 + C(area == 0)", "area", "w", method="ml").fit(small())
    assert fit.standard_errors.iloc[1] > np.sqrt(fit.area_variance)
