"""Kriging on arrays: fitting a Gaussian process, and predicting units and totals from it."""
