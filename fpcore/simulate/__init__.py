"""Random populations."""

from fpcore.simulate._field import random_field

__all__ = ["random_field"]
