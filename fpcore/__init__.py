"""Finite-population inference: totals and means of N units from measurements on n of them."""

from importlib import import_module
from typing import TYPE_CHECKING

from fpcore import kernels
from fpcore._version import __version__
from fpcore.covariance import Anisotropy, Exponential, Gaussian, Matern, Spherical
from fpcore.errors import FpcoreWarning, InputError
from fpcore.estimate import Estimate
from fpcore.runtime.machine import threads

if TYPE_CHECKING:
    from fpcore import bayes, plot, sampling, simulate, smallarea
    from fpcore._loading import load
    from fpcore.design import Design
    from fpcore.files.reading import read_table, write_table
    from fpcore.models.cross_fitted import CrossFitted, CrossFittedFit
    from fpcore.models.kriging import Kriging, KrigingFit
    from fpcore.models.regression import Regression, RegressionFit
    from fpcore.models.residual_kriging import ResidualKriging, ResidualKrigingFit
    from fpcore.models.stratified import StratifiedFit
    from fpcore.models.variogram import covariogram, semivariogram
    from fpcore.models.variogram_fit import fit_variogram
    from fpcore.population import Population
    from fpcore.solvers.dense import Dense
    from fpcore.solvers.tapered import Tapered
    from fpcore.solvers.vecchia import Vecchia

__all__ = [
    "Anisotropy",
    "CrossFitted",
    "CrossFittedFit",
    "Dense",
    "Design",
    "Estimate",
    "Exponential",
    "FpcoreWarning",
    "Gaussian",
    "InputError",
    "Kriging",
    "KrigingFit",
    "Matern",
    "Population",
    "Regression",
    "RegressionFit",
    "ResidualKriging",
    "ResidualKrigingFit",
    "Spherical",
    "StratifiedFit",
    "Tapered",
    "Vecchia",
    "__version__",
    "bayes",
    "covariogram",
    "fit_variogram",
    "kernels",
    "load",
    "plot",
    "read_table",
    "sampling",
    "semivariogram",
    "simulate",
    "smallarea",
    "threads",
    "write_table",
]

# These load pandas and SciPy, so each is imported at first use.
_HOMES = {
    "CrossFitted": "models.cross_fitted",
    "CrossFittedFit": "models.cross_fitted",
    "Dense": "solvers.dense",
    "Design": "design",
    "Kriging": "models.kriging",
    "KrigingFit": "models.kriging",
    "Population": "population",
    "Regression": "models.regression",
    "RegressionFit": "models.regression",
    "ResidualKriging": "models.residual_kriging",
    "ResidualKrigingFit": "models.residual_kriging",
    "StratifiedFit": "models.stratified",
    "Tapered": "solvers.tapered",
    "Vecchia": "solvers.vecchia",
    "covariogram": "models.variogram",
    "fit_variogram": "models.variogram_fit",
    "load": "_loading",
    "read_table": "files.reading",
    "write_table": "files.reading",
    "semivariogram": "models.variogram",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(import_module(f"fpcore.{_HOMES[name]}"), name)
        if name in __all__:
            return import_module(f"fpcore.{name}")
        raise AttributeError(f"module 'fpcore' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
