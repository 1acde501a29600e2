"""Prior distributions.

A sampler sees each parameter through a coordinate x that ranges over the whole line. The prior
chooses that coordinate, and gives its density.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from math import atan, log, sqrt
from typing import Any

import numpy as np
from scipy import special

from fpcore._types import Floats
from fpcore.errors import LARGEST, InputError, check_choice, check_number

MOST = LARGEST**2.5  # This bounds a variance, with room to spare above the largest squared value.

_STARTING_SHARES = 0.02, 0.98  # A chain starts between these quantiles of its prior.


class Prior(ABC):
    """The prior distribution of a variance, a decay or a correlation."""

    def __str__(self) -> str:
        arguments = ", ".join(f"{value:.4g}" for value in vars(self).values())
        return f"{type(self).__name__}({arguments})"

    def _value(self, x: Floats) -> Floats:
        """Return the parameter at a coordinate, which by default is its logarithm."""
        return np.exp(x)

    def _coordinate(self, value: float) -> float:
        """Return the coordinate of a value, or of a nearby one that the prior allows."""
        return log(value)

    @abstractmethod
    def _log_density(self, x: Floats) -> Floats:
        """Return the log density of the coordinate, up to a constant."""

    @abstractmethod
    def _quantile(self, shares: Floats) -> Floats:
        """Return the quantiles of the parameter."""


def _normal_score(share: float) -> float:
    """Return the standard normal quantile of a share, kept away from the far tails."""
    least, most = _STARTING_SHARES
    return float(special.ndtri(min(max(share, least), most)))


@dataclass(frozen=True)
class InverseGamma(Prior):
    """The inverse gamma prior for a variance.

    Its density is proportional to v^(−shape − 1) exp(−scale / v).

    Parameters
    ----------
    shape : float
        The shape, above 0. The larger it is, the more the prior says.
    scale : float
        The scale, above 0. For a shape above 1, the mean is scale / (shape − 1).

    Examples
    --------
    >>> import fpcore as fp
    >>> model = fp.bayes.TwoStage("y ~ 1", priors={"nugget": fp.bayes.InverseGamma(2, 10)})
    >>> print(model.priors["nugget"])
    InverseGamma(2, 10)
    """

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
    """The prior for a variance whose square root is half-Cauchy (Gelman 2006).

    Parameters
    ----------
    scale : float
        The prior median of the standard deviation.
    """

    scale: float

    def __post_init__(self) -> None:
        check_number("scale", self.scale, MOST**-0.5, MOST**0.5)

    def _value(self, x: Floats) -> Floats:
        """Return the variance at a normal score. Its logarithm has too long a tail to serve."""
        # Both tails are computed from the smaller share, which keeps their digits.
        tangents = np.tan(np.pi / 2 * special.ndtr(-np.minimum(np.abs(x), 12)))
        return np.asarray(self.scale**2 * tangents ** np.copysign(2, -x))

    def _coordinate(self, value: float) -> float:
        return _normal_score(2 / np.pi * atan(sqrt(value) / self.scale))

    def _log_density(self, x: Floats) -> Floats:
        return -x * x / 2

    def _quantile(self, shares: Floats) -> Floats:
        return np.asarray((self.scale * np.tan(np.pi / 2 * shares)) ** 2)


@dataclass(frozen=True)
class Root(Prior):
    """The prior of a parameter whose square has the given prior."""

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
    """A prior on an interval."""

    lower: float
    upper: float

    def _check(self, least: float) -> None:
        """Refuse limits that are below `least` or in the wrong order."""
        lower = check_number("lower", self.lower, least, MOST)
        upper = check_number("upper", self.upper, least, MOST)
        if lower >= upper:
            raise InputError(f"The prior {self} needs lower below upper. A number fixes a value.")

    @abstractmethod
    def _share(self, value: float) -> float:
        """Return the distribution function at a value."""

    def _value(self, x: Floats) -> Floats:
        """Return the parameter at a normal score, in whose light tails no chain sticks."""
        # Beyond 7.3, rounding could put the value on the limit itself.
        return self._quantile(special.ndtr(np.minimum(np.maximum(x, -7.3), 7.3)))

    def _coordinate(self, value: float) -> float:
        return _normal_score(self._share(value))

    def _log_density(self, x: Floats) -> Floats:
        return -x * x / 2


@dataclass(frozen=True)
class Uniform(_Bounded):
    """The uniform prior on an interval.

    Parameters
    ----------
    lower, upper : float
        The least and the greatest value of the parameter.
    """

    def __post_init__(self) -> None:
        self._check(-MOST)

    def _share(self, value: float) -> float:
        return (value - self.lower) / (self.upper - self.lower)

    def _quantile(self, shares: Floats) -> Floats:
        return self.lower + (self.upper - self.lower) * shares


@dataclass(frozen=True)
class UniformSd(Uniform):
    """The prior for a variance whose square root is uniform from `lower` to `upper`."""

    def _share(self, value: float) -> float:
        return super()._share(sqrt(value))

    def _quantile(self, shares: Floats) -> Floats:
        return np.square(super()._quantile(shares))


@dataclass(frozen=True)
class LogUniform(_Bounded):
    """The prior under which a parameter's logarithm is uniform.

    It suits a decay, whose order of magnitude is unknown.

    Parameters
    ----------
    lower, upper : float
        The least and the greatest value of the parameter itself, both above 0.
    """

    def __post_init__(self) -> None:
        self._check(1 / MOST)

    def _share(self, value: float) -> float:
        return log(value / self.lower) / log(self.upper / self.lower)

    def _quantile(self, shares: Floats) -> Floats:
        return self.lower * (self.upper / self.lower) ** shares


@dataclass(frozen=True)
class Normal:
    """The normal prior for a regression coefficient.

    Parameters
    ----------
    mean : float
        The prior mean.
    sd : float
        The prior standard deviation, above 0.
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        check_number("mean", self.mean, -LARGEST, LARGEST)
        check_number("sd", self.sd, 1 / LARGEST, LARGEST)


def check_range(name: str, prior: Prior, low: float = 0.0, high: float = np.inf) -> Prior:
    """Return the prior, if it allows only values that the named parameter can take."""
    if getattr(prior, "lower", 0.0) < low or getattr(prior, "upper", np.inf) > high:
        raise InputError(
            f"The {name} lies from {low:g} to {high:g}, and its prior {prior} does not."
        )
    return prior


def check_names(argument: str, given: object, names: Collection[str]) -> dict[str, Any]:
    """Return an optional mapping as a dict, if all of its keys are among the names."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"{argument} must be a dict by parameter name, not {given!r}.")
    for name in given or ():
        check_choice(f"A key of {argument}", name, names)
    return dict(given or {})


def coefficient_priors(given: object, names: list[str]) -> tuple[Floats, Floats]:
    """Return each coefficient's prior mean and 1 / sd, which is 0 for a flat prior.

    `given` is None, one `Normal` for all coefficients, or a dict of some by term.
    """
    by_term = dict.fromkeys(names, given) if isinstance(given, Normal) else given
    means = np.zeros(len(names))
    inverse_sds = np.zeros(len(names))
    for name, prior in check_names("priors['coefficients']", by_term, names).items():
        if not isinstance(prior, Normal):
            raise InputError(f"The prior of {name!r} must be a Normal(mean, sd), not {prior!r}.")
        position = names.index(name)
        means[position] = prior.mean
        inverse_sds[position] = 1 / prior.sd
    return means, inverse_sds
