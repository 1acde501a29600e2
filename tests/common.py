"""Data for the tests."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fpcore as fp

import reference

XY = ("x", "y")
FIXED = fp.Exponential(2.0, 0.3, 0.5)
FAMILIES = [
    FIXED,
    fp.Gaussian(2.0, 0.3, 0.5),
    fp.Spherical(2.0, 0.3, 0.5),
    fp.Matern(2.0, 0.3, 0.5, 1.5),
    fp.Matern(2.0, 0.3, 0.5, 2.5),
    fp.Matern(2.0, 0.3, 0.5, 0.8),
]
ANISOTROPIC = fp.Matern(2.0, 0.3, 0.5, 1.2, anisotropy=fp.Anisotropy(35, 0.4))

# For a test that fits a model which its data were not drawn from, and asks for that model's answer.
misfit = pytest.mark.filterwarnings("ignore:The sample contradicts the model")


def family_id(covariance):
    suffix = "-anisotropic" if covariance.anisotropy else ""
    return f"{type(covariance).__name__}{getattr(covariance, 'smoothness', '')}{suffix}"


def shared_path(name):
    folder = Path(os.environ.get("FPCORE_SHARED", Path(__file__).parents[2] / "shared"))
    if not (path := folder / "data" / name).exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no {path}: set FPCORE_SHARED")
    return path


def shared(name):
    return pd.read_csv(shared_path(name))


def survey(units=300, observed=80, covariance=FIXED, seed=0, points=None):
    """A population whose response z is observed in its first rows."""
    rng = np.random.default_rng(seed)
    points = rng.random((units, 2)) if points is None else points
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "cover": rng.normal(size=units)})
    table["kind"] = rng.choice(["bog", "fen", "marsh"], units)
    table["area"] = rng.uniform(0.5, 2, units)
    table["site"] = [f"s{i}" for i in range(units)]
    root = np.linalg.cholesky(reference.covariance(covariance, points[:observed]))
    table["z"] = 5 + table.cover + pd.Series(root @ rng.normal(size=observed))
    return table


def kriging(formula="z ~ cover", **options):
    return fp.Kriging(formula, XY, **options)


def arrays(table):
    """The points, the design of z ~ cover, and z."""
    return table[["x", "y"]].to_numpy(), np.c_[np.ones(len(table)), table.cover], table.z.to_numpy()


def assert_same(actual, expected, rtol=1e-9):
    """Compares an Estimate with another, or with a pair (estimate, se)."""
    estimate, se = (expected.estimate, expected.se) if hasattr(expected, "se") else expected
    np.testing.assert_allclose(actual.estimate, estimate, rtol=rtol)
    np.testing.assert_allclose(actual.se, se, rtol=rtol)
