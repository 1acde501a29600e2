"""The Bayesian pseudo-empirical likelihood of Rao and Wu (2010)."""

from typing import Literal

import numpy as np
from scipy import stats

from fpcore._types import Floats, Seed
from fpcore.errors import (
    InputError,
    check_choice,
    check_integer,
    check_number,
    listing,
    warn,
)
from fpcore.estimate import Estimate, check_level, tabulate
from fpcore.kernels.inputs import as_generator
from fpcore.smallarea.sample import read_weights
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_ENTRIES_PER_BATCH = 2**22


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
    """The posterior of each domain's mean Σ p y, where p is Dirichlet(scaled weights + `prior`).

    The weights sum to the domain's "effective" size, which is its size over the mean's design
    effect but at most Kish's, or to its "sample" size. They may be calibrated ones.
    """
    check_choice("scaling", scaling, ("effective", "sample"))
    rows, prior = Table.of(table, "the sample"), check_number("prior", prior, 0, 1e6)
    level, draws, generator = (
        check_level(level),
        check_integer("draws", draws, 2, 10**8),
        as_generator(rng),
    )
    if not len(rows):
        raise InputError("The sample has no rows.")
    y, w, (codes, index) = (
        rows.numbers(variable),
        read_weights(rows, weights),
        labels.strata(rows, by),
    )
    binary, tails, found = np.isin(y, (0, 1)).all(), np.array([1 - level, 1 + level]) / 2, []
    for members in labels.split(codes):
        own, shares = y[members], w[members] / w[members].sum()
        if np.ptp(own):
            size = _effective_size(own, shares) if scaling == "effective" else len(own)
            found.append(_posterior(own, size * shares + prior, tails, draws, generator))
        elif binary:  # Clopper and Pearson's interval, at Kish's size
            far = stats.beta.ppf(tails[1], 1, 1 / (shares @ shares))
            found.append([own[0], 0, *sorted([own[0], abs(own[0] - far)])])
        else:
            spread = np.inf if np.ptp(y) else 0
            found.append([own[0], spread, own[0] - spread, own[0] + spread])
    parts = np.array(found, dtype=float).T
    if len(blind := index[np.isinf(parts[1])]):
        message = f"The domains {listing(blind)} have one value each, so their errors are unknown."
        warn(message)
    return tabulate(
        list(parts), "pseudo-empirical likelihood", level, None if by is None else index, None
    )


def _effective_size(y: Floats, shares: Floats) -> float:
    squares = (y - shares @ y) ** 2
    return float(min(shares @ squares / (shares**2 @ squares), 1 / (shares @ shares)))


def _posterior(
    y: Floats, alpha: Floats, tails: Floats, draws: int, rng: np.random.Generator
) -> list[float]:
    values, member = np.unique(y, return_inverse=True)
    merged, total = np.bincount(member, alpha), alpha.sum()
    mean = merged @ values / total
    gaps, step = values - mean, max(_ENTRIES_PER_BATCH // len(values), 1)
    if len(values) == 2:
        limits = gaps[0] + np.ptp(gaps) * stats.beta.ppf(tails, merged[1], merged[0])
    else:
        sizes = np.diff([*range(0, draws, step), draws])
        limits = np.quantile(
            np.concatenate([rng.dirichlet(merged, k) @ gaps for k in sizes]), tails
        )
    return [mean, np.sqrt(merged @ gaps**2 / (total * (total + 1))), *(mean + limits)]
