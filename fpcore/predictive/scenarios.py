"""What the errors of shares need from a model whose rows are jointly normal given its parameters.

The parameters are estimated, so the model offers a few scenarios for their true values. An error in
a common factor of all variances is left out of those, since its effect is known in closed form.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from fpcore._types import Floats, Integers
from fpcore.predictive.expansion import Correlations


class Marginals(NamedTuple):
    """The mean and the standard deviation of a unit of each of m rows, given the sample.

    Only their changes between scenarios count, so the means may lack an offset.
    """

    mean: Floats
    sd: Floats


class JointNormal(NamedTuple):
    """The distribution of m rows given the sample, under one value of the parameters."""

    marginals: Marginals
    correlations: Floats  # (m, m). The diagonal is for two different units of one row.


# A function that gives the joint distribution of some rows.
Scenario = Callable[[Integers], JointNormal]


class Scenarios(NamedTuple):
    """The fitted parameters, and a few others that stand for their posterior distribution."""

    fitted: Scenario
    others: Sequence[Scenario]
    probabilities: Floats  # of the others


class LocalErrors(NamedTuple):
    """The errors of rows that are each predicted from their neighbours in a large sample."""

    # Some rows' marginals at the estimate, and then at each sigma point of the parameters.
    marginals: Callable[[Integers], list[Marginals]]
    correlations: Correlations
    near_order: Callable[[Integers], Integers]  # orders some rows so that near ones are together


class JointErrors(Protocol):
    """The joint errors of a predictor's rows, and how they depend on its parameters."""

    @property
    def scale_freedom(self) -> float:
        """The degrees of freedom of the variances' common factor, infinite if it is known."""

    def local(self) -> LocalErrors | None:
        """Return the errors from neighbours, if the sample is large enough for that to pay."""

    def scenarios(self, is_fine: bool) -> Scenarios | None:
        """Return a few scenarios, or more if `is_fine`. It is None if they would cost too much."""

    def total_variances(self, weights: Floats, domains: Integers, size: int) -> Floats | None:
        """Return the variances (size, k) of totals with k sets of weights (k, rows).

        They are those of `Predictor.totals`. The result is None if that would be as quick.
        """


def joint_errors(predictor: object) -> JointErrors | None:
    """Return a predictor's joint errors, or None if its rows are not jointly normal."""
    return getattr(predictor, "joint_errors", None)
