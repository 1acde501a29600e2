"""The covariance families. A number fixes a parameter, and None leaves it to be estimated."""

from dataclasses import dataclass, field
from inspect import cleandoc
from math import exp, gamma, sqrt
from typing import TypeVar

from fpcore.errors import LARGEST, SMALLEST, InputError, check_number

T = TypeVar("T")

# These limits admit any variance or range that data within ±LARGEST can give rise to.
_LARGEST_VARIANCE = LARGEST**2.5
_LARGEST_RANGE = LARGEST * 1e4
# The correlation at the effective range, which every family reaches within 50 ranges.
_NEGLIGIBLE_CORRELATION = 0.05
_MOST_RANGES = 50

_SHARED_PARAMETERS = """\
partial_sill : float, optional
    The variance of the spatially correlated part of the response. By default it is estimated.
range : float, optional
    The scale of distance in ρ, in the units of the coordinates, or in km on the globe. By
    default it is estimated.
nugget : float, optional
    The variance that is independent from unit to unit, even at one location. By default it is
    estimated."""
_ANISOTROPY_PARAMETER = """\
anisotropy : Anisotropy, optional
    Lets the range depend on the direction. By default the covariance is isotropic."""


def _describe_parameters(family: type[T]) -> type[T]:
    """Fill in the descriptions of the parameters that all families have."""
    text = cleandoc(family.__doc__ or "")
    text = text.replace("{variances_and_range}", _SHARED_PARAMETERS)
    family.__doc__ = text.replace("{anisotropy}", _ANISOTROPY_PARAMETER) + "\n"
    return family


def _check_parameter(owner: object, name: str, low: float, high: float) -> None:
    """Check a frozen dataclass's parameter, unless it is free, and store it as a float."""
    value = getattr(owner, name)
    if value is not None:
        object.__setattr__(owner, name, check_number(name, value, low, high))


@dataclass(frozen=True)
class Anisotropy:
    """Geometric anisotropy in the plane, under which the range depends on the direction.

    The covariance's range holds along the direction `angle`. Across that direction the range is
    `ratio` times as long.

    Parameters
    ----------
    angle : float, optional
        The direction of the longest range, in degrees counterclockwise from the first coordinate's
        axis. By default it is estimated.
    ratio : float, optional
        The shortest range divided by the longest, at most 1. By default it is estimated.

    Examples
    --------
    >>> import fpcore as fp
    >>> fp.Exponential(anisotropy=fp.Anisotropy(angle=30)).anisotropy
    Anisotropy(angle=30.0, ratio=None)
    """

    angle: float | None = None
    ratio: float | None = None

    def __post_init__(self) -> None:
        _check_parameter(self, "angle", -360, 360)
        _check_parameter(self, "ratio", 1e-6, 1)


@dataclass(frozen=True)
class Covariance:
    """A stationary covariance: two units at distance d have covariance partial_sill × ρ(d / range).

    A unit's own variance is partial_sill + nugget. The nugget belongs to the unit, so two units at
    one location do not share it. Each subclass supplies a correlation function ρ.
    """

    partial_sill: float | None = None
    range: float | None = None
    nugget: float | None = None
    anisotropy: Anisotropy | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_parameter(self, "partial_sill", 0, _LARGEST_VARIANCE)
        _check_parameter(self, "range", SMALLEST, _LARGEST_RANGE)
        _check_parameter(self, "nugget", 0, _LARGEST_VARIANCE)
        if not isinstance(self.anisotropy, Anisotropy | None):
            raise InputError(f"anisotropy must be an fp.Anisotropy, not {self.anisotropy!r}.")

    @property
    def short_range_correlation(self) -> float:
        """The correlation of two units as their distance tends to zero.

        It is partial_sill / (partial_sill + nugget), which Weaver (1996) calls d0.
        """
        if self.partial_sill is None or self.nugget is None:
            raise InputError("Give the covariance a number for its partial_sill and its nugget.")
        if self.partial_sill == 0:
            return 0.0
        return self.partial_sill / (self.partial_sill + self.nugget)

    @property
    def effective_range(self) -> float:
        """The distance beyond which two units' correlation is 0.05 or less.

        It allows for the nugget, and Weaver (1996) calls it d5.
        """
        from scipy.optimize import brentq

        if self.range is None or getattr(self, "smoothness", 0) is None:
            raise InputError("Give the covariance a number for each of its parameters.")
        highest = self.short_range_correlation
        if highest <= _NEGLIGIBLE_CORRELATION:
            return 0.0

        def excess(x: float) -> float:
            return highest * self._correlation(x) - _NEGLIGIBLE_CORRELATION

        return self.range * brentq(excess, 0, _MOST_RANGES, xtol=1e-15)

    def _correlation(self, x: float) -> float:
        """Return the correlation ρ(x) at a distance of x ranges."""
        raise NotImplementedError


