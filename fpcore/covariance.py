"""Covariance families. A number fixes a parameter; None leaves it to be estimated."""

from dataclasses import dataclass, field

from fpcore.errors import InputError, check_number

# Squares and products of values within these limits neither overflow nor vanish.
LARGEST = 1e100
SMALLEST = 1e-100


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


@dataclass(frozen=True)
class Exponential(Covariance):
    """ρ(x) = exp(−x)."""


@dataclass(frozen=True)
class Gaussian(Covariance):
    """ρ(x) = exp(−x²)."""


@dataclass(frozen=True)
class Spherical(Covariance):
    """ρ(x) = 1 − 3x/2 + x³/2 up to x = 1, and zero beyond."""


@dataclass(frozen=True)
class Matern(Covariance):
    """ρ(x) = 2^(1−ν) / Γ(ν) · z^ν K_ν(z), with z = √(2ν) x and ν the smoothness.

    Smoothness 1/2 is the exponential. The field is ⌈ν⌉ − 1 times differentiable.
    """

    smoothness: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check(self, "smoothness", 0.05, 30)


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
