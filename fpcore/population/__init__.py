"""From a fit to totals and means, once for all models."""

from fpcore.population.population import Population

__all__ = ["Population"]
