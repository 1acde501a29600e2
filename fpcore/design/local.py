"""The local neighbourhood variance (Stevens and Olsen 2003), whole or by domain."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import CERTAIN, Members, Variances
from fpcore.design.joint import ROUNDING
from fpcore.design.linearization import Linearization
from fpcore.design.neighborhoods import NEIGHBORHOOD_SIZE, Neighborhoods
from fpcore.design.products import by_domain, cross_products
from fpcore.design.structure import Structure
from fpcore.errors import warn
from fpcore.kernels.surveys import group_sums, local_moments

# A mean's conditional variance draws a warning when its full variance is so many times as large,
# and enough sites show it.
_UNDERSTATED_IN_SAMPLE = 1.5
_UNDERSTATED_IN_DOMAIN = 3  # Its two variances use different neighbours, so they vary more.
_ENOUGH_SITES = 10
# A conditional variance below this share of the full one is zero but for rounding.
_NEGLIGIBLE = 1e-20


class StratumParts(NamedTuple):
    """The part of the variance that comes from each pair of a stratum and a domain that occurs."""

    values: Floats  # (pairs, columns)
    too_few: Booleans  # whether the pair has too few sites for a neighbourhood


class RandomSites:
    """The sample's sites that were drawn at random, and the neighbourhoods among them."""

    def __init__(self, structure: Structure, points: Floats) -> None:
        self.is_random = structure.random_units() != CERTAIN
        self.stratum_counts = np.bincount(structure.strata, self.is_random)
        self._structure = structure
        self._points = points
        self._latest: tuple[bytes, Neighborhoods] | None = None

    @cached_property
    def within_strata(self) -> Neighborhoods:
        """The neighbourhoods among all the sites of each stratum."""
        rows = np.flatnonzero(self.is_random)
        return self._among(rows, self._structure.strata[rows])

    def within_domains(self, members: Members) -> Neighborhoods:
        """Return the neighbourhoods among each domain's own sites. The latest are cached."""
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
        found = Neighborhoods.of(self._points[rows], self._structure.weights[rows], groups)
        return Neighborhoods(rows[found.i], rows[found.j], found.w)


