"""Each effect's covariance, against its definition."""

import libpysal
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

import fpcore as fp
from fpcore.kernels.gibbs import polya_gamma
from fpcore.solvers.latent import effects
from fpcore.tables.adjacency import Adjacency

PAIRS = [(0, 1), (1, 2), (0, 2), (2, 3), (4, 5)]  # two parts, and the island 6
W = np.zeros((7, 7))
W[*np.transpose(PAIRS)] = W[*np.transpose(PAIRS)[::-1]] = 1


def covariance(effect, levels, *parameters):
    """It also checks how the log determinant changes."""
    entries, logdets = effect.precision(*(np.array([v, 0.7 * v]) for v in parameters))
    q = np.zeros((2, effect.size, effect.size))
    q[:, *effect.pattern] = q[:, *effect.pattern[::-1]] = entries
    assert np.diff(logdets) == pytest.approx(np.diff(np.linalg.slogdet(q)[1]), abs=1e-5)
    basis = effect.basis(levels).toarray()
    return basis @ np.linalg.solve(q[0], basis.T)


def test_car_and_icar():
    degrees, levels = np.diag(np.maximum(W.sum(axis=1), 1)), np.arange(7)
    car = covariance(effects.Car(sparse.csr_array(W)), levels, 2.0, 0.8)
    np.testing.assert_allclose(car, 2 * np.linalg.inv(degrees - 0.8 * W), atol=1e-12)
    icar = covariance(effects.Icar(sparse.csr_array(W)), levels, 2.0)
    np.testing.assert_allclose(icar, 2 * np.linalg.pinv(degrees - W), atol=1e-12)


@pytest.mark.parametrize("periods", [1, 2, 5])
def test_autoregression(periods):
    found = covariance(effects.Autoregressive(2, periods), np.arange(2 * periods), 2.0, -0.6)
    lags = np.abs(np.subtract.outer(range(periods), range(periods)))
    np.testing.assert_allclose(found, np.kron(np.eye(2), 2 * (-0.6) ** lags), atol=1e-12)


@pytest.mark.parametrize("count", [2, 9, 500])
def test_the_gaussian_process(count):
    w = np.random.default_rng(0).lognormal(2, 0.8, count)
    expected = 2 * np.exp(-(np.subtract.outer(w, w) ** 2) / (2 * 10**2))
    np.testing.assert_allclose(
        covariance(effects.GaussianProcess(w), w, 2.0, 10.0), expected, atol=5e-3
    )


def test_the_spline_bends_like_brownian_motion():
    w = np.linspace(3, 13, 201)
    v, bend = covariance(effects.PenalizedSpline(w), w, 2.0), np.zeros(201)
    bend[[50, 100, 150]] = 1, -2, 1
    assert bend @ v @ bend == pytest.approx(2 * 2 / 3 * 0.25**3, rel=0.01)


@pytest.mark.parametrize("c", [0, 0.04, 0.5, -3, 40])
def test_polya_gamma_has_the_cumulants_of_its_series(c):
    shift, scale, shape = polya_gamma(float(c))
    terms = 1 / (2 * np.pi**2 * (np.arange(10**6) + 0.5) ** 2 + c * c / 2)
    found = shift + shape * scale, shape * scale**2, shape * scale**3
    np.testing.assert_allclose(found, [np.sum(terms**k) for k in (1, 2, 3)], rtol=1e-5)


@pytest.mark.parametrize(
    ("cases", "size", "weight"),
    [
        pytest.param(0, 5, 1, marks=pytest.mark.slow),
        (1, 3, 0.3),
        pytest.param(4, 200, 2.5, marks=pytest.mark.slow),
    ],
)
def test_a_binary_posterior_matches_quadrature(cases, size, weight):
    table = {"y": np.arange(size) < cases, "w": np.full(size, weight)}
    model = fp.smallarea.PseudoLikelihood("y ~ 1", None, "w", family="bernoulli", scaling="none")
    draws = model.fit(table, draws=40_000, rng=0).draws["coefficients"]
    x = np.linspace(-20, 20, 8001)
    density = special.softmax(weight * (cases * x - size * np.logaddexp(0, x)) - x**2 / 20)
    sd = np.sqrt(density @ x**2 - (density @ x) ** 2)
    assert draws.mean() == pytest.approx(density @ x, abs=0.04 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.03)


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
def test_every_form_of_adjacency_agrees():
    areas = pd.Index(range(7))
    neighbors = {i: np.flatnonzero(row).tolist() for i, row in enumerate(W)}
    labelled = pd.DataFrame(W).iloc[::-1]
    forms = (
        PAIRS,
        pd.DataFrame(PAIRS),
        W,
        sparse.coo_matrix(W),
        labelled,
        neighbors,
        (W[::-1, ::-1], areas[::-1]),
    )
    for form in (*forms, libpysal.weights.W(neighbors), libpysal.graph.Graph.from_dicts(neighbors)):
        assert np.array_equal(Adjacency.of(form, areas, areas).matrix.toarray(), W)
    for form, message in (
        ([("0", "1")], "Label them alike"),
        (W[:5, :5], "5 × 5"),
        (labelled.iloc[1:, :6], "lacks the areas 6"),
        (3, "must be pairs"),
    ):
        with pytest.raises(fp.InputError, match=message):
            Adjacency.of(form, areas, areas)
