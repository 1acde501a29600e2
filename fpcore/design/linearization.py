"""The variance of a stratified multistage total (Särndal, Swensson and Wretman 1992, chapter 4).

Each stage draws units within groups. The groups of the first stage are the strata, and those of a
later stage are the units of the stage before. A group is lonely if just one of its units was drawn
at random, for one unit shows no variance.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import CERTAIN, LONELY, Grouping, Members, Variances
from fpcore.design.products import Matrix, by_domain, cross_products
from fpcore.design.quadratic import Squares
from fpcore.design.structure import Stage, StageCells, Structure
from fpcore.errors import InputError, listing, name_rows
from fpcore.kernels.surveys import group_moments, group_sums

LONELY_POLICIES = ("error", "adjust", "average", "certainty")


@dataclass(frozen=True, eq=False)
class StageTerm:
    """One stage's term of the variance: the sum over its groups of p n / (n − 1) Σ c (t − t̄)².

    p is the group's inclusion probability, and n its number of units that were drawn at random.
    t is a unit's weighted total, and c is one minus its inclusion probability given the group.
    The mean t̄ is weighted by c. With unequal probabilities, this is Hájek's (1964) approximation.
    """

    stage: Stage
    corrections: Floats  # c, the finite population correction of each unit
    random_counts: Integers  # n, for each group
    group_probabilities: Floats  # p, for each group

    @property
    def is_lonely(self) -> Booleans:
        """Whether each group has just one unit that was drawn at random."""
        return np.asarray(self.random_counts == 1)

    @cached_property
    def group_corrections(self) -> Floats:
        """Σ c over each group."""
        return np.asarray(np.bincount(self.stage.groups, self.corrections), dtype=float)


class Contributions(NamedTuple):
    """The variance that comes from each pair of a group and a domain that occurs."""

    values: Floats  # (pairs, columns)
    domains: Integers  # the domain of each pair


class DividedTerm(NamedTuple):
    """All of a stage's term for given domains that does not depend on the values."""

    parts: StageCells
    c: Floats  # for each cell
    divisors: Floats  # for each pair, Σ c over the group, or 1 in place of 0
    factors: Floats  # p n / (n − 1) for each pair, as the lonely policy modifies it
    outside_c: Floats  # for each pair, Σ c over the group's units outside the domain
    adjusted: Integers  # the lonely pairs that are measured from the overall mean


