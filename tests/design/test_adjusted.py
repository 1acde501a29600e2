"""Adjusted intervals for design-based totals and means."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fpcore as fp

from common import FIXED, XY, kriging, survey


def test_the_long_arm_solves_halls_equation():
    y = np.random.default_rng(0).lognormal(size=30)
    result = fp.Design({"y": y}).mean("y", interval="adjusted")
    g, t = stats.skew(y) / np.sqrt(30), stats.t.ppf(0.975, 29)
    root = optimize.brentq(lambda x: x + g * x**2 / 3 + g**2 * x**3 / 27 + g / 6 + t, -50, 0)
    assert result.upper == pytest.approx(y.mean() - root * stats.sem(y))
    assert result.lower == pytest.approx(y.mean() - t * stats.sem(y))
    mirrored = fp.Design({"y": 1e9 - y}).mean("y", interval="adjusted")
    assert 1e9 - mirrored.lower == pytest.approx(result.upper, rel=1e-5)


def test_a_domain_total_has_the_skew_of_its_zero_filled_column():
    rng = np.random.default_rng(1)
    t = pd.DataFrame(
        {
            "y": rng.lognormal(size=90),
            "h": np.arange(90) % 3,
            "c": np.arange(90) // 6,
            "d": rng.random(90) < 0.8,
        }
    )
    design = fp.Design(t.assign(filled=t.y * t.d, w=10), weights="w", strata="h", clusters="c")
    by_domain = design.total("y", by="d", interval="adjusted")
    assert by_domain.upper[1] == pytest.approx(design.total("filled", interval="adjusted").upper)


def test_the_adjusted_local_variance_is_unbiased_for_noise():
    rng, found = np.random.default_rng(2), []
    for _ in range(40):
        design = fp.Design(pd.DataFrame(rng.normal(size=(100, 3)), columns=[*XY, "z"]), coords=XY)
        found.append(
            [100 * design.mean("z", interval=kind).se ** 2 for kind in ("standard", "adjusted")]
        )
    standard, adjusted = np.mean(found, axis=0)
    assert standard < 0.85
    assert adjusted == pytest.approx(1, abs=0.06)


def test_kriging_widens_for_what_was_estimated():
    table = survey(300, 30)
    known, estimated = (
        kriging(**options).fit(table).population() for options in ({"covariance": FIXED}, {})
    )
    assert known.mean(interval="adjusted").se == pytest.approx(known.mean().se)
    plain, adjusted = (
        estimated.mean(by="kind", interval=kind) for kind in ("standard", "adjusted")
    )
    assert np.array_equal(plain.estimate, adjusted.estimate)
    assert np.all(adjusted.se > plain.se)
    assert np.all(adjusted.estimate - adjusted.lower > stats.t.ppf(0.975, 28) * adjusted.se)
    with pytest.raises(fp.InputError, match="Adjusted intervals are for"):
        fp.Regression("z ~ 1").fit(table).population().mean(interval="adjusted")
