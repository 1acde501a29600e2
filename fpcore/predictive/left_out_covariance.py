"""The optional capability of a predictor to say how its leave-one-out errors are correlated."""

from typing import Protocol, cast

from fpcore._types import Floats


class KnowsLeftOutCovariance(Protocol):
    """A predictor that knows the covariance of its leave-one-out errors, on the model's scale."""

    def left_out_covariances(self, columns: Floats) -> Floats | None:
        """Return that covariance matrix times columns of shape (n, k), or None if it is unknown."""


def left_out_covariances(predictor: object, columns: Floats) -> Floats | None:
    """Return the covariance of a predictor's leave-one-out errors times columns, if it is known."""
    if not hasattr(predictor, "left_out_covariances"):
        return None
    return cast(KnowsLeftOutCovariance, predictor).left_out_covariances(columns)