class Linearization:
    """The variance as a sum of one term for each stage of sampling."""

    def __init__(self, structure: Structure, lonely: str, name: str = "linearization") -> None:
        self.lonely_policy = lonely
        self.terms = _stage_terms(structure)
        self._structure = structure
        self.name = name
        for term in self.terms:
            _check_lonely(structure, term, lonely, is_first_stage=term is self.terms[0])
        if any(term.is_lonely.any() for term in self.terms):
            self.name += f", lonely units: {lonely}"

    def random_units(self) -> Integers:
        """Number each row's largest unit that adds variance, or give it `CERTAIN` or `LONELY`."""
        units = self._structure.random_units()
        if self.lonely_policy == "certainty":
            in_lonely_stratum = self.terms[0].is_lonely[self._structure.strata]
            units[in_lonely_stratum & (units != CERTAIN)] = LONELY
        return units

    def of_totals(self, z: Floats, members: Members, is_mean: bool) -> Variances:
        """Return the variance of the sum of the weighted values z over each domain."""
        variances = np.zeros((members.domain_count, z.shape[1]))
        for term in self.terms:
            values, domains = self.contributions(term, z, members)
            variances += group_sums(domains, values, members.domain_count)
        return Variances(variances, self.name)

    def contributions(self, term: StageTerm, z: Floats, members: Members) -> Contributions:
        """Return one stage's variance from each pair of a group and a domain that occurs.

        A unit outside the domain has a total of zero. Such units are counted and never listed, so
        the work does not grow with the number of domains.
        """
        divided = self._divided(term, members)
        parts = divided.parts
        totals, means = _totals_and_means(term, divided, z, members)
        squares = group_moments(parts.pairs, totals, len(means), divided.c, power=2, centres=means)
        squares += divided.outside_c[:, None] * means**2
        return Contributions(divided.factors[:, None] * squares, parts.domains)

    def covariance(self, z: Floats, members: Members, is_mean: bool) -> Floats:
        """Return the covariance of the sums of the weighted values z over the domains."""
        return np.asarray(sum(self.stage_covariance(term, z, members) for term in self.terms))

    def stage_covariance(
        self, term: StageTerm, z: Floats, members: Members, is_counted: Booleans | bool = True
    ) -> Floats:
        """Return one stage's covariance, from the counted pairs of its `contributions`.

        Σ c (t − t̄)(t − t̄)' is multiplied out, so that units outside a domain stay unlisted. The
        lonely policy may give each domain its own factor, and two get the geometric mean of theirs.
        """
        divided = self._divided(term, members)
        parts = divided.parts
        totals, pair_means = _totals_and_means(term, divided, z, members)
        scales = np.sqrt(divided.factors * is_counted)[:, None]
        # Where a domain fills its group, centring beforehand keeps the digits.
        origins = np.where(divided.outside_c[:, None] == 0, pair_means, 0)
        scaled = totals - origins[parts.pairs]
        scaled *= scales[parts.pairs]
        group_c = term.group_corrections
        count = members.domain_count

        def by_group(values: Floats) -> Matrix:
            return by_domain(values, parts.groups, parts.domains, len(group_c), count)

        t = by_domain(scaled, parts.cells.groups, parts.cells.domains, len(term.corrections), count)
        sums = by_group(group_sums(parts.pairs, scaled, len(parts.groups), divided.c))
        means = by_group(scales * (pair_means - origins))
        mixed = cross_products(sums, np.ones(len(group_c)), means)
        covariance = cross_products(t, term.corrections, t) + cross_products(means, group_c, means)
        return covariance - mixed - mixed.T

    def as_squares(self) -> list[Squares]:
        """Return the variance of the whole sample's total, multiplied out."""
        return [squares for term in self.terms for squares in self._stage_squares(term)]

    def _stage_squares(self, term: StageTerm) -> list[Squares]:
        """Return one stage's term, in which Σ c (t − t̄)² is Σ c t² − (Σ c t)² / Σ c."""
        stage = term.stage
        group_c = term.group_corrections
        factors, is_adjusted = self._factors(term.random_counts, np.zeros(len(group_c), np.intp))
        factors[is_adjusted] = 1
        factors *= term.group_probabilities
        unit_factors = factors[stage.groups] * term.corrections
        of_means = np.where(is_adjusted, 0, factors / np.where(group_c > 0, group_c, 1))
        by_group = Grouping(stage.groups[stage.units], len(group_c))
        squares = [
            Squares(stage.by_unit, unit_factors),
            Squares(by_group, -of_means, term.corrections[stage.units]),
        ]

        # Lonely units with the factors a, measured from the overall mean m, add
        # Σ a (t − m)² = Σ a t² − A ā² + A (ā − m)², where A is Σ a and ā is Σ a t / A.
        lonely_factors = unit_factors * is_adjusted[stage.groups]
        total = lonely_factors.sum(keepdims=True)
        if total > 0:
            shares = lonely_factors[stage.units] / total
            together = Grouping(np.zeros(len(shares), dtype=np.intp), 1)
            squares.append(Squares(together, -total, shares))
            squares.append(Squares(together, total, shares - 1 / len(stage.groups)))
        return squares

    def _divided(self, term: StageTerm, members: Members) -> DividedTerm:
        """Return the factors of one stage's term in the members' domains."""
        return members.remembered(term, partial(self._divide, term, members))

    def _divide(self, term: StageTerm, members: Members) -> DividedTerm:
        parts = term.stage.divided(members)
        n = term.random_counts[parts.groups]
        factors, is_adjusted = self._factors(n, parts.domains)
        factors[is_adjusted] = 1
        factors *= term.group_probabilities[parts.groups]

        # Counting the units outside the domain keeps their Σ c exactly zero when there are none.
        c = term.corrections[parts.cells.groups]
        group_c = term.group_corrections[parts.groups]
        has_outsiders = np.bincount(parts.pairs, c > 0, len(n)) < n
        outside_c = np.where(has_outsiders, group_c - np.bincount(parts.pairs, c, len(n)), 0)
        divisors = np.where(group_c > 0, group_c, 1)
        return DividedTerm(parts, c, divisors, factors, outside_c, is_adjusted.nonzero()[0])

    def _factors(self, n: Integers, domains: Integers) -> tuple[Floats, Booleans]:
        """Return n / (n − 1) for pairs of a group and a domain, as the lonely policy modifies it.

        The second result marks the lonely groups that are to be measured from the overall mean.
        """
        is_lonely = n == 1
        factors = np.where(is_lonely, 0, n / np.maximum(n - 1, 1))
        if self.lonely_policy != "average":
            return factors, is_lonely & (self.lonely_policy == "adjust")

        # The domain's other groups stand in for its lonely ones. If it has none, they are adjusted.
        other_counts = np.bincount(domains, n > 1)[domains]
        lonely_counts = np.bincount(domains, is_lonely)[domains]
        factors *= 1 + lonely_counts / np.maximum(other_counts, 1)
        return factors, is_lonely & (other_counts == 0)


