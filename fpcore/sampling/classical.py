"""Samples that take no account of location."""

from typing import Literal

import numpy as np

from fpcore._types import Floats, Integers, Seed
from fpcore.errors import InputError, check_choice, check_integer
from fpcore.kernels.inputs import as_generator
from fpcore.sampling.allocation import Allocation, SampleSize
from fpcore.sampling.docstrings import sampler_parameters
from fpcore.sampling.sample import Sample
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.table import Table


@sampler_parameters
def simple_random(frame: object, n: int, *, rng: Seed = None) -> Sample:
    """Draw a simple random sample without replacement.

    Parameters
    ----------
    {frame}
    n : int
        The sample size.
    {rng}

    Returns
    -------
    Sample
        The chosen units.

    Examples
    --------
    >>> import fpcore as fp
    >>> fp.sampling.simple_random({"id": list(range(100))}, 4, rng=1).weights
    array([25., 25., 25., 25.])
    """
    return _simple_within_strata(Allocation.of(frame, n, strata=None), strata=None, rng=rng)


@sampler_parameters
def stratified(
    frame: object,
    n: SampleSize,
    strata: By,
    *,
    allocation: Literal["proportional", "neyman"] = "proportional",
    spread: str | None = None,
    rng: Seed = None,
) -> Sample:
    """Draw a simple random sample without replacement in each stratum.

    Parameters
    ----------
    {frame}
    {n}
    strata : str or sequence of str
        The columns whose labels define the strata.
    allocation : {"proportional", "neyman"}, default "proportional"
        How a total n is shared: by each stratum's number of units, or by that number times its
        standard deviation of `spread`.
    spread : str, optional
        For Neyman allocation, a column that varies as the survey's variable is expected to.
    {rng}

    Returns
    -------
    Sample
        The chosen units.

    Examples
    --------
    >>> import fpcore as fp
    >>> frame = {"zone": ["a"] * 60 + ["b"] * 40}
    >>> fp.sampling.stratified(frame, {"a": 2, "b": 4}, "zone", rng=1).weights
    array([30., 30., 10., 10., 10., 10.])
    """
    check_choice("allocation", allocation, ("proportional", "neyman"))
    if (allocation == "neyman") != (spread is not None):
        raise InputError("allocation='neyman' and spread=, a column of the frame, go together.")
    return _simple_within_strata(Allocation.of(frame, n, strata, spread=spread), strata, rng)


@sampler_parameters
def two_stage(frame: object, n: tuple[int, int], clusters: str, *, rng: Seed = None) -> Sample:
    """Draw a simple random sample of clusters, and then one of units within each.

    Parameters
    ----------
    {frame}
    n : tuple of two ints
        The number of clusters, and the number of units in each. A smaller cluster is taken whole.
    clusters : str
        The column that labels the clusters.
    {rng}

    Returns
    -------
    Sample
        The chosen units.
    """
    if not isinstance(n, tuple | list) or len(n) != 2:
        raise InputError("n must be a pair: the number of clusters, and of units in each.")
    table = Table.of(frame, "the frame")
    generator = as_generator(rng)
    codes, names = labels.domains([table], clusters)
    cluster_rows = labels.split(codes)
    cluster_sizes = np.bincount(codes)
    clusters_to_draw = check_integer("The number of clusters", n[0], 1, len(names))
    units_to_draw = np.minimum(cluster_sizes, check_integer("The number of units", n[1], 1, 2**62))

    chosen = [
        generator.choice(cluster_rows[cluster], units_to_draw[cluster], replace=False)
        for cluster in generator.choice(len(names), clusters_to_draw, replace=False)
    ]
    rows = np.sort(np.concatenate(chosen))
    probabilities = (clusters_to_draw / len(names) * units_to_draw / cluster_sizes)[codes]
    options = {"clusters": clusters, "sizes": (len(names), cluster_sizes[codes[rows]])}
    return Sample(rows, probabilities, table, options)


