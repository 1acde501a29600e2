"""The Bayesian pseudo-empirical likelihood of Rao and Wu (2010), which needs no model."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import stats

from fpcore._docstrings import shared_parameters
from fpcore._types import Floats, Seed
from fpcore.errors import InputError, check_choice, check_integer, check_number, listing, warn
from fpcore.estimate import Estimate, Results, check_level, tabulate
from fpcore.intervals import korn_graubard
from fpcore.kernels.inputs import as_generator
from fpcore.smallarea.sample import read_weights
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_ENTRIES_PER_BATCH = 2**22


class _DomainResult(NamedTuple):
    """The posterior mean of one domain's mean, with its sd and its limits."""

    estimate: float
    se: float
    lower: float
    upper: float


@shared_parameters
def pseudo_empirical_likelihood(
    table: object,
    variable: str,
    *,
    weights: str,
    by: By = None,
    scaling: Literal["effective", "sample"] = "effective",
    prior: float = 0.0,
    draws: int = 2000,
    level: float = 0.95,
    rng: Seed = None,
) -> Estimate:
    """Estimate each domain's mean directly, by Rao and Wu's (2010) pseudo-empirical likelihood.

    The mean is Σ p y over the domain's sample, and the posterior of p is Dirichlet with the
    parameters scaled weight + `prior`. A domain with one distinct value says nothing of its error.
    If the variable is 0 or 1, it gets Clopper and Pearson's interval at Kish's effective size.
    Otherwise its error is infinite, with a warning.

    Parameters
    ----------
    {table}
    variable : str
        The column whose mean is estimated.
    weights : str
        The column of survey weights, which may be calibrated ones.
    {by}
    scaling : {"effective", "sample"}, default "effective"
        The weights are scaled to sum to the domain's sample size, or to its effective size. That
        is the sample size over the mean's design effect, but at most Kish's (Σ w)² / Σ w².
    prior : float, default 0
        The parameter of the Dirichlet prior, for each unit.
    draws : int, default 2000
        How many posterior draws give the limits. Those of a variable with two values are exact.
    {level}
    {rng}

    Returns
    -------
    Estimate
        The posterior mean, standard deviation and central interval, for each domain.

    Examples
    --------
    >>> import fpcore as fp
    >>> sample = {"poor": [0, 1, 0, 0, 1, 0], "w": [10, 20, 10, 30, 10, 20]}
    >>> result = fp.smallarea.pseudo_empirical_likelihood(sample, "poor", weights="w")
    >>> round(result.estimate, 2), round(result.se, 2)
    (0.3, 0.19)
    """
    check_choice("scaling", scaling, ("effective", "sample"))
    sample = Table.of(table, "the sample")
    prior = check_number("prior", prior, 0, 1e6)
    level = check_level(level)
    draws = check_integer("draws", draws, 2, 10**8)
    generator = as_generator(rng)
    if not len(sample):
        raise InputError("The sample has no rows.")
    response = sample.numbers(variable)
    survey_weights = read_weights(sample, weights)
    codes, domains = labels.strata(sample, by)
    is_binary = np.isin(response, (0, 1)).all()
    is_constant = not np.ptp(response)

    by_domain = []
    for members in labels.split(codes):
        y = response[members]
        shares = survey_weights[members] / survey_weights[members].sum()
        if np.ptp(y):
            size = _effective_size(y, shares) if scaling == "effective" else len(y)
            by_domain.append(_posterior(y, size * shares + prior, level, draws, generator))
        elif is_binary:
            by_domain.append(_all_or_none(y[0], _kish_size(shares), level))
        elif is_constant:
            by_domain.append(_DomainResult(y[0], 0, y[0], y[0]))
        else:
            by_domain.append(_DomainResult(y[0], np.inf, -np.inf, np.inf))

    results = Results._make(np.array(by_domain, dtype=float).T)
    unknown = domains[np.isinf(results.se)]
    if len(unknown):
        warn(f"The domains {listing(unknown)} have one value each, so their errors are unknown.")
    return tabulate(results, "pseudo-empirical likelihood", level, None if by is None else domains)


def _kish_size(shares: Floats) -> float:
    """Return Kish's effective sample size, for weights that sum to 1."""
    return float(1 / (shares @ shares))


def _effective_size(y: Floats, shares: Floats) -> float:
    """Return the variance of y over that of its weighted mean, or Kish's size if that is less."""
    squares = (y - shares @ y) ** 2
    return min(float(shares @ squares / (shares**2 @ squares)), _kish_size(shares))


def _all_or_none(share: float, size: float, level: float) -> _DomainResult:
    """Return a share of 0 or 1, with Clopper and Pearson's limits at that sample size."""
    # With as many degrees of freedom as a simple random sample has, Korn and Graubard's limits are
    # Clopper and Pearson's.
    freedom = np.array([1])
    shares = np.array([[share]])
    lower, upper = korn_graubard(
        shares, np.zeros((1, 1)), np.array([size]), freedom, freedom + 1, level
    )
    return _DomainResult(share, 0, lower.item(), upper.item())


def _posterior(
    y: Floats, alpha: Floats, level: float, draws: int, rng: np.random.Generator
) -> _DomainResult:
    """Summarise Σ p y for p ~ Dirichlet(alpha). Its mean and sd have closed forms."""
    # Units with the same value merge into one component, whose parameter is the sum of theirs.
    values, component = np.unique(y, return_inverse=True)
    merged = np.bincount(component, alpha)
    total = alpha.sum()
    mean = merged @ values / total
    deviations = values - mean
    sd = np.sqrt(merged @ deviations**2 / (total * (total + 1)))

    tails = np.array([1 - level, 1 + level]) / 2
    if len(values) == 2:  # The share of the larger value has a beta distribution.
        limits = deviations[0] + np.ptp(deviations) * stats.beta.ppf(tails, merged[1], merged[0])
    else:
        step = max(_ENTRIES_PER_BATCH // len(values), 1)
        counts = np.diff([*range(0, draws, step), draws])
        errors = np.concatenate([rng.dirichlet(merged, count) @ deviations for count in counts])
        limits = np.quantile(errors, tails)
    return _DomainResult(mean, sd, mean + limits[0], mean + limits[1])
