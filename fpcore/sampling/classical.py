"""Samples that take no account of location."""

from typing import Literal

import numpy as np

from fpcore._types import Floats, Integers, Seed
from fpcore.errors import InputError, check_choice, check_integer
from fpcore.kernels.inputs import as_generator
from fpcore.sampling.allocation import Plan, SampleSize
from fpcore.sampling.sample import Sample
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.table import Table


def simple_random(frame: object, n: int, *, rng: Seed = None) -> Sample:
    """n units without replacement."""
    return _simple_within(Plan.of(frame, n, None), None, rng)


def stratified(
    frame: object,
    n: SampleSize,
    strata: By,
    *,
    allocation: Literal["proportional", "neyman"] = "proportional",
    spread: str | None = None,
    rng: Seed = None,
) -> Sample:
    """A simple random sample in each stratum.

    Neyman allocation shares n by each stratum's size times its standard deviation of `spread`.
    """
    check_choice("allocation", allocation, ("proportional", "neyman"))
    if (allocation == "neyman") != (spread is not None):
        raise InputError("allocation='neyman' and spread=, a column of the frame, go together.")
    return _simple_within(Plan.of(frame, n, strata, spread=spread), strata, rng)


def two_stage(frame: object, n: tuple[int, int], clusters: str, *, rng: Seed = None) -> Sample:
    """n[0] clusters at random, then n[1] units at random in each, or all if it has no more."""
    if not isinstance(n, tuple | list) or len(n) != 2:
        raise InputError("n must be a pair: the number of clusters, and of units in each.")
    table, generator = Table.of(frame, "the frame"), as_generator(rng)
    codes, names = labels.domains([table], clusters)
    first = check_integer("The number of clusters", n[0], 1, len(names))
    sizes, members = np.bincount(codes), labels.split(codes)
    second = np.minimum(sizes, check_integer("The number of units", n[1], 1, 2**62))
    drawn = generator.choice(len(names), first, replace=False)
    rows = np.sort(
        np.concatenate([generator.choice(members[c], second[c], replace=False) for c in drawn])
    )
    probabilities = (first / len(names) * second / sizes)[codes]
    return Sample(
        rows,
        probabilities,
        table,
        {"clusters": clusters, "sizes": (len(names), sizes[codes[rows]])},
    )


def pps(
    frame: object,
    n: SampleSize,
    size: str,
    *,
    method: Literal["systematic", "midzuno", "poisson"] = "systematic",
    strata: By = None,
    rng: Seed = None,
) -> Sample:
    """Probability proportional to size, without replacement.

    "systematic" shuffles the frame first. "midzuno" is the generalised method of Deville and Tillé
    (1998), which meets any probabilities. Under "poisson", n is the expected sample size.
    """
    draws = {"systematic": _systematic, "midzuno": _midzuno, "poisson": _poisson}
    check_choice("method", method, draws)
    plan, generator = Plan.of(frame, n, strata, size), as_generator(rng)
    probabilities = plan.probabilities()
    chosen = [np.flatnonzero(probabilities == 1)]
    for members, count in zip(plan.members, plan.counts, strict=True):
        rest = members[probabilities[members] < 1]
        if left := count - (len(members) - len(rest)):
            chosen.append(rest[draws[method](probabilities[rest], left, generator)])
    options = {"strata": strata, "variance": "poisson" if method == "poisson" else "linearization"}
    return Sample(np.sort(np.concatenate(chosen)), probabilities, plan.frame, options)


def _simple_within(plan: Plan, strata: By, rng: Seed) -> Sample:
    generator = as_generator(rng)
    parts = [
        generator.choice(rows, count, replace=False)
        for rows, count in zip(plan.members, plan.counts, strict=True)
    ]
    return Sample(
        np.sort(np.concatenate(parts)), plan.probabilities(), plan.frame, {"strata": strata}
    )


def _systematic(probabilities: Floats, n: int, rng: np.random.Generator) -> Integers:
    order = rng.permutation(len(probabilities))
    ends = np.cumsum(probabilities[order])
    return order[np.searchsorted(ends[:-1], rng.random() + np.arange(n), side="right")]


def _poisson(probabilities: Floats, n: int, rng: np.random.Generator) -> Integers:
    return np.flatnonzero(rng.random(len(probabilities)) < probabilities)


def _midzuno(probabilities: Floats, n: int, rng: np.random.Generator) -> Integers:
    """The sample is what Tillé's elimination removes, on the complementary probabilities."""
    from fpcore.kernels.selection import eliminate

    order = np.argsort(-probabilities)
    ascending = 1 - probabilities[order]
    mass, steps = np.cumsum(ascending), np.arange(1, n + 1)
    # The number eliminated at which each unit stops being certain to stay.
    thresholds = np.maximum.accumulate(np.arange(1, len(mass) + 1) - mass / ascending)
    frees = np.searchsorted(thresholds, steps)
    scales = (frees - steps) / mass[frees - 1]
    return order[eliminate(ascending, frees, scales, rng.random((n, 2)))]
