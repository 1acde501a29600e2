"""The local neighbourhood variance (Stevens and Olsen 2003), whole or by domain."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import CERTAIN, Members, Variances, cross, sums
from fpcore.design.linearization import Linearization
from fpcore.design.neighborhoods import SITES, Neighborhoods
from fpcore.design.structure import Structure
from fpcore.errors import warn

# A mean's conditional variance draws a warning when its full variance is so many times as large,
# and enough sites show it.
_UNDERSTATED = 3
_ENOUGH_SITES = 10


class Parts(NamedTuple):
    """The part of the variance from each pair of a stratum and a domain that occurs."""

    values: Floats  # (pairs, columns)
    few: Booleans  # whether the pair has too few sites for a neighbourhood


class Sites:
    """The sample's sites that were drawn at random, and the neighbourhoods among them."""

    def __init__(self, structure: Structure, points: Floats) -> None:
        self.random = structure.random_units() != CERTAIN
        self.counts = np.bincount(structure.strata, self.random)  # of each stratum
        self._structure = structure
        self._points = points
        self._latest: tuple[bytes, Neighborhoods] | None = None

    @cached_property
    def within_strata(self) -> Neighborhoods:
        """Return the neighbourhoods among all the sites of each stratum."""
        rows = np.flatnonzero(self.random)
        return self._among(rows, self._structure.strata[rows])

    def within_domains(self, members: Members) -> Neighborhoods:
        """Return the neighbourhoods among each domain's own sites. The last are remembered."""
        key = members.rows.tobytes() + members.domains.tobytes()
        latest = self._latest
        if latest is None or latest[0] != key:
            latest = key, self._among(members.rows, members.domains)
            self._latest = latest
        return latest[1]

    def _among(self, rows: Integers, groups: Integers) -> Neighborhoods:
        """Return the neighbourhoods within groups of these rows, numbered as in the sample."""
        if not len(rows):
            return Neighborhoods(rows, rows, np.empty(0))
        near = Neighborhoods.of(self._points[rows], self._structure.weights[rows], groups)
        return Neighborhoods(rows[near.i], rows[near.j], near.w)


