"""What a model says about single units."""

from collections.abc import Iterator
from typing import NamedTuple

from fpcore._types import Floats, Integers


class Laws(NamedTuple):
    """Each row's value is mean + sd × e, with e standard normal or one of the residuals."""

    mean: Floats
    sd: Floats
    residuals: Floats | None = None

    def take(self, rows: Integers | slice) -> "Laws":
        return Laws(self.mean[rows], self.sd[rows], self.residuals)


# A scenario is a draw of all that rows have in common: parameters, and any spatial field. Given
# one, they are independent. A batch of scenarios has a mean and an sd of shape (draws, rows), and
# is a single one if it has residuals.
Scenarios = Iterator[Laws]