@sampler_parameters
def pps(
    frame: object,
    n: SampleSize,
    size: str,
    *,
    method: Literal["systematic", "midzuno", "poisson"] = "systematic",
    strata: By = None,
    rng: Seed = None,
) -> Sample:
    """Draw a sample without replacement, with probabilities proportional to size.

    Parameters
    ----------
    {frame}
    {n}
    size : str
        A column of positive numbers to which the inclusion probabilities are proportional. A unit
        too large for that is certain.
    method : {"systematic", "midzuno", "poisson"}, default "systematic"
        ``"systematic"`` shuffles the frame first. ``"midzuno"`` is the generalised method of
        Deville and Tillé (1998), which meets any probabilities. ``"poisson"`` draws each unit
        independently, so n is only the expected sample size.
    {strata}
    {rng}

    Returns
    -------
    Sample
        The chosen units.

    Examples
    --------
    >>> import fpcore as fp
    >>> sample = fp.sampling.pps({"area": [10, 20, 100]}, 2, "area", rng=1)
    >>> sample.frame_probabilities.round(2)
    array([0.33, 0.67, 1.  ])
    """
    methods = {"systematic": _systematic, "midzuno": _midzuno, "poisson": _poisson}
    check_choice("method", method, methods)
    draw = methods[method]
    allocation = Allocation.of(frame, n, strata, size=size)
    generator = as_generator(rng)
    probabilities = allocation.probabilities()

    chosen = [np.flatnonzero(probabilities == 1)]
    for stratum in allocation.strata:
        uncertain = stratum.rows[probabilities[stratum.rows] < 1]
        remaining = stratum.n - (len(stratum.rows) - len(uncertain))
        if remaining:
            chosen.append(uncertain[draw(probabilities[uncertain], remaining, generator)])
    options = {"strata": strata, "variance": "poisson" if method == "poisson" else "linearization"}
    return Sample(np.sort(np.concatenate(chosen)), probabilities, allocation.frame, options)


def _simple_within_strata(allocation: Allocation, strata: By, rng: Seed) -> Sample:
    """Draw a simple random sample of the allocated size in each stratum."""
    generator = as_generator(rng)
    chosen = [
        generator.choice(stratum.rows, stratum.n, replace=False) for stratum in allocation.strata
    ]
    rows = np.sort(np.concatenate(chosen))
    return Sample(rows, allocation.probabilities(), allocation.frame, {"strata": strata})


def _systematic(probabilities: Floats, n: int, rng: np.random.Generator) -> Integers:
    """Lay the probabilities end to end in random order, and return the units at n even steps."""
    order = rng.permutation(len(probabilities))
    ends = np.cumsum(probabilities[order])
    marks = rng.random() + np.arange(n)
    return order[np.searchsorted(ends[:-1], marks, side="right")]


def _poisson(probabilities: Floats, n: int, rng: np.random.Generator) -> Integers:
    """Return the units that independent draws choose, however many they are."""
    return np.flatnonzero(rng.random(len(probabilities)) < probabilities)


def _midzuno(probabilities: Floats, n: int, rng: np.random.Generator) -> Integers:
    """Return n units chosen by the generalised Midzuno method (Deville and Tillé 1998).

    They are the units that Tillé's (1996) elimination procedure removes, one at each step, when it
    is run on the complementary probabilities 1 − π.
    """
    from fpcore.kernels.selection import eliminate  # Numba is slow to import.

    order = np.argsort(-probabilities)
    complements = 1 - probabilities[order]
    cumulative = np.cumsum(complements)
    steps = np.arange(1, n + 1)

    # A unit is certain to stay until the number eliminated passes its threshold. After that it is
    # at risk, and its probability of staying is the step's scale times its complement.
    ranks = np.arange(1, len(order) + 1)
    thresholds = np.maximum.accumulate(ranks - cumulative / complements)
    at_risk_counts = np.searchsorted(thresholds, steps)
    scales = (at_risk_counts - steps) / cumulative[at_risk_counts - 1]
    return order[eliminate(complements, at_risk_counts, scales, rng.random((n, 2)))]
