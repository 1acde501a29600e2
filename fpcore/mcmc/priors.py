"""Priors. Samplers see a parameter through a coordinate x on the whole line."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from math import atan, log, sqrt
from typing import Any

import numpy as np
from scipy import special

from fpcore._types import Floats
from fpcore.errors import LARGEST, InputError, check_choice, check_number

MOST = LARGEST**2.5


class Prior(ABC):
    """Of a variance, a decay or a correlation."""

    def __str__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{v:.4g}' for v in vars(self).values())})"

    def _value(self, x: Floats) -> Floats:
        return np.exp(x)

    def _coordinate(self, value: float) -> float:
        """Of that value, or of one near it that the prior allows."""
        return log(value)

    @abstractmethod
    def _log_density(self, x: Floats) -> Floats:
        """Up to a constant."""

    @abstractmethod
    def _quantile(self, shares: Floats) -> Floats: ...


@dataclass(frozen=True)
class InverseGamma(Prior):
    """The density goes as v^(−shape − 1) exp(−scale / v). The mean is scale / (shape − 1)."""

    shape: float
    scale: float

    def __post_init__(self) -> None:
        check_number("shape", self.shape, 1e-6, 1e12)
        check_number("scale", self.scale, 1 / MOST, MOST)

    def _log_density(self, x: Floats) -> Floats:
        return -self.shape * x - self.scale * np.exp(-x)

    def _quantile(self, shares: Floats) -> Floats:
        return self.scale / np.maximum(special.gammainccinv(self.shape, shares), 1e-50)


@dataclass(frozen=True)
class HalfCauchy(Prior):
    """For a variance: its square root is half-Cauchy, with the median `scale`."""

    scale: float

    def __post_init__(self) -> None:
        check_number("scale", self.scale, MOST**-0.5, MOST**0.5)

    def _value(self, x: Floats) -> Floats:
        """The coordinate is the normal score, since the logarithm has a long tail towards 0."""
        tangents = np.tan(np.pi / 2 * special.ndtr(-np.minimum(np.abs(x), 12)))
        return np.asarray(self.scale**2 * tangents ** np.copysign(2, -x))

    def _coordinate(self, value: float) -> float:
        return float(
            special.ndtri(min(max(2 / np.pi * atan(sqrt(value) / self.scale), 0.02), 0.98))
        )

    def _log_density(self, x: Floats) -> Floats:
        return -x * x / 2

    def _quantile(self, shares: Floats) -> Floats:
        return np.asarray((self.scale * np.tan(np.pi / 2 * shares)) ** 2)


@dataclass(frozen=True)
class Root(Prior):
    """The law of the square root."""

    square: Prior

    def __str__(self) -> str:
        return str(self.square)

    def _value(self, x: Floats) -> Floats:
        return np.sqrt(self.square._value(x))

    def _coordinate(self, value: float) -> float:
        return self.square._coordinate(value**2)

    def _log_density(self, x: Floats) -> Floats:
        return self.square._log_density(x)

    def _quantile(self, shares: Floats) -> Floats:
        return np.sqrt(self.square._quantile(shares))


@dataclass(frozen=True)
class _Bounded(Prior):
    lower: float
    upper: float

    def _check(self, least: float) -> None:
        if check_number("lower", self.lower, least, MOST) >= check_number(
            "upper", self.upper, least, MOST
        ):
            raise InputError(f"The prior {self} needs lower below upper. A number fixes a value.")

    @abstractmethod
    def _share(self, value: float) -> float: ...

    def _value(self, x: Floats) -> Floats:
        """The coordinate is the normal score, in whose light tails no chain sticks."""
        return self._quantile(special.ndtr(np.minimum(np.maximum(x, -7.3), 7.3)))

    def _coordinate(self, value: float) -> float:
        return float(special.ndtri(min(max(self._share(value), 0.02), 0.98)))

    def _log_density(self, x: Floats) -> Floats:
        return -x * x / 2


@dataclass(frozen=True)
class Uniform(_Bounded):
    """Flat from `lower` to `upper`."""

    def __post_init__(self) -> None:
        self._check(-MOST)

    def _share(self, value: float) -> float:
        return (value - self.lower) / (self.upper - self.lower)

    def _quantile(self, shares: Floats) -> Floats:
        return self.lower + (self.upper - self.lower) * shares


@dataclass(frozen=True)
class UniformSd(Uniform):
    """For a variance whose square root is uniform."""

    def _share(self, value: float) -> float:
        return super()._share(sqrt(value))

    def _quantile(self, shares: Floats) -> Floats:
        return np.square(super()._quantile(shares))


@dataclass(frozen=True)
class LogUniform(_Bounded):
    """Flat in the logarithm, from `lower` to `upper`."""

    def __post_init__(self) -> None:
        self._check(1 / MOST)

    def _share(self, value: float) -> float:
        return log(value / self.lower) / log(self.upper / self.lower)

    def _quantile(self, shares: Floats) -> Floats:
        return self.lower * (self.upper / self.lower) ** shares


@dataclass(frozen=True)
class Normal:
    """For coefficients."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        check_number("mean", self.mean, -LARGEST, LARGEST)
        check_number("sd", self.sd, 1 / LARGEST, LARGEST)


def check_range(name: str, prior: Prior, low: float = 0.0, high: float = np.inf) -> Prior:
    if getattr(prior, "lower", 0.0) < low or getattr(prior, "upper", np.inf) > high:
        raise InputError(
            f"The {name} lies from {low:g} to {high:g}, and its prior {prior} does not."
        )
    return prior


def check_names(argument: str, given: object, names: Collection[str]) -> dict[str, Any]:
    """A mapping whose keys are among the names, or None."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"{argument} must be a dict by parameter name, not {given!r}.")
    for name in given or ():
        check_choice(f"A key of {argument}", name, names)
    return dict(given or {})


def coefficient_priors(given: object, names: list[str]) -> tuple[Floats, Floats]:
    """Each coefficient's prior mean, and 1 / sd, from one Normal or a dict of some by term."""
    each = dict.fromkeys(names, given) if isinstance(given, Normal) else given
    means, weights = np.zeros((2, len(names)))
    for name, prior in check_names("priors['coefficients']", each, names).items():
        if not isinstance(prior, Normal):
            raise InputError(f"The prior of {name!r} must be a Normal(mean, sd), not {prior!r}.")
        means[names.index(name)], weights[names.index(name)] = prior.mean, 1 / prior.sd
    return means, weights
