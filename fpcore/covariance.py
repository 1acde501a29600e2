"""Covariance families. A number fixes a parameter; None leaves it to be estimated."""

from dataclasses import dataclass, field
from math import exp, gamma, sqrt

from fpcore.errors import LARGEST, SMALLEST, InputError, check_number

# Squares and products of values within these limits neither overflow nor vanish.


def _check(owner: object, name: str, low: float, high: float) -> None:
    if (value := getattr(owner, name)) is not None:
        object.__setattr__(owner, name, check_number(name, value, low, high))


@dataclass(frozen=True)
class Anisotropy:
    """Geometric anisotropy in the plane.

    The covariance's range holds along the direction `angle`, in degrees counterclockwise from the
    first coordinate's axis. Across that direction the range is `ratio` times as long.
    """

    angle: float | None = None
    ratio: float | None = None

    def __post_init__(self) -> None:
        _check(self, "angle", -360, 360)
        _check(self, "ratio", 1e-6, 1)


@dataclass(frozen=True)
class Covariance:
    """Two units at distance d have covariance partial_sill × ρ(d / range).

    A unit's own variance is partial_sill + nugget. The nugget belongs to the unit: two units at one
    location do not share it.
    """

    partial_sill: float | None = None
    range: float | None = None
    nugget: float | None = None
    anisotropy: Anisotropy | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check(self, "partial_sill", 0, LARGEST**2.5)
        _check(self, "range", SMALLEST, LARGEST * 1e4)
        _check(self, "nugget", 0, LARGEST**2.5)
        if not isinstance(self.anisotropy, Anisotropy | None):
            raise InputError(f"anisotropy must be an fp.Anisotropy, not {self.anisotropy!r}.")

    @property
    def short_range_correlation(self) -> float:
        """Weaver's d0: the correlation of two units at next to no distance."""
        if self.partial_sill is None or self.nugget is None:
            raise InputError("Give the covariance a number for its partial_sill and its nugget.")
        return self.partial_sill and self.partial_sill / (self.partial_sill + self.nugget)

    @property
    def effective_range(self) -> float:
        """Weaver's d5: the distance from which two units' correlation is 0.05 or less."""
        from scipy.optimize import brentq

        if self.range is None or getattr(self, "smoothness", 0) is None:
            raise InputError("Give the covariance a number for each of its parameters.")
        if (near := self.short_range_correlation) <= 0.05:
            return 0.0
        return self.range * brentq(lambda x: near * self._shape(x) - 0.05, 0, 50, xtol=1e-15)

    def _shape(self, x: float) -> float:
        """ρ(x)."""
        raise NotImplementedError


@dataclass(frozen=True)
class Exponential(Covariance):
    """ρ(x) = exp(−x)."""

    def _shape(self, x: float) -> float:
        return exp(-x)


@dataclass(frozen=True)
class Gaussian(Covariance):
    """ρ(x) = exp(−x²)."""

    def _shape(self, x: float) -> float:
        return exp(-x * x)


@dataclass(frozen=True)
class Spherical(Covariance):
    """ρ(x) = 1 − 3x/2 + x³/2 up to x = 1, and zero beyond."""

    def _shape(self, x: float) -> float:
        return 1 - 1.5 * x + 0.5 * x**3 if x < 1 else 0.0


@dataclass(frozen=True)
class Matern(Covariance):
    """ρ(x) = 2^(1−ν) / Γ(ν) · z^ν K_ν(z), with z = √(2ν) x and ν the smoothness.

    Smoothness 1/2 is the exponential. The field is ⌈ν⌉ − 1 times differentiable.
    """

    smoothness: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check(self, "smoothness", 0.05, 30)

    def _shape(self, x: float) -> float:
        from scipy.special import kv

        nu = self.smoothness or 0.5
        z = sqrt(2 * nu) * x
        return float(2 * (z / 2) ** nu / gamma(nu) * kv(nu, z)) if z**nu > 1e-200 else 1.0


FAMILIES: dict[str, type[Covariance]] = {
    family.__name__.lower(): family for family in (Exponential, Gaussian, Spherical, Matern)
}


def check_covariance(covariance: object) -> None:
    if not isinstance(covariance, tuple(FAMILIES.values())):
        raise InputError(
            "The covariance must be fp.Exponential(), fp.Gaussian(), fp.Spherical() or "
            f"fp.Matern(), not {covariance!r}."
        )


def parameters(covariance: Covariance) -> dict[str, float | None]:
    """Every parameter by name, those of the anisotropy included."""
    values = dict(vars(covariance))
    if (anisotropy := values.pop("anisotropy")) is not None:
        values.update(vars(anisotropy))
    return values


def with_parameters(covariance: Covariance, **changes: float) -> Covariance:
    """A copy with some of its `parameters` changed."""
    values = parameters(covariance) | changes
    anisotropy = covariance.anisotropy and Anisotropy(values.pop("angle"), values.pop("ratio"))
    return type(covariance)(**values, anisotropy=anisotropy)
