"""Descriptions of the parameters that mean the same everywhere, written once.

In a docstring under `@shared_parameters`, a line that holds only `{by}` is replaced by the
description of `by`, and likewise for the other names below.
"""

import re
from collections.abc import Callable
from textwrap import dedent, indent
from typing import TypeVar

T = TypeVar("T")

_DESCRIPTIONS = {
    "table": """
        table : DataFrame
            A pandas, Polars, Arrow or GeoPandas table, or a dict of columns.
        """,
    "formula": """
        formula : str
            The response and the terms of its mean, such as ``"height ~ cover + C(soil)"``.
        """,
    "coords": """
        coords : str or sequence of str, optional
            One to three columns of coordinates. A GeoDataFrame's geometry serves without them.
        """,
    "crs": """
        crs : str, int or pyproj.CRS, optional
            The coordinates' reference system, by default a GeoDataFrame's own. In a geographic
            one they are longitude and latitude, and distances are in km on the globe.
            ``"planar"`` takes them as they are.
        """,
    "transform": """
        transform : {"log", "box-cox"}, optional
            The transform of y + `shift` that the model describes. Parameters and offsets are on
            its scale, and all results are in the response's own units.
        shift : float, default 0
            A number added to y before the transform, to make it positive.
        power : float, optional
            The Box-Cox power, which by default is estimated between −2 and 2. Under a negative
            power, predictions are truncated at ten times the largest y + `shift`.
        """,
    "by": """
        by : str or sequence of str, optional
            Columns whose labels define domains. Each domain gets its own result.
        """,
    "unit_weights": """
        weights : str, optional
            A column that multiplies each unit of the population, such as its area. These are not
            survey weights.
        """,
    "level": """
        level : float, default 0.95
            The coverage of the intervals.
        """,
    "rng": """
        rng : int or numpy.random.Generator, optional
            A seed or a generator, which makes the result repeatable.
        """,
    "executor": """
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            The workers that share the job.
        """,
    "interval": """
        interval : {"standard", "normal", "adjusted"}, default "standard"
            The standard interval is the normal one, or under a posterior the central credible
            one. ``"normal"`` is always the estimate ± z standard errors. After kriging,
            ``"adjusted"`` allows for a small sample, for skew and for the estimated covariance.
        """,
    "total_method": """
        method : {"auto", "model", "difference"}, default "auto"
            ``"model"`` is the model's own estimate, with a warning if the sample contradicts it.
            ``"difference"`` corrects it by the sample's errors, and so holds even if the model is
            wrong. Without a design, it assumes equal probabilities within the model's strata.
            ``"auto"`` is the difference estimator if the population has a design or the model is a
            learner. Otherwise, and for posteriors and small-area models, it is the model's.
        """,
    "distribution_method": """
        method : str, default "auto"
            How an unobserved unit counts. ``"chambers-dunstan"`` or ``"model"`` uses its
            predictive distribution. ``"difference"`` corrects that by the sample's errors, and so
            holds even if the model is wrong. ``"weaver"`` puts the residual variance around its
            prediction, and ``"naive"`` uses the prediction alone. With a design, ``"auto"`` is the
            difference estimator. Without one, it is the model's estimate while the sample bears
            the model out, and its interval always allows for a wrong model. For posteriors and
            small-area models, it is the model's own answer.
        probabilities : str, optional
            The column of inclusion probabilities, for the difference estimator of a population
            without a design. Without it they are taken as equal within the model's strata.
        """,
    "population_joint": """
        joint : bool, default False
            Whether to estimate the covariances between the results too, for
            `Estimate.covariance` and `Estimate.contrast`.
        """,
    "design": """
        design : Design, optional
            How the sample was drawn. Its rows are matched to the observed units by `id` if that is
            given, and otherwise by the tables' index labels. The difference estimator takes its
            weights and its variance from it.
        """,
    "draws": """
        draws : int, default 500
            How many populations to simulate for the errors, where no formula gives them. With 0,
            the errors are NaN.
        """,
}
_PLACEHOLDER = re.compile(r"^( *)\{(\w+)\}$", re.MULTILINE)


def describing(**own: str) -> Callable[[T], T]:
    """Return a decorator that fills in the shared descriptions, and a package's `own` ones."""
    descriptions = _DESCRIPTIONS | own

    def description(placeholder: re.Match[str]) -> str:
        margin, name = placeholder.groups()
        return indent(dedent(descriptions[name]).strip(), margin)

    def fill_in(documented: T) -> T:
        if documented.__doc__:
            documented.__doc__ = _PLACEHOLDER.sub(description, documented.__doc__)
        return documented

    return fill_in


def shared_parameters(documented: T) -> T:
    """Fill in the shared descriptions in the docstring of a function or a class."""
    return describing()(documented)
