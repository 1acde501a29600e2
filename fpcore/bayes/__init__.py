"""Bayesian finite-population inference."""

from fpcore.bayes._regression import Regression, RegressionFit

__all__ = ["Regression", "RegressionFit"]
