"""The approximations beside the truth and beside exact calculations."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import fpcore as fp

from ..workloads import modis, modis_job, points, rmse
from .timing import Rows


def on_modis() -> Rows:
    yield "Covariance", "RMSE", "Coverage of 95% intervals"
    observed, hidden = modis()
    families = {
        "Exponential": fp.Exponential(),
        "Matérn": fp.Matern(),
        "Matérn, smoothness 0.25": fp.Matern(smoothness=0.25),
    }
    for name, family in families.items():
        for suffix, anisotropy in (("", None), (", anisotropic", fp.Anisotropy())):
            result = modis_job(observed, hidden, covariance=replace(family, anisotropy=anisotropy))
            covered = hidden.true_temp.between(result.lower, result.upper).mean()
            yield name + suffix, f"{rmse(result, hidden):.3f}", f"{covered:.1%}"


def _table(where: np.ndarray, covariance: fp.Exponential, observed: int) -> pd.DataFrame:
    values = fp.simulate.random_field(covariance, where[:observed], rng=1)
    return pd.DataFrame(where, columns=["x", "y"]).assign(z=pd.Series(values))


def _total(table: pd.DataFrame, **options: object) -> tuple[fp.KrigingFit, fp.Estimate]:
    fit = fp.Kriging("z ~ 1", ("x", "y"), **options).fit(table)
    with warnings.catch_warnings(action="ignore", category=fp.FpcoreWarning):
        return fit, fit.population().total()


def of_solvers() -> Rows:
    """n = 3,000 and N = 20,000, each solver with its own fit."""
    yield (
        "Range",
        "Nugget share",
        "Solver",
        "Fitted range",
        "Total, in standard errors",
        "Standard error",
    )
    cases = [(length, share, [fp.Vecchia()]) for length in (0.02, 0.2) for share in (0, 0.5)]
    cases.append((0.02, 0.2, [fp.Vecchia(), *(fp.Tapered(r) for r in (0.06, 0.12, 0.24))]))
    cases.append((0.2, 0.2, [fp.Vecchia(), fp.Tapered(0.06)]))
    for length, share, solvers in cases:
        table = _table(points(20_000), fp.Exponential(1 - share, length, share), 3000)
        dense, exact = _total(table, solver=fp.Dense())
        for solver in solvers:
            fit, total = _total(table, solver=solver)
            name = f"Tapered({solver.radius})" if isinstance(solver, fp.Tapered) else "Vecchia"
            yield (
                *map(str, (length, share, name)),
                f"× {fit.covariance.range / dense.covariance.range:,.2f}",
                f"{(total.estimate - exact.estimate) / exact.se:+.3f}",
                f"{total.se / exact.se - 1:+.2%}",
            )


def of_the_grid() -> Rows:
    """The largest error of a sum with normal weights, over ranges from 0.003 to 3."""
    rng, size = np.random.default_rng(0), 20_000
    clusters = points(8)[rng.integers(8, size=size)] + rng.normal(0, 0.004, (size, 2))
    layouts = {"Uniform": points(size), "Clustered": clusters, "3D": rng.random((size, 3))}
    families = fp.Exponential(), fp.Gaussian(), fp.Spherical(), fp.Matern(smoothness=1.5)
    yield "Points", *(type(family).__name__ for family in families)
    weights = rng.normal(size=size) / np.sqrt(size)

    def error(covariance: fp.Exponential, where: np.ndarray) -> float:
        fast = fp.kernels.covariance_sum(covariance, where, weights, where, method="grid")
        exact = fp.kernels.covariance_sum(covariance, where, weights, where[:1000], method="direct")
        return np.abs(fast[:1000] - exact).max()

    for name, where in layouts.items():
        ranges = np.geomspace(0.003, 3, 10)
        worst = (
            max(error(replace(f, partial_sill=1, range=r), where) for r in ranges) for f in families
        )
        yield name, *(f"{value:.0e}" for value in worst)
