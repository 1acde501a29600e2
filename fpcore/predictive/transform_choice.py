"""Checking a model's settings for a transform, and estimating a Box-Cox power."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, get_args

from scipy import optimize

from fpcore.errors import LARGEST, InputError, check_choice, check_number, warn

Transform: TypeAlias = Literal["log", "box-cox"]

POWERS = -2.0, 2.0  # the bounds of the search
CEILING = 10  # times the largest observation, where predictions stop under a negative power
_LARGEST_POWER = 4  # in size, that may be given
_RESOLUTION = 1e-3  # of an estimated power


class TransformSettings(NamedTuple):
    """The transform that a model asks for."""

    shift: float
    power: float | None  # None if it is to be estimated

    @classmethod
    def of(cls, transform: object, shift: object, power: object) -> "TransformSettings | None":
        """Check a model's `transform`, `shift` and `power`. Return None if it has no transform."""
        amount = check_number("shift", shift, -LARGEST, LARGEST)
        if (power is not None and transform != "box-cox") or (amount != 0 and not transform):
            raise InputError("shift= needs a transform, and power= needs transform='box-cox'.")
        if transform is None:
            return None
        check_choice("transform", transform, get_args(Transform))
        if transform == "log":
            return cls(amount, 0.0)
        if power is None:
            return cls(amount, None)
        return cls(amount, check_number("power", power, -_LARGEST_POWER, _LARGEST_POWER))


def best_power(
    deviance: Callable[[float], float], bounds: tuple[float, float], tolerance: float
) -> float:
    """Return the power of least deviance (Box and Cox 1964), and warn if that is at a bound."""
    search = optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": tolerance})
    power = float(search.x)
    if min(power - bounds[0], bounds[1] - power) < _RESOLUTION:
        warn(
            f"The search for the Box-Cox power stopped at its bound of {power:.0f}, so no power "
            f"from {bounds[0]:g} to {bounds[1]:g} may make the response normal. Check the "
            "residuals, and try another shift= or a power= of your own."
        )
    return power if abs(power) > _RESOLUTION else 0.0
