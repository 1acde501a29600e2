"""Pictures, on matplotlib. Each draws on `ax`, or on a new figure, and returns the axes."""

from fpcore.plot._charts import cdf, intervals, residuals, study, variogram
from fpcore.plot._maps import map, sample

__all__ = ["cdf", "intervals", "map", "residuals", "sample", "study", "variogram"]
