"""The tail of the latent equations, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fpcore.kernels.gibbs import Proposals
from fpcore.predictive.response import Identity
from fpcore.solvers.latent.effects import Independent
from fpcore.solvers.latent.model import Component, LatentModel
from fpcore.solvers.latent.system import System


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([5, 60]))
def test_the_tail_has_the_marginal_law_and_the_rest_follow_it(seed, n):
    rng, scale = np.random.default_rng(seed), 0.7
    components = [
        Component(Independent(size), rng.integers(size, size=n), (name,), name)
        for name, size in (("group", 4), ("area", 9))
    ]
    y, w, prior = rng.normal(size=n), rng.uniform(1, 2, n), rng.normal(size=(2, 3))
    model = LatentModel(y, rng.normal(size=(n, 2)), w, np.zeros(n), Identity(), prior, components)
    order = model.elimination_order()
    z = model.matrix.toarray()[model.cell]

    def entries(group):
        return model.precision({"group": np.array([group]), "area": np.array([0.5])}, 1)[0]

    def dense(group):
        q, b = scale * z.T * w @ z, scale * z.T @ (w * y)
        q += np.diag([0] * 2 + [1 / group] * 4 + [2] * 9)
        q[:2, :2] += prior[:, :2].T @ prior[:, :2]
        b[:2] += prior[:, :2].T @ prior[:, 2]
        integral = (b @ np.linalg.solve(q, b) - np.linalg.slogdet(q)[1]) / 2
        return q[np.ix_(order, order)], integral

    whole = System.of(model, rng)
    whole.sweep(Proposals(entries(1.0), np.array([scale]), np.zeros(1), np.zeros(1)), 1, False, rng)
    tail = whole.tail()
    whole.condense(tail)
    before, after = (tail.log_integral(entries(v)[0, tail.entries], scale) for v in (1.0, 3.0))
    assert after - before == pytest.approx(dense(3.0)[1] - dense(1.0)[1], abs=1e-9)

    q, old = dense(1.0)[0], whole.latent.copy()
    tail.latent[:] = rng.normal(size=6)
    whole.follow(tail)
    np.testing.assert_allclose(whole.latent[9:], tail.latent, atol=1e-12)
    np.testing.assert_allclose(q[:9] @ whole.latent, q[:9] @ old, atol=1e-9)
