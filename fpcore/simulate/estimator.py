"""A model in a study, with the way in which it is to be used."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, get_args

from fpcore.errors import InputError, check_choice, check_integer
from fpcore.population.query import Method


@dataclass(frozen=True)
class Estimator:
    """A model as an estimator in a `study`, with the sample's design or with a chosen method.

    A model that is given to a study by itself is used without the design, by its default method.

    Parameters
    ----------
    model : model
        Any model, such as `Kriging` or `CrossFitted`. It is fitted to each sample.
    design : bool, default False
        Whether its population gets the sample's design, as in
        ``fit.population(design=sample.design())``.
    method : str, default "auto"
        The `method` of the population's question, such as ``"model"`` or ``"difference"``.
    draws : int, optional
        How many populations to simulate for the errors of a share, a quantile or a standard
        deviation. Fewer make a quicker study. A mean or a total needs none.

    Examples
    --------
    >>> import fpcore as fp
    >>> from functools import partial
    >>> units = fp.simulate.dumelle_population(size=100, rng=1)
    >>> samplers = {"SRS": partial(fp.sampling.simple_random, n=20)}
    >>> assisted = fp.simulate.Estimator(fp.Regression("value ~ x + y"), design=True)
    >>> study = fp.simulate.study(units, "value", samplers, {"MA": assisted}, trials=5, rng=1)
    >>> study.summary[["sampler", "estimator", "trials", "failed"]]
      sampler estimator  trials  failed
    0     SRS        MA       5       0
    """

    model: Any
    _: KW_ONLY
    design: bool = False
    method: Method = "auto"
    draws: int | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.model, "fit"):
            raise InputError(f"model must be a model that is not yet fitted, not {self.model!r}.")
        if not isinstance(self.design, bool):
            raise InputError("design must be True or False. Each trial's sample gives its own.")
        check_choice("method", self.method, get_args(Method))
        if self.draws is not None:
            check_integer("draws", self.draws, 0, 10**8)
