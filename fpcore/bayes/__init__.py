"""Bayesian finite-population inference."""

from fpcore.bayes.fit import RegionalFit, compare
from fpcore.bayes.models import RegionalSpatial, Spatial, TwoStage, TwoStageSpatial
from fpcore.bayes.regression import Regression, RegressionFit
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
