"""From a model's predictions to totals, means and distributions, written once for all models."""

from fpcore.population.population import Population

__all__ = ["Population"]
