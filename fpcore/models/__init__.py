"""Model-based estimators."""
