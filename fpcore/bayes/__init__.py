"""Bayesian finite-population inference."""

from fpcore.bayes._fit import RegionalFit, compare
from fpcore.bayes._models import RegionalSpatial, Spatial, TwoStage, TwoStageSpatial
from fpcore.bayes._regression import Regression, RegressionFit
from fpcore.mcmc.priors import HalfCauchy, InverseGamma, LogUniform, Normal, Uniform

__all__ = [
    "HalfCauchy",
    "InverseGamma",
    "LogUniform",
    "Normal",
    "RegionalFit",
    "RegionalSpatial",
    "Regression",
    "RegressionFit",
    "Spatial",
    "TwoStage",
    "TwoStageSpatial",
    "Uniform",
    "compare",
]
