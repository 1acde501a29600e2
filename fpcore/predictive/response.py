"""The Box-Cox family, which has the logarithm at power 0."""

from typing import NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Floats

_FAR = 1e100


class BoxCox(NamedTuple):
    """The Box-Cox transform of (y + shift) / unit. A unit near the values keeps their digits.

    Under a negative power the inverse has a pole, so a normal distribution of the transform gives
    y no mean. The distribution of y + shift is then truncated: all that lies above the `ceiling`
    counts as the ceiling.
    """

    power: float
    shift: float
    unit: float = 1.0
    ceiling: float = np.inf

    def __str__(self) -> str:
        value = f"(y + {self.shift:g})"
        if self.unit != 1:
            value += f" / {self.unit:.6g}"
        if not self.power:
            return f"Logarithm of {value}"
        text = f"Box-Cox transform of {value}, with power {self.power:.4g}"
        if self.is_truncated:
            text += f". Predictions are truncated at {self.ceiling - self.shift:.6g}"
        return text

    @property
    def is_truncated(self) -> bool:
        return bool(np.isfinite(self.ceiling))

    @property
    def top(self) -> float:
        """Return the transform of the ceiling."""
        return float(special.boxcox(self.ceiling / self.unit, self.power))

    def forward(self, y: Floats) -> Floats:
        """Return the transform. Values beyond those that are possible go far below or above."""
        shifted = y + self.shift
        values = special.boxcox(np.maximum(shifted / self.unit, 1e-300), self.power)
        values = np.where(shifted > 0, np.maximum(values, -_FAR), -_FAR)
        return np.where(shifted < self.ceiling, values, _FAR)

    def back(self, values: Floats) -> Floats:
        """Return the response. Values beyond the transform's range give the nearest response."""
        if self.power > 0:
            values = np.maximum(values, -1 / self.power)
        elif self.is_truncated:
            values = np.minimum(values, self.top)
        shifted = self.unit * special.inv_boxcox(values, self.power)
        return np.asarray(np.minimum(shifted, self.ceiling) - self.shift)

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Return the mean and sd of the response, for normal distributions of its transform."""
        if self.is_truncated:  # Gauss-Hermite nodes would step over the rise to the ceiling.
            z = np.linspace(-8, 8, 321)
            weights = np.exp(-(z**2) / 2)
        else:
            z, weights = np.polynomial.hermite_e.hermegauss(24)
        centre, sums = self.back(mean), np.zeros((2, len(mean)))
        for node, weight in zip(z, weights / weights.sum(), strict=True):
            gaps = self.back(mean + node * sd) - centre
            sums += weight * np.array([gaps, gaps**2])
        return centre + sums[0], np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0))
