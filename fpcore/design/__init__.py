"""Design-based estimation."""

from fpcore.design.design import Design

__all__ = ["Design"]