@_describe_parameters
@dataclass(frozen=True)
class Exponential(Covariance):
    """The exponential covariance, for a field that is continuous but rough.

    Two units at distance d have covariance partial_sill × ρ(d / range), with ρ(x) = exp(−x).

    Parameters
    ----------
    {variances_and_range}
    {anisotropy}

    Examples
    --------
    A number fixes a parameter, and a fit estimates the others.

    >>> import fpcore as fp
    >>> fp.Exponential(nugget=0)
    Exponential(partial_sill=None, range=None, nugget=0.0, anisotropy=None)
    >>> round(fp.Exponential(partial_sill=3, range=10, nugget=1).effective_range, 1)
    27.1
    """

    def _correlation(self, x: float) -> float:
        return exp(-x)


@_describe_parameters
@dataclass(frozen=True)
class Gaussian(Covariance):
    """The Gaussian covariance, for a field that is infinitely differentiable.

    Two units at distance d have covariance partial_sill × ρ(d / range), with ρ(x) = exp(−x²).

    Parameters
    ----------
    {variances_and_range}
    {anisotropy}

    Examples
    --------
    >>> import fpcore as fp
    >>> round(fp.Gaussian(partial_sill=3, range=10, nugget=1).effective_range, 1)
    16.5
    """

    def _correlation(self, x: float) -> float:
        return exp(-x * x)


@_describe_parameters
@dataclass(frozen=True)
class Spherical(Covariance):
    """The spherical covariance, under which units beyond the range are uncorrelated.

    Two units at distance d have covariance partial_sill × ρ(d / range), with
    ρ(x) = 1 − 3x/2 + x³/2 up to x = 1, and zero beyond.

    Parameters
    ----------
    {variances_and_range}
    {anisotropy}

    Examples
    --------
    >>> import fpcore as fp
    >>> fp.Spherical(partial_sill=3, range=10, nugget=1).short_range_correlation
    0.75
    """

    def _correlation(self, x: float) -> float:
        return 1 - 1.5 * x + 0.5 * x**3 if x < 1 else 0.0


@_describe_parameters
@dataclass(frozen=True)
class Matern(Covariance):
    """The Matérn covariance, which has a parameter for the smoothness of the field.

    Two units at distance d have covariance partial_sill × ρ(d / range), with
    ρ(x) = 2^(1−ν) / Γ(ν) · z^ν K_ν(z) and z = √(2ν) x. K_ν is the modified Bessel function of the
    second kind.

    Parameters
    ----------
    {variances_and_range}
    smoothness : float, optional
        The smoothness ν, from 0.05 to 30. The field is ⌈ν⌉ − 1 times differentiable, and 1/2 gives
        the exponential covariance. By default it is estimated.
    {anisotropy}

    Examples
    --------
    >>> import fpcore as fp
    >>> round(fp.Matern(partial_sill=3, range=10, nugget=1, smoothness=0.5).effective_range, 1)
    27.1
    """

    smoothness: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_parameter(self, "smoothness", 0.05, 30)

    def _correlation(self, x: float) -> float:
        from scipy.special import kv

        nu = self.smoothness or 0.5
        z = sqrt(2 * nu) * x
        if z**nu <= 1e-200:  # K_ν(z) would overflow here, and the limit of ρ is 1.
            return 1.0
        return float(2 * (z / 2) ** nu / gamma(nu) * kv(nu, z))


FAMILIES: dict[str, type[Covariance]] = {
    family.__name__.lower(): family for family in (Exponential, Gaussian, Spherical, Matern)
}


def check_covariance(covariance: object) -> None:
    """Refuse anything that is not an instance of one of the families."""
    if not isinstance(covariance, tuple(FAMILIES.values())):
        raise InputError(
            "The covariance must be fp.Exponential(), fp.Gaussian(), fp.Spherical() or "
            f"fp.Matern(), not {covariance!r}."
        )


def parameters(covariance: Covariance) -> dict[str, float | None]:
    """Return every parameter by name, with the angle and the ratio of any anisotropy."""
    values = dict(vars(covariance))
    anisotropy = values.pop("anisotropy")
    if anisotropy is not None:
        values.update(vars(anisotropy))
    return values


def with_parameters(covariance: Covariance, **changes: float) -> Covariance:
    """Return a copy of a covariance with some of its `parameters` changed."""
    values = parameters(covariance) | changes
    anisotropy = None
    if covariance.anisotropy is not None:
        anisotropy = Anisotropy(values.pop("angle"), values.pop("ratio"))
    return type(covariance)(**values, anisotropy=anisotropy)
