"""Chambers-Dunstan estimates from all the rows of a stream. Each pass adds up the chunks' sums."""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats
from fpcore.kernels.groups import group_order
from fpcore.population.cdf import GroupedMixture, Moments
from fpcore.population.in_memory import InMemoryPopulation
from fpcore.population.inversion import invert
from fpcore.population.quantities import Quantiles, Quantity, Shares
from fpcore.population.query import Method
from fpcore.population.streaming.chunks import Chunk
from fpcore.population.streaming.query import StreamedQuery

_GRID_POINTS = 65  # in the bracket around each quantile
_SHARE_ERROR = 1e-6  # from interpolating on that grid, beyond which another pass narrows it
_MOST_NARROWINGS = 2
_MOST_PASSES = 8


class _Grid(NamedTuple):
    """The unobserved units' mass up to equally spaced points. Shapes are (domains, k, points)."""

    points: Floats
    masses: Floats

    @property
    def low(self) -> Floats:
        return self.points[..., 0]

    @property
    def high(self) -> Floats:
        return self.points[..., -1]

    def interpolate(self, at: Floats) -> Floats:
        """Return the mass up to one point in each bracket, of shape (domains, k)."""
        last = _GRID_POINTS - 1
        fraction = (np.clip(at, self.low, self.high) - self.low) / (self.high - self.low)
        position = np.clip(fraction * last, 0, last)
        cell = np.minimum(position.astype(np.intp), last - 1)
        left = np.take_along_axis(self.masses, cell[..., np.newaxis], 2)[..., 0]
        right = np.take_along_axis(self.masses, cell[..., np.newaxis] + 1, 2)[..., 0]
        return np.asarray(left + (right - left) * (position - cell))


class StreamedDistribution:
    """The estimated distribution of the response in each domain of a streamed population."""

    def __init__(self, question: StreamedQuery, subsample: InMemoryPopulation) -> None:
        self._question = question
        self._subsample = subsample
        self._response = question.stream.data.response
        self._weight_sums = question.weight_sums[:, np.newaxis]

    def value(self, quantity: Quantity) -> Floats:
        """Return the estimate of a quantity in each domain."""
        if isinstance(quantity, Shares):
            return self._cdf(quantity.at)
        if isinstance(quantity, Quantiles):
            return self._quantiles(quantity.shares)
        return self._standard_deviation()

    def _cdf(self, thresholds: Floats) -> Floats:
        at = np.tile(thresholds, (self._question.size, 1))
        masses = self._observed.mixture(at) + self.unobserved_masses(at)
        return np.minimum(masses / self._weight_sums, 1)

    def _quantiles(self, shares: Floats) -> Floats:
        """Invert the CDF, whose unobserved part is interpolated on a grid around each quantile."""
        grid = self._fine_grid(shares)

        def cdf(at: Floats) -> Floats:
            masses = grid.interpolate(at) + self._observed.mixture(at)
            return np.asarray((at > grid.low) * masses / self._weight_sums)

        reach = np.abs([grid.low, grid.high]).max()
        quantiles = invert(cdf, np.broadcast_to(shares, grid.low.shape), reach, 0.0)
        return np.asarray(np.minimum(quantiles, grid.high))

    def _fine_grid(self, shares: Floats) -> _Grid:
        """Widen the brackets until they hold the quantiles, then narrow them until they are fine.

        Each attempt takes one pass over the rows. The first usually succeeds.
        """
        low, high = self._first_brackets(shares)
        narrowings = 0
        for _ in range(_MOST_PASSES):
            points = np.linspace(low, high, _GRID_POINTS, axis=2)
            flat = points.reshape(self._question.size, -1)
            grid = _Grid(points, self.unobserved_masses(flat).reshape(points.shape))
            observed = self._observed.mixture(flat).reshape(points.shape)
            cdf = (grid.masses + observed) / self._weight_sums[..., np.newaxis]

            is_too_high = cdf[..., 0] >= shares
            is_too_low = cdf[..., -1] < shares * (1 - 1e-12)
            if (is_too_high | is_too_low).any():
                step = 8 * (high - low) + 1e-6 * np.abs(high) + 1e-300
                low = low - is_too_high * step
                high = high + is_too_low * step
                continue

            # Linear interpolation errs by an eighth of the second difference at the quantile.
            above = np.clip(np.sum(cdf < shares[:, np.newaxis], axis=2), 2, _GRID_POINTS - 1)
            nearest = above[..., np.newaxis] + [-2, -1, 0]
            bend = np.diff(np.take_along_axis(grid.masses, nearest, 2), 2)[..., 0]
            error = np.abs(bend) / (8 * self._weight_sums)
            if error.max() <= _SHARE_ERROR or narrowings == _MOST_NARROWINGS:
                break
            ends = np.take_along_axis(points, nearest, 2)
            high = ends[..., 2]
            low = np.minimum(ends[..., 0], np.nextafter(high, -np.inf))
            narrowings += 1
        return grid

    def _first_brackets(self, shares: Floats) -> tuple[Floats, Floats]:
        """Return the subsample's quantiles at eight standard errors to each side of the shares."""
        rows = self._question.most_rows_per_domain
        margin = 8 * np.sqrt((shares * (1 - shares) + 1 / rows) / rows)
        lower = np.maximum(shares - margin, shares / 1000)
        upper = np.minimum(shares + margin, 1 - (1 - shares) / 1000)
        query = replace(self._question.query, draws=0, joint=False)
        found = self._subsample._distribution(Quantiles.of(np.append(lower, upper)), query)
        ends = found.estimate.reshape(self._question.size, 2, -1)
        return np.nextafter(ends[:, 0], -np.inf), ends[:, 1]

    def _standard_deviation(self) -> Floats:
        origin = self._response.mean()  # Moments about it keep their digits.
        deviations = self._response - origin
        observed = np.array([self._question.sample.totals(deviations**k) for k in (1, 2)])
        step = partial(_moment_sums, origin, self._question.query.method)
        first, second = (observed + sum(self._question.each_chunk(step))) / self._weight_sums[:, 0]
        return Moments(first, second).standard_deviation()

    def unobserved_masses(self, at: Floats) -> Floats:
        """Return the expected mass of unobserved units up to thresholds of shape (domains, k)."""
        step = partial(_masses_up_to, at, self._question.query.method)
        return sum(self._question.each_chunk(step), np.zeros(at.shape))

    @cached_property
    def _observed(self) -> GroupedMixture:
        sample = self._question.sample
        order, offsets = group_order(sample.domains, sample.size)
        return GroupedMixture.of_values(self._response[order], sample.weights[order], offsets)


def _masses_up_to(at: Floats, method: Method, chunk: Chunk) -> Floats:
    """Return Σ mass × P(y ≤ t) over a chunk's rows, for each domain's thresholds."""
    order, offsets = group_order(chunk.domains, len(at))
    distributions = chunk.distributions(method).take(order)
    return GroupedMixture(distributions, chunk.masses[order], offsets, at.shape[1]).mixture(at)


def _moment_sums(origin: float, method: Method, chunk: Chunk) -> Floats:
    """Return Σ mass × E (y − origin)ᵏ over a chunk's rows for k = 1, 2, of shape (2, domains)."""
    mean, sd = chunk.distributions(method).moments()
    distances = mean - origin
    first = chunk.sums(chunk.masses * distances)
    second = chunk.sums(chunk.masses * (distances**2 + sd**2))
    return np.array([first, second])