def _totals_and_means(
    term: StageTerm, divided: DividedTerm, z: Floats, members: Members
) -> tuple[Floats, Floats]:
    """Return the total t of z in each cell, and the mean t̄ that each pair's are measured from."""
    parts = divided.parts
    totals = parts.cells.sums(z)
    means = group_sums(parts.pairs, totals, len(parts.groups), divided.c)
    means /= divided.divisors[:, None]
    if len(divided.adjusted):
        overall = group_sums(parts.cells.domains, totals, members.domain_count)
        means[divided.adjusted] = overall[parts.domains[divided.adjusted]] / len(term.corrections)
    return totals, means


def _stage_terms(structure: Structure) -> list[StageTerm]:
    """Return the term of each stage. A stage drawn with replacement has sampling fractions of 0."""
    terms = []
    group_probabilities = np.ones(len(structure.stratum_names))
    for stage in structure.stages:
        fractions = np.zeros(len(stage.groups)) if stage.fractions is None else stage.fractions
        random_counts = np.bincount(stage.groups[fractions < 1], minlength=len(group_probabilities))
        terms.append(StageTerm(stage, 1 - fractions, random_counts, group_probabilities))
        group_probabilities = group_probabilities[stage.groups] * fractions
    return terms


def _check_lonely(structure: Structure, term: StageTerm, policy: str, is_first_stage: bool) -> None:
    """Refuse a stage that has lonely groups, unless the policy can give them a variance."""
    is_lonely = term.is_lonely
    if not is_lonely.any() or policy == "certainty":
        return
    if policy == "average" and np.any(term.random_counts > 1):
        return
    if policy == "adjust" and len(term.corrections) > 1:
        return

    if not is_first_stage:
        rows = np.flatnonzero(is_lonely[term.stage.groups[term.stage.units]])
        subject = f"The cluster of {name_rows(structure.table.rows[rows])}"
    elif structure.stratum_names.names == [None]:
        subject = "The sample"
    else:
        subject = f"Stratum {listing(structure.stratum_names[is_lonely])}"
    raise InputError(
        f"{subject} has only one unit drawn at random, which gives no variance. Merge it with "
        "another, or choose a policy: lonely='adjust' (measure it from the overall mean), "
        "'average' (give it the mean variance of the others) or 'certainty' (give it none)."
    )
