"""The variance of a stratified multistage total (Särndal, Swensson and Wretman 1992, chapter 4).

Each stage draws units within groups. The groups of the first stage are the strata, and those of a
later stage are the units of the stage before. A group is lonely if just one of its units was drawn
at random, for one unit shows no variance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import CERTAIN, LONELY, Members, Variances, cross_classify, group_sums
from fpcore.design.products import Matrix, by_domain, cross_products
from fpcore.design.structure import Stage, Structure
from fpcore.errors import InputError, listing, name_rows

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


class Contributions(NamedTuple):
    """The variance that comes from each pair of a group and a domain that occurs."""

    values: Floats  # (pairs, columns)
    domains: Integers  # the domain of each pair


class StageTotals(NamedTuple):
    """One stage's totals by domain, and what each is measured from.

    A cell is a unit's part in a domain, and a pair is a group's. Only those that occur are listed.
    """

    totals: Floats  # (cells, columns)
    units: Integers  # the unit of each cell
    pairs: Integers  # the pair of each cell
    groups: Integers  # the group of each pair
    domains: Integers  # the domain of each pair
    means: Floats  # t̄, of shape (pairs, columns)
    factors: Floats  # p n / (n − 1) for each pair, as the lonely policy modifies it
    outside_c: Floats  # for each pair, Σ c over the group's units outside the domain


class Linearization:
    """The variance as a sum of one term for each stage of sampling."""

    def __init__(self, structure: Structure, lonely: str, name: str = "linearization") -> None:
        self.lonely_policy = lonely
        self.terms = _stage_terms(structure)
        self._structure = structure
        self._name = name
        for term in self.terms:
            _check_lonely(structure, term, lonely, is_first_stage=term is self.terms[0])
        if any(term.is_lonely.any() for term in self.terms):
            self._name += f", lonely units: {lonely}"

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
        return Variances(variances, self._name)

    def contributions(self, term: StageTerm, z: Floats, members: Members) -> Contributions:
        """Return one stage's variance from each pair of a group and a domain that occurs.

        A unit outside the domain has a total of zero. Such units are counted and never listed, so
        the work does not grow with the number of domains.
        """
        found = self._stage_totals(term, z, members)
        c = term.corrections[found.units, None]
        deviations = found.totals - found.means[found.pairs]
        squares = group_sums(found.pairs, c * deviations**2, len(found.groups))
        squares += found.outside_c[:, None] * found.means**2
        return Contributions(found.factors[:, None] * squares, found.domains)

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
        found = self._stage_totals(term, z, members)
        stage = term.stage
        scales = np.sqrt(found.factors * is_counted)[:, None]
        # Where a domain fills its group, centring beforehand keeps the digits.
        origins = np.where(found.outside_c[:, None] == 0, found.means, 0)
        scaled = found.totals - origins[found.pairs]
        scaled *= scales[found.pairs]
        group_c = np.bincount(stage.groups, term.corrections).astype(float)

        def by_group(values: Floats) -> Matrix:
            return by_domain(
                values, found.groups, found.domains, len(group_c), members.domain_count
            )

        cell_domains = found.domains[found.pairs]
        t = by_domain(scaled, found.units, cell_domains, len(stage.groups), members.domain_count)
        c = term.corrections[found.units, None]
        sums = by_group(group_sums(found.pairs, c * scaled, len(found.groups)))
        means = by_group(scales * (found.means - origins))
        mixed = cross_products(sums, np.ones(len(group_c)), means)
        covariance = cross_products(t, term.corrections, t) + cross_products(means, group_c, means)
        return covariance - mixed - mixed.T

    def _stage_totals(self, term: StageTerm, z: Floats, members: Members) -> StageTotals:
        """Return the totals of z in one stage's units, with their means and factors."""
        stage = term.stage
        totals, units, domains = unit_totals(stage, z, members)
        pairs, groups, pair_domains = cross_classify(
            stage.groups[units], domains, members.domain_count
        )
        pair_count = len(groups)

        c = term.corrections[units]
        group_c = np.bincount(stage.groups, term.corrections)[groups]
        means = group_sums(pairs, c[:, None] * totals, pair_count)
        means /= np.where(group_c > 0, group_c, 1)[:, None]

        factors, is_adjusted = self._factors(term.random_counts[groups], pair_domains)
        if is_adjusted.any():
            overall_means = group_sums(domains, totals, members.domain_count) / len(stage.groups)
            means[is_adjusted] = overall_means[pair_domains[is_adjusted]]
            factors[is_adjusted] = 1

        # Counting the units outside the domain keeps their Σ c exactly zero when there are none.
        has_outsiders = np.bincount(pairs, c > 0, pair_count) < term.random_counts[groups]
        outside_c = np.where(has_outsiders, group_c - np.bincount(pairs, c, pair_count), 0)
        factors *= term.group_probabilities[groups]
        return StageTotals(totals, units, pairs, groups, pair_domains, means, factors, outside_c)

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


def unit_totals(stage: Stage, z: Floats, members: Members) -> tuple[Floats, Integers, Integers]:
    """Return the sum of z over each unit's part in each domain, with that unit and that domain."""
    units = stage.units[members.rows]
    if len(stage.groups) == len(stage.units):  # Each row is a unit of its own.
        return z, units, members.domains
    cells, units, domains = cross_classify(units, members.domains, members.domain_count)
    return group_sums(cells, z, len(units)), units, domains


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
