"""The pseudo-empirical likelihood, against Dirichlet draws and the direct estimate."""

import numpy as np
import pytest

import fpcore as fp

from smallarea.cases import small

S = fp.smallarea


def test_the_pseudo_empirical_likelihood():
    t = small()
    shares = (
        np.random.default_rng(0).dirichlet(500 * t.w / t.w.sum(), 20_000) @ t[["y", "z"]].to_numpy()
    )
    for name, draws in zip("yz", shares.T, strict=True):
        found = S.pseudo_empirical_likelihood(
            t, name, weights="w", scaling="sample", draws=20_000, rng=1
        )
        expected = draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])
        assert (found.estimate, found.se, found.lower, found.upper) == pytest.approx(
            expected, abs=0.08 * draws.std()
        )
    by_area = S.pseudo_empirical_likelihood(t, "z", weights="w", by="area", rng=1)
    direct = fp.Design(t, weights="w").mean("z", by="area")
    np.testing.assert_allclose(by_area.estimate, direct.estimate)
    assert 0.98 < min(by_area.se / direct.se) < 1.01  # Kish's size binds in the others
    assert S.pseudo_empirical_likelihood({"y": [0, 1], "w": [99, 1]}, "y", weights="w").se > 0.05
    zeros = S.pseudo_empirical_likelihood(t.assign(y=0), "y", weights="w")
    assert 0 == zeros.lower < zeros.upper < 0.02
