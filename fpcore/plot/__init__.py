"""Plots made with matplotlib. Each draws on `ax`, or on a new figure, and returns the axes."""

from fpcore.plot.charts import cdf, intervals, residuals, study, variogram
from fpcore.plot.maps import map, sample

__all__ = ["cdf", "intervals", "map", "residuals", "sample", "study", "variogram"]
