"""The Box-Cox family, which has the logarithm at power 0."""

from typing import NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Floats


class Transform(NamedTuple):
    """Of (y + shift) / unit. A unit near the values keeps their digits."""

    power: float
    shift: float
    unit: float = 1.0

    def __str__(self) -> str:
        value = f"(y + {self.shift:g})" + f" / {self.unit:.6g}" * (self.unit != 1)
        return (
            f"Box-Cox transform of {value}, with power {self.power:.4g}"
            if self.power
            else f"Logarithm of {value}"
        )

    def forward(self, y: Floats) -> Floats:
        """A value below all that are possible goes far below."""
        shifted = (y + self.shift) / self.unit
        return np.where(
            shifted > 0, special.boxcox(np.maximum(shifted, 1e-300), self.power), -1e100
        )

    def back(self, values: Floats) -> Floats:
        """The part of a normal law below the transform's range counts as −shift."""
        inside = np.maximum(values, -1 / self.power) if self.power else values
        return np.asarray(self.unit * special.inv_boxcox(inside, self.power) - self.shift)

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The mean and sd of the response, for normal laws of its transform."""
        z, weights = np.polynomial.hermite_e.hermegauss(24)
        centre, sums = self.back(mean), np.zeros((2, len(mean)))
        for node, weight in zip(z, weights / weights.sum(), strict=True):
            gaps = self.back(mean + node * sd) - centre
            sums += weight * np.array([gaps, gaps**2])
        return centre + sums[0], np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0))
