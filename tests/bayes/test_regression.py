"""The Bayesian general regression estimator, against dense algebra and known estimators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fpcore as fp

import reference
from common import FIXED, XY, arrays, assert_same, survey

TABLE = survey(120, 40).assign(u=lambda t: t.x**2)
POINTS, X, Y = arrays(TABLE)
SEEN, Z = slice(40), np.c_[X, TABLE.u]
SPATIAL = reference.covariance(FIXED, POINTS)
KINDS = {
    "identity": ({"scale": 2}, 2 * np.eye(120)),
    "diagonal": ({"variance": "area", "scale": 2}, 2 * np.diag(TABLE.area)),
    "spatial": ({"variance": FIXED, "coords": XY}, SPATIAL),
    "supplied": ({"variance": SPATIAL, "scale": 1}, SPATIAL),
}
B = 1.0 * pd.get_dummies(TABLE.kind).to_numpy().T


def population(table=TABLE, formula="z ~ cover", **options):
    return fp.bayes.Regression(formula, **options).fit(table).population()


@pytest.mark.parametrize("kind", KINDS)
class TestEachCovariance:
    def test_without_u_it_is_royalls_predictor(self, kind):
        options, v = KINDS[kind]
        assert_same(population(**options).total(by="kind"), reference.block_kriging(v, X, Y, B))

    def test_full_bayes_is_gls_on_the_joint_matrix(self, kind):
        options, v = KINDS[kind]
        whole, (mean, se) = population(extra="~ u", **options), reference.block_kriging(v, Z, Y, B)
        assert_same(whole.total(by="kind"), (mean, se))
        assert_allclose((whole.simulate(4000, rng=0) @ B.T).std(axis=0), se, rtol=0.05)

    def test_empirical_bayes_takes_the_coefficients_in_turn(self, kind):
        options, v = KINDS[kind]
        beta = reference.gls(v[SEEN, SEEN], X[SEEN], Y[SEEN])[0]
        totals = B @ X @ beta + reference.block_kriging(v, Z[:, 2:], Y - X @ beta, B)[0]
        mean, se = reference.block_kriging(v, Z, Y, B)
        result = population(extra="~ u", method="empirical", **options).total(by="kind")
        assert_same(result, (totals, np.hypot(se, totals - mean)))


def test_the_scale_is_the_residual_mean_square():
    squares = np.linalg.lstsq(X[SEEN], Y[SEEN])[1][0]
    known = population(scale=squares / 38).total()
    assert_same(population().total(), (known.estimate, known.se * np.sqrt(38 / 36)))


@pytest.mark.parametrize("method", ["empirical", "full"])
@pytest.mark.parametrize("size", ["skewed", "one"])
def test_with_probabilities_it_is_greg(method, size):
    frame = survey(200, 200).assign(skewed=lambda t: t.area**6, one=1)
    sample = fp.sampling.pps(frame, 60, size, rng=0)
    pi, rows, (_, x, y) = sample.probabilities, sample.rows, arrays(frame)
    assert (pi == 1).any() == (size == "skewed")
    table = frame.assign(pi=sample.frame_probabilities, z=frame.z[rows])
    regressors = np.c_[x[rows], pi] if method == "full" and size == "skewed" else x[rows]
    roots = np.sqrt(1 - pi) / pi
    beta = np.linalg.lstsq(roots[:, None] * regressors, roots * y[rows])[0][:2]
    greg = x.sum(axis=0) @ beta + np.sum((y - x @ beta)[rows] / pi)
    assert_allclose(
        population(table, probabilities="pi", method=method).total().estimate, greg, rtol=1e-11
    )


BAD = {
    "one or the other": lambda: population(
        probabilities="area", variance="area", table=TABLE.assign(area=0.5)
    ),
    "exceeds 1": lambda: population(probabilities="area"),
    "probability 1 is not observed": lambda: population(
        TABLE.assign(pi=np.linspace(0.1, 1, 120)), probabilities="pi"
    ),
    "symmetric 120 × 120": lambda: population(variance=np.eye(40)),
    "not positive definite": lambda: population(variance=np.ones((120, 120))),
    "collinear": lambda: population(extra="~ I(2 * cover)"),
    "fitted table only": lambda: (
        fp.bayes.Regression("z ~ 1", variance=SPATIAL).fit(TABLE).population(TABLE, id="site")
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(fp.InputError, match=message):
        BAD[message]()