class LocalVariance:
    """The local neighbourhood variance: the sum over sites of the variance of z around each.

    Here z is a site's weighted value. The strata's variances are added, and certainty units add
    nothing. Where the local variance does not exist or is negative, linearization is the fallback.

    A domain's variance is that of its values with zeros at all other sites, so it allows for the
    randomness of the domain's sample size. Two kinds of mean get spsurvey's conditional variance
    instead. The mean of a whole stratified sample takes each stratum's share of the weight as
    given, and a domain's mean in an unstratified sample takes the places of its sites as given.

    If `is_corrected`, each site's term gets the finite population correction.
    """

    def __init__(
        self, structure: Structure, points: Floats, fallback: Linearization, is_corrected: bool
    ) -> None:
        self._structure = structure
        self._sites = RandomSites(structure, points)
        self._fallback = fallback
        # Each site's local moment is multiplied by its finite population correction, or by 1.
        self._factors = fallback.terms[0].corrections if is_corrected else np.ones(len(points))
        self._power = 2
        self._is_unbiased = False

    def unbiased(self, power: int, factors: Floats) -> "LocalVariance":
        """Return a copy that sums factors × each site's local central moment, without its bias.

        `power` is 2 for the variance of an adjusted interval, and 3 for its skewness.
        """
        other = copy.copy(self)
        other._factors = factors
        other._power = power
        other._is_unbiased = True
        return other

    def of_totals(self, z: Floats, members: Members, is_mean: bool) -> Variances:
        """Return the local variance of the sum of the weighted values z over each domain."""
        # Every row is a unit of the one stage, so these pairs are also those of the fallback.
        _, codes, pair_strata, pair_domains = self._structure.stages[0].divided(members)
        pairs = Members(members.rows, codes, len(pair_domains))
        values = self._moment_sums(self._sites.within_strata, z, pairs)
        if self._power == 3:  # A third moment may be negative, and needs no fallback.
            return Variances(group_sums(pair_domains, values, members.domain_count), "")

        site_counts = self._sites.stratum_counts[pair_strata]
        parts = StratumParts(values, (site_counts > 0) & (site_counts < NEIGHBORHOOD_SIZE))
        if is_mean and not self._is_unbiased:
            parts = self._of_means(z, members, pairs, pair_domains, full=parts)

        values = parts.values
        is_negative = values < -ROUNDING * pairs.sums(z**2)
        has_failed = parts.too_few[:, None] | is_negative
        method = "local neighborhood"
        if has_failed.any():
            reason = "fewer than four sites" if parts.too_few.any() else "a negative local variance"
            method += f", with linearization as a fallback for {reason}"
            warn(
                f"{np.count_nonzero(has_failed.any(axis=1))} strata or domains have {reason}. "
                "Their variance ignores the sites' locations."
            )
            linearized = self._fallback.contributions(self._fallback.terms[0], z, members)
            values = np.where(has_failed, linearized.values, values)
        return Variances(group_sums(pair_domains, values, members.domain_count), method)

    def covariance(self, z: Floats, members: Members, is_mean: bool) -> Floats:
        """Return the local covariance of the sums of the weighted values z over the domains.

        Each stratum and domain follows the same formula as in `of_totals`, but nothing replaces a
        variance that is negative or zero. Means that take the places of their sites as given are
        uncorrelated with those of other domains.
        """
        _, codes, pair_strata, pair_domains = self._structure.stages[0].divided(members)
        pairs = Members(members.rows, codes, len(pair_domains))
        site_counts = self._sites.stratum_counts[pair_strata]
        is_conditional = is_mean and not self._is_unbiased
        uses_own_sites = np.zeros(pairs.domain_count, dtype=bool)
        values = z
        if is_conditional and self._is_whole_stratified_sample(members):
            values = self._less_stratum_means(z, pairs)
        elif is_conditional and self._is_unstratified_part(members):
            uses_own_sites = ~pairs.any(~self._sites.is_random[members.rows])
            site_counts = np.where(uses_own_sites, pairs.counts(), site_counts)
        too_few = (site_counts > 0) & (site_counts < NEIGHBORHOOD_SIZE)

        size = members.domain_count * z.shape[1]
        covariance = np.zeros((size, size))
        for own, is_chosen in ((True, uses_own_sites), (False, ~uses_own_sites)):
            is_used = (is_chosen & ~too_few)[codes]
            if is_used.any():
                used = Members(members.rows[is_used], codes[is_used], pairs.domain_count)
                sites = self._sites.within_domains(used) if own else self._sites.within_strata
                covariance += self._cross_moments(
                    sites, values[is_used], used, pair_domains, members.domain_count
                )
        if too_few.any():
            term = self._fallback.terms[0]
            covariance += self._fallback.stage_covariance(term, z, members, is_counted=too_few)
        return covariance

    def _is_whole_sample(self, members: Members) -> bool:
        """Return whether there is one domain, which has every row that has a weight."""
        weighted_rows = np.count_nonzero(self._structure.weights)
        return members.domain_count == 1 and len(members.rows) == weighted_rows

    def _is_whole_stratified_sample(self, members: Members) -> bool:
        """Return whether a mean of these members takes each stratum's share as given."""
        return len(self._structure.stratum_names) > 1 and self._is_whole_sample(members)

    def _is_unstratified_part(self, members: Members) -> bool:
        """Return whether a mean of these members takes the places of their sites as given."""
        return len(self._structure.stratum_names) == 1 and not self._is_whole_sample(members)

    def _of_means(
        self,
        z: Floats,
        members: Members,
        pairs: Members,
        pair_domains: Integers,
        full: StratumParts,
    ) -> StratumParts:
        """Return spsurvey's conditional variance for the means that follow it, or else `full`.

        `pairs` divides the members by stratum as well as by domain.
        """
        if self._is_whole_stratified_sample(members):
            centred = self._less_stratum_means(z, pairs)
            about_means = self._moment_sums(self._sites.within_strata, centred, pairs)
            conditional = StratumParts(about_means, full.too_few)
            taken_as_given = "each stratum's share"
            limit = _UNDERSTATED_IN_SAMPLE
        elif self._is_unstratified_part(members):
            conditional = self._among_own_sites(z, pairs, full)
            taken_as_given = "the places of each domain's sites"
            limit = _UNDERSTATED_IN_DOMAIN
        else:
            return full

        conditional_variances = group_sums(pair_domains, conditional.values, members.domain_count)
        full_variances = group_sums(pair_domains, full.values, members.domain_count)
        vanishes = np.abs(conditional_variances) <= _NEGLIGIBLE * full_variances
        is_telling = (members.counts() >= _ENOUGH_SITES)[:, None] & ~vanishes
        _warn_if_understated(
            conditional_variances[is_telling], full_variances[is_telling], limit, taken_as_given
        )
        values = np.where(vanishes[pair_domains], full.values, conditional.values)
        return StratumParts(values, conditional.too_few)

    def _less_stratum_means(self, z: Floats, strata: Members) -> Floats:
        """Return the weighted values after centring each stratum's values on their own mean."""
        weights = self._structure.weights[strata.rows, None]
        means = strata.sums(z) / strata.sums(weights)
        return np.asarray(z - weights * means[strata.domains])

    def _among_own_sites(self, z: Floats, members: Members, full: StratumParts) -> StratumParts:
        """Return each domain's variance from neighbourhoods of its own sites.

        Certain units form a stratum of their own, so a domain that has any keeps its full variance.
        """
        keeps_full = members.any(~self._sites.is_random[members.rows])
        is_used = ~keeps_full[members.domains]
        used = Members(members.rows[is_used], members.domains[is_used], members.domain_count)
        values = self._moment_sums(self._sites.within_domains(used), z[is_used], used)
        return StratumParts(
            values=np.where(keeps_full[:, None], full.values, values),
            too_few=np.where(keeps_full, full.too_few, used.counts() < NEIGHBORHOOD_SIZE),
        )

    def _moment_sums(self, neighborhoods: Neighborhoods, z: Floats, members: Members) -> Floats:
        """Return Σ_i factor_i Σ_j w_ij (z_j − Σ_k w_ik z_k)^power, with z = 0 outside each domain.

        Neighbours outside the domain are counted and never listed, so the work does not grow with
        the number of domains.
        """
        factors = self._factors
        if self._is_unbiased:
            factors = factors / neighborhoods.expectations(self._power, len(factors))
        neighbors = neighborhoods.i, neighborhoods.j, neighborhoods.w
        return local_moments(
            neighbors, factors, members.rows, members.domains, members.domain_count, z, self._power
        )

    def _cross_moments(
        self,
        neighborhoods: Neighborhoods,
        z: Floats,
        pairs: Members,
        pair_domains: Integers,
        domain_count: int,
    ) -> Floats:
        """Return Σ_i factor_i (Σ_j w_ij z_j z_j' − z̄_i z̄_i'), where z̄_i is Σ_j w_ij z_j.

        `pairs` divides the members by stratum as well as by domain. Each domain has its own
        columns of z, which are zero outside it.
        """
        n = len(self._factors)
        i, j = neighborhoods.i, neighborhoods.j
        factors = np.zeros(n)
        factors[i] = self._factors[i]
        if self._is_unbiased:
            factors[i] /= neighborhoods.expectations(2, n)[i]
        averaging = sparse.csr_array((neighborhoods.w, (i, j)), shape=(n, n))

        # A pair that shares no neighbourhood can be measured from one of its sites, which changes
        # no moment and keeps the digits. Rows outside the pairs get a number of their own.
        pair_of_row = np.full(n, pairs.domain_count)
        pair_of_row[pairs.rows] = pairs.domains
        origins = np.zeros((pairs.domain_count + 1, z.shape[1]))
        is_site = self._sites.is_random[pairs.rows]
        origins[pairs.domains[is_site]] = z[is_site]
        is_mixed = pair_of_row[i] != pair_of_row[j]
        origins[pair_of_row[np.append(i[is_mixed], j[is_mixed])]] = 0

        shifted = z - origins[pairs.domains]
        columns = by_domain(shifted, pairs.rows, pair_domains[pairs.domains], n, domain_count)
        means = averaging @ columns
        squares = cross_products(columns, np.asarray(averaging.T @ factors), columns)
        return squares - cross_products(means, factors, means)


def _warn_if_understated(
    conditional: Floats, full: Floats, limit: float, taken_as_given: str
) -> None:
    """Warn if the full variance of any mean is over `limit` times its conditional variance."""
    is_understated = (conditional > 0) & (full > limit * conditional)
    if is_understated.any():
        factor = np.sqrt(np.max(full[is_understated] / conditional[is_understated]))
        warn(
            f"As in spsurvey, the local variance of a mean takes {taken_as_given} as given. "
            f"Without that, a standard error here would be {factor:.2g} times as large. Use "
            "interval='adjusted' for a mean, or variance='linearization'."
        )
