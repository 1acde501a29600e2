"""The variance of a stratified multistage total (Särndal, Swensson and Wretman 1992, chapter 4)."""

from dataclasses import dataclass

import numpy as np

from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import CERTAIN, LONELY, Members, Variances, cross, sums
from fpcore.design.structure import Stage, Structure
from fpcore.errors import InputError, listing, name_rows

LONELY_POLICIES = ("error", "adjust", "average", "certainty")


@dataclass(frozen=True, eq=False)
class Term:
    """One stage's part: Σ_groups factor × Σ_units c (t − t̄)², with t̄ weighted by c.

    c is one minus the unit's chance. With unequal chances, this is Hájek's approximation.
    """

    stage: Stage
    corrections: Floats  # c, of each unit
    drawn: Integers  # of each group: its units that were not certain
    reach: Floats  # of each group: the chance that it was itself drawn
    lonely: Booleans  # of each group


class Linearization:
    def __init__(self, structure: Structure, lonely: str, name: str = "linearization") -> None:
        self.policy, self._name = lonely, name
        self.terms: list[Term] = []
        self._structure = structure
        reach = np.ones(len(structure.stratum_names))
        for stage in structure.stages:
            fractions = np.zeros(len(stage.groups)) if stage.fractions is None else stage.fractions
            drawn = np.bincount(stage.groups[fractions < 1], minlength=len(reach))
            self.terms.append(Term(stage, 1 - fractions, drawn, reach, drawn == 1))
            _check_lonely(structure, self.terms[-1], lonely, first=len(self.terms) == 1)
            reach = reach[stage.groups] * fractions
        if any(term.lonely.any() for term in self.terms):
            self._name += f", lonely units: {lonely}"

    def random_units(self) -> Integers:
        """Number each row's largest unit that adds to the variance. See `Engine`."""
        units = self._structure.random_units()
        if self.policy == "certainty":
            units[self.terms[0].lonely[self._structure.strata] & (units != CERTAIN)] = LONELY
        return units

    def of_totals(self, z: Floats, members: Members, is_mean: bool) -> Variances:
        total = np.zeros((members.size, z.shape[1]))
        for term in self.terms:
            parts, _, domains = self.parts(term, z, members)
            total += sums(domains, parts, members.size)
        return Variances(total, self._name)

    def parts(self, term: Term, z: Floats, members: Members) -> tuple[Floats, Integers, Integers]:
        """The variance from each pair of a group and a domain that occurs, with those two.

        A unit outside the domain has a total of zero. Such units are counted, never listed.
        """
        stage = term.stage
        units, domains, totals = stage.units[members.rows], members.domains, z
        if len(stage.groups) < len(stage.units):
            cells, units, domains = cross(units, domains, members.size)
            totals = sums(cells, z, len(units))
        pairs, groups, pair_domains = cross(stage.groups[units], domains, members.size)
        c, size = term.corrections[units], len(groups)
        mass = np.bincount(stage.groups, term.corrections)[groups]
        means = sums(pairs, c[:, None] * totals, size) / np.where(mass > 0, mass, 1)[:, None]
        drawn, lonely = term.drawn[groups], term.lonely[groups]
        factors = np.where(lonely, 0, drawn / np.maximum(drawn - 1, 1))
        adjusted = lonely & (self.policy == "adjust")
        if self.policy == "average":  # over the domain's other groups; with none, as "adjust"
            others = np.bincount(pair_domains, drawn > 1)[pair_domains]
            factors *= 1 + np.bincount(pair_domains, lonely)[pair_domains] / np.maximum(others, 1)
            adjusted = lonely & (others == 0)
        if adjusted.any():
            overall = sums(domains, totals, members.size) / len(stage.groups)
            means[adjusted], factors[adjusted] = overall[pair_domains[adjusted]], 1
        absent = np.where(
            np.bincount(pairs, c > 0, size) < drawn, mass - np.bincount(pairs, c, size), 0
        )
        squares = sums(pairs, c[:, None] * (totals - means[pairs]) ** 2, size)
        squares += absent[:, None] * means**2
        return (factors * term.reach[groups])[:, None] * squares, groups, pair_domains


def _check_lonely(structure: Structure, term: Term, policy: str, first: bool) -> None:
    hopeless = policy in ("adjust", "average") and term.lonely.sum() == np.count_nonzero(term.drawn)
    hopeless &= policy == "average" or len(term.corrections) == 1
    if not term.lonely.any() or not (policy == "error" or hopeless):
        return
    if not first:
        rows = np.flatnonzero(term.lonely[term.stage.groups[term.stage.units]])
        where = f"The cluster of {name_rows(structure.table.rows[rows])}"
    elif structure.stratum_names.names == [None]:
        where = "The sample"
    else:
        where = f"Stratum {listing(structure.stratum_names[term.lonely])}"
    raise InputError(
        f"{where} has only one unit drawn at random, which gives no variance. Merge it with "
        "another, or choose a policy: lonely='adjust' (measure it from the overall mean), "
        "'average' (give it the mean variance of the others) or 'certainty' (give it none)."
    )
