"""Measure the error of fpcore's approximations, against the truth or an exact calculation."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import fpcore as fp

from ..workloads import COORDS, krige_modis, modis, points, rmse
from .timing import Rows

Covariance = fp.Exponential | fp.Gaussian | fp.Spherical | fp.Matern
Solver = fp.Dense | fp.Vecchia | fp.Tapered


def on_modis() -> Rows:
    """Score each covariance's predictions of the hidden MODIS cells against their true values."""
    yield "Covariance", "RMSE", "Coverage of 95% intervals"
    observed, hidden = modis()
    families = {
        "Exponential": fp.Exponential(),
        "Matérn": fp.Matern(),
        "Matérn, smoothness 0.25": fp.Matern(smoothness=0.25),
    }
    for name, family in families.items():
        for suffix, anisotropy in (("", None), (", anisotropic", fp.Anisotropy())):
            covariance = replace(family, anisotropy=anisotropy)
            predicted = krige_modis(observed, hidden, covariance=covariance)
            coverage = hidden.true_temp.between(predicted.lower, predicted.upper).mean()
            yield name + suffix, f"{rmse(predicted, hidden):.3f}", f"{coverage:.1%}"


def _field_population(covariance: Covariance, units: int, observed: int) -> pd.DataFrame:
    """Return units on the unit square, with a Gaussian field z observed in the first rows."""
    locations = points(units)
    values = fp.simulate.random_field(covariance, locations[:observed], rng=1)
    return pd.DataFrame(locations, columns=COORDS).assign(z=pd.Series(values))


def _fit_and_total(table: pd.DataFrame, solver: Solver) -> tuple[fp.KrigingFit, fp.Estimate]:
    """Return the solver's own fit, and its estimate of the population total."""
    fit = fp.Kriging("z ~ 1", COORDS, solver=solver).fit(table)
    # Some tapers are too short on purpose, to show the error that fpcore warns of.
    with warnings.catch_warnings(action="ignore", category=fp.FpcoreWarning):
        return fit, fit.population().total()


def of_solvers() -> Rows:
    """Compare each approximate solver's range, total and standard error with the dense solver's.

    Each case is one population of 20,000 units, of which 3,000 are observed. The sill is 1.
    """
    yield (
        "Range",
        "Nugget share",
        "Solver",
        "Fitted range",
        "Total, in standard errors",
        "Standard error",
    )
    cases = [
        (0.02, 0, [fp.Vecchia()]),
        (0.02, 0.5, [fp.Vecchia()]),
        (0.2, 0, [fp.Vecchia()]),
        (0.2, 0.5, [fp.Vecchia()]),
        (0.02, 0.2, [fp.Vecchia(), fp.Tapered(0.06), fp.Tapered(0.12), fp.Tapered(0.24)]),
        (0.2, 0.2, [fp.Vecchia(), fp.Tapered(0.06)]),
    ]
    for true_range, nugget, solvers in cases:
        covariance = fp.Exponential(partial_sill=1 - nugget, range=true_range, nugget=nugget)
        table = _field_population(covariance, units=20_000, observed=3000)
        dense_fit, dense_total = _fit_and_total(table, fp.Dense())
        for solver in solvers:
            fit, total = _fit_and_total(table, solver)
            name = f"Tapered({solver.radius})" if isinstance(solver, fp.Tapered) else "Vecchia"
            yield (
                str(true_range),
                str(nugget),
                name,
                f"× {fit.covariance.range / dense_fit.covariance.range:,.2f}",
                f"{(total.estimate - dense_total.estimate) / dense_total.se:+.3f}",
                f"{total.se / dense_total.se - 1:+.2%}",
            )


def _largest_grid_error(family: Covariance, locations: np.ndarray, weights: np.ndarray) -> float:
    """Return the grid method's largest error at 1,000 targets, over ranges from 0.003 to 3."""
    errors = []
    for covariance_range in np.geomspace(0.003, 3, 10):
        covariance = replace(family, partial_sill=1, range=covariance_range)
        approximate = fp.kernels.covariance_sum(
            covariance, locations, weights, locations, method="grid"
        )
        exact = fp.kernels.covariance_sum(
            covariance, locations, weights, locations[:1000], method="direct"
        )
        errors.append(np.abs(approximate[:1000] - exact).max())
    return max(errors)


def of_the_grid() -> Rows:
    """Compare the grid method's covariance sums with direct sums, for three layouts of points."""
    size = 20_000
    rng = np.random.default_rng(0)
    cluster_centres = points(8)[rng.integers(8, size=size)]
    layouts = {
        "Uniform": points(size),
        "Clustered": cluster_centres + rng.normal(0, 0.004, (size, 2)),
        "3D": rng.random((size, 3)),
    }
    # The weights have a norm of about 1, so that the errors need no scaling.
    weights = rng.normal(size=size) / np.sqrt(size)
    families = [fp.Exponential(), fp.Gaussian(), fp.Spherical(), fp.Matern(smoothness=1.5)]

    yield "Points", *[type(family).__name__ for family in families]
    for name, locations in layouts.items():
        errors = [_largest_grid_error(family, locations, weights) for family in families]
        yield name, *[f"{error:.0e}" for error in errors]