class Local:
    """The local variance. Strata add, and units that were certain add nothing.

    A domain's variance is that of its values with zeros at all other sites, so it allows for the
    randomness of the domain's sample size. Two kinds of mean follow spsurvey instead, which takes
    that size as given: the mean of a whole sample, and a domain's mean in an unstratified one.
    """

    def __init__(
        self, structure: Structure, points: Floats, fallback: Linearization, finite: bool
    ) -> None:
        self._structure = structure
        self._sites = Sites(structure, points)
        self._fallback = fallback
        self._factors = fallback.terms[0].corrections if finite else np.ones(len(points))
        self._power = 2
        self._is_unbiased = False

    def unbiased(self, power: int, factors: Floats) -> "Local":
        """Return a method that sums factors × each site's unbiased local moment of that power."""
        other = copy.copy(self)
        other._factors = factors
        other._power = power
        other._is_unbiased = True
        return other

    def of_totals(self, z: Floats, members: Members, is_mean: bool) -> Variances:
        # Every row is a unit of the one stage, so these pairs are also those of the fallback.
        strata = self._structure.strata[members.rows]
        codes, pair_strata, domains = cross(strata, members.domains, members.size)
        pairs = Members(members.rows, codes, len(domains))
        values = self._spreads(self._sites.within_strata, z, pairs)
        if self._power == 3:
            return Variances(sums(domains, values, members.size), "")

        sites = self._sites.counts[pair_strata]
        parts = Parts(values, (sites > 0) & (sites < SITES))
        if is_mean and not self._is_unbiased:
            parts = self._of_means(z, members, pairs, domains, parts)

        failed = parts.few[:, None] | (parts.values < -1e-12 * pairs.sums(z**2))
        values = parts.values
        method = "local neighborhood"
        if failed.any():
            reason = "fewer than four sites" if parts.few.any() else "a negative local variance"
            method += f", with linearization as a fallback for {reason}"
            warn(
                f"{np.count_nonzero(failed.any(axis=1))} strata or domains have {reason}. "
                "Their variance ignores the sites' locations."
            )
            linearized, _, _ = self._fallback.parts(self._fallback.terms[0], z, members)
            values = np.where(failed, linearized, values)
        return Variances(sums(domains, values, members.size), method)

    def _of_means(
        self, z: Floats, members: Members, pairs: Members, domains: Integers, full: Parts
    ) -> Parts:
        """Return spsurvey's parts for the means that follow it, and the full ones for the rest."""
        is_whole = members.size == 1 and len(z) == np.count_nonzero(self._structure.weights)
        is_stratified = len(self._structure.stratum_names) > 1
        if is_whole and is_stratified:
            conditional = Parts(self._about_stratum_means(z, pairs), full.few)
        elif not is_whole and not is_stratified:
            conditional = self._among_own_sites(z, pairs, full)
        else:
            return full

        given = sums(domains, conditional.values, members.size)
        needed = sums(domains, full.values, members.size)
        vanishes = np.abs(given) <= 1e-20 * needed
        is_large = np.bincount(members.domains, minlength=members.size) >= _ENOUGH_SITES
        understated = is_large[:, None] & ~vanishes & (given > 0) & (needed > _UNDERSTATED * given)
        if understated.any():
            fixed = "each stratum's share" if is_whole else "the places of each domain's sites"
            factor = np.sqrt(np.max(needed[understated] / given[understated]))
            warn(
                f"As in spsurvey, the local variance of a mean takes {fixed} as given. Without "
                f"that, a standard error here would be {factor:.2g} times as large. Use "
                "interval='adjusted' for a mean, or variance='linearization'."
            )
        return Parts(np.where(vanishes[domains], full.values, conditional.values), conditional.few)

    def _about_stratum_means(self, z: Floats, strata: Members) -> Floats:
        """Return each stratum's variance with its values centred on their own mean."""
        weights = self._structure.weights[strata.rows, None]
        means = strata.sums(z) / strata.sums(weights)
        return self._spreads(self._sites.within_strata, z - weights * means[strata.domains], strata)

    def _among_own_sites(self, z: Floats, domains: Members, full: Parts) -> Parts:
        """Return each domain's variance from neighbourhoods of its own sites.

        Certain units form a stratum of their own, so a domain that has any keeps its full variance.
        """
        keeps_full = domains.any(~self._sites.random[domains.rows])
        inside = ~keeps_full[domains.domains]
        own = Members(domains.rows[inside], domains.domains[inside], domains.size)
        values = self._spreads(self._sites.within_domains(own), z[inside], own)
        few = np.bincount(own.domains, minlength=own.size) < SITES
        return Parts(
            np.where(keeps_full[:, None], full.values, values), np.where(keeps_full, full.few, few)
        )

    def _spreads(self, near: Neighborhoods, z: Floats, members: Members) -> Floats:
        """Return Σ_i factor_i Σ_j w_ij (z_j − Σ_k w_ik z_k)^power, with z = 0 outside each domain.

        A cell is a site i and a domain that its neighbourhood meets. Neighbours outside the domain
        are counted and never listed, so the work does not grow with the number of domains.
        """
        n = len(self._factors)
        member_of_row = np.full(n, -1)
        member_of_row[members.rows] = np.arange(len(members.rows))
        inside = member_of_row[near.j] >= 0
        neighbors = member_of_row[near.j[inside]]
        w = near.w[inside]
        cells, sites, domains = cross(near.i[inside], members.domains[neighbors], members.size)
        size = len(sites)

        is_mixed = np.bincount(cells, minlength=size) < np.bincount(near.i, minlength=n)[sites]
        outside = np.where(is_mixed, 1 - np.bincount(cells, w, size), 0)
        factors = self._factors[sites]
        if self._is_unbiased:
            factors = factors / near.expectations(self._power, n)[sites]
        reference = np.zeros(size, dtype=np.intp)
        reference[cells] = neighbors

        spreads = np.empty((members.size, z.shape[1]))
        for k, column in enumerate(z.T):
            # Measuring from one neighbour's value changes no spread, and keeps its digits.
            origins = column[reference]
            gaps = column[neighbors] - origins[cells]
            means = np.bincount(cells, w * gaps, size) - outside * origins
            of_zeros = outside * (-origins - means) ** self._power
            of_members = np.bincount(cells, w * (gaps - means[cells]) ** self._power, size)
            spreads[:, k] = np.bincount(domains, factors * (of_members + of_zeros), members.size)
        return spreads
