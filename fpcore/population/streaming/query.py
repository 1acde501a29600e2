"""One question to a streamed population: its passes, and the subset that gives its errors."""

import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from fpcore._progress import progress
from fpcore._types import Floats, Integers
from fpcore.errors import InputError, check_choice, listing, warn
from fpcore.estimate import Estimate, tabulate
from fpcore.files.partitions import Partitions
from fpcore.intervals import Interval, normal_interval
from fpcore.kernels.groups import group_order
from fpcore.population.cdf import GroupedMixture, deviation, invert
from fpcore.population.inputs import ModelInputs
from fpcore.population.population import Method, Population
from fpcore.population.sample_only import mark_sample_only
from fpcore.population.streaming import steps as passes
from fpcore.population.streaming.guards import check_stream
from fpcore.population.streaming.stacking import extracted, stacked
from fpcore.population.streaming.totals import kriged_totals
from fpcore.population.units import Units
from fpcore.runtime.executors import mapped
from fpcore.runtime.scratch import require_scratch, scratch_space
from fpcore.solvers.kriging.process import Process
from fpcore.tables import labels
from fpcore.tables.formula import Responses
from fpcore.tables.labels import By, names_in

ROWS_IN_MEMORY = 10**6
_LEAST_ROWS = 300  # of a domain
_BRACKET_POINTS = 65
_SHARE_ERROR = 1e-6  # of a quantile, from interpolation, beyond which more passes narrow it
_NO_ROWS = pd.DataFrame(columns=["rows", "units", "above", "below"], dtype=float)


@dataclass(eq=False)
class Stream:
    """A fit, and the parts of its nonsample with the means to read them."""

    fit: Any
    data: Responses
    columns: list[str]  # those that the fit needs
    kriging: Process | None
    partitions: Partitions
    counts: str | None
    executor: Any
    scratch: str | None
    is_checked: bool = False

    def joined(self, units: Units) -> Population:
        population: Population = self.fit._joined(units)
        return population

    def check(self) -> None:
        """Read the parts and warn of any that look wrong, unless that has been done."""
        if not self.is_checked:
            check_stream(self, self.fit._settings)
            self.is_checked = True

    def needs_scratch(self, interval: Interval, rows: float) -> bool:
        """Return whether totals over so many rows are kriged from points on disk."""
        return self.kriging is not None and rows > ROWS_IN_MEMORY and interval != "adjusted"

    def check_scratch(self, interval: Interval, rows: int | None) -> None:
        """Refuse scratch that totals will need and cannot write, before any part is read."""
        try:
            if self.kriging is not None and (self.scratch is not None or rows is not None):
                require_scratch(self.scratch)
        except InputError as error:
            if rows is not None and self.needs_scratch(interval, rows):
                raise
            if self.scratch is not None:
                warn(f"{error} Kriged totals need it beyond {ROWS_IN_MEMORY:,} rows.")

    def each_chunk(
        self,
        reader: passes.Reader,
        columns: list[str],
        step: Any,
        located: bool = False,
        warned: set[str] | None = None,
    ) -> Iterator[Any]:
        """Yield the step's result for each chunk, and pass on each kind of warning once.

        A `located` step gets the geometry too, if the model reads places. `warned` has the kinds
        of warning that earlier passes gave.
        """
        warned = set() if warned is None else warned
        located = located and hasattr(getattr(self.fit, "_settings", None), "coords")
        wanted = [*columns, *names_in(self.counts)]
        parts = self.partitions.parts(wanted, self.data.sample, located)
        results = mapped(partial(reader, step), parts, self.executor)
        for found, messages in progress(results, "Parts", len(self.partitions)):
            yield from found
            for message in messages:
                if (kind := _kind_of(message)) not in warned:
                    warned.add(kind)
                    warn(f"In a part of the nonsample, and maybe others: {message}")


def gathered_cells(stream: Stream, model: Any) -> tuple[pd.DataFrame, str]:
    """Return the rows gathered into cells by the stream's columns, and the column of counts."""
    check_stream(stream, model, overlap_only=True)
    keys = stream.columns
    name = "_" * max(map(len, map(str, keys)), default=0) + "units"
    reader = passes.Reader(stream.fit, stream.counts, None, keys or None)
    counted = [
        found.units.rename(name).reset_index(drop=not keys)
        for found in stream.each_chunk(reader, keys, passes.census)
    ]
    if not counted:
        sample = stream.data.sample
        return extracted(sample.take(sample.rows[:0]), keys, None).assign(**{name: 0.0}), name
    cells = stacked([pd.DataFrame(found) for found in counted]).to_pandas()
    if not keys:
        return pd.DataFrame({name: [cells[name].sum()]}), name
    return cells.groupby(keys, observed=True)[name].sum().reset_index(), name


def _kind_of(message: str) -> str:
    """Return a warning without its numbers, its rows and its file."""
    return re.sub(r"\(.*?\)|\brows?\b|and [\d,]+ more|[\d\W]", "", message)


class StreamedQuery:
    """One weighting and division of the population."""

    def __init__(
        self, source: Stream, by: By, weights: str | None, method: Method = "chambers-dunstan"
    ) -> None:
        check_choice(
            "The method of a streamed population", method, ("chambers-dunstan", "weaver", "naive")
        )
        source.check()
        self._source = source
        self._warned: set[str] = set()
        self.options: dict[str, Any] = {"by": by, "weights": weights, "method": method}
        self._method, self._by, self._weights = method, by, weights
        asked, sample = [*names_in(by), *names_in(weights)], source.data.sample
        self._columns = list(dict.fromkeys([*source.columns, *asked]))
        reader = passes.Reader(source.fit, source.counts, weights, by)
        counted = list(source.each_chunk(reader, asked, passes.census, warned=self._warned))
        found = pd.concat(counted or [_NO_ROWS], ignore_index=True)
        if by is None or not len(found):
            self._seen_in, self._index = labels.strata(sample, by)
            codes: Integers = np.zeros(len(found), dtype=np.intp)
        else:
            others = stacked([own.index.to_frame(index=False) for own in counted], names_in(by))
            codes, self._index = labels.domains([sample, others], by)
            self._seen_in, codes = np.split(codes, [len(sample)])
        self.census = found.groupby(codes).sum().reindex(range(len(self._index)), fill_value=0.0)
        self._reader = replace(reader, index=self._index)
        self._seen_weights = np.ones(len(sample)) if weights is None else sample.numbers(weights)
        self._is_whole = self.census.rows.sum() <= ROWS_IN_MEMORY
        self._most = max(ROWS_IN_MEMORY // len(self._index), _LEAST_ROWS)

    @cached_property
    def subset(self) -> Population:
        source, sample, mass = (
            self._source,
            self._source.data.sample,
            (self.census.above + self.census.below).to_numpy(),
        )
        thin = (self.census.rows.to_numpy() > self._most) & (mass > 0) & (not self._is_whole)
        rates = np.divide(
            self._most,
            mass,
            np.where(mass > 0, np.inf, np.where(self._is_whole, np.inf, 0)),
            where=thin,
        )
        coordinates = ModelInputs.of(source.fit._settings, sample).coordinates
        parts = list(self._each_chunk(partial(passes.thinned, rates, self._columns, coordinates)))
        if not parts:
            return source.joined(
                Units(
                    sample, sample.take(sample.rows[:0]), np.ones(0), np.arange(len(sample)), sample
                )
            )
        rest = stacked([table for table, _ in parts], names_in(self._by))
        counts = np.concatenate([own for _, own in parts])
        if thin.any():
            domains = passes.Chunk(replace(self._reader, counts=None), rest, "")
            drawn = domains.sums(counts * np.abs(domains.weights))
            counts *= np.divide(mass, drawn, np.ones(len(mass)), where=thin)[domains.domains]
        units = Units(sample, rest, counts, np.arange(len(sample) + len(rest)), sample)
        return source.joined(units)

    def linear(self, quantity: str, level: float, interval: Interval) -> Estimate:
        source, size = self._source, len(self._index)
        rows = self.census.rows.sum()
        if not source.needs_scratch(interval, rows):
            rough = getattr(self.subset, quantity)(
                by=self._by, weights=self._weights, level=level, interval=interval
            )
            return self.moved(
                rough,
                lambda: (
                    (self._seen(1) + sum(self._each_chunk(passes.totals)))
                    / self._divisors(quantity)
                ),
                -np.inf,
                np.inf,
            )
        assert source.kriging is not None
        divisors = self._divisors(quantity)
        dimensions = source.kriging.system.sample.points.shape[1]
        require_scratch(source.scratch, 8 * (dimensions + 1) * rows)
        is_shared = not isinstance(source.executor, ThreadPoolExecutor | None)
        with scratch_space(source.scratch, is_shared) as scratch:
            run = partial(mapped, executor=source.executor)
            totals, variances = kriged_totals(
                source.kriging,
                source.fit._data.encoding.offset,
                self._each_chunk,
                run,
                scratch,
                size,
            )
        parts = normal_interval((self._seen(1) + totals) / divisors, variances / divisors**2, level)
        index = None if self._by is None else self._index
        if index is not None:
            listed = self._index[self.census.rows.to_numpy() > 0].to_frame(index=False)
            labels.warn_of_spellings(source.data.sample, stacked([listed]), self._by)
        return self._marked(tabulate(parts, source.fit._method(size), level, index, None))

    def moved(
        self, rough: Estimate, exact: Callable[[], Floats], least: float, most: float
    ) -> Estimate:
        """The subset's result, about the estimate from all the rows."""
        if self._is_whole:
            return self._marked(rough)
        estimate: Any = exact().ravel()
        lower, upper = (
            np.clip(v + estimate - rough.estimate, least, most) for v in (rough.lower, rough.upper)
        )
        if rough.index is None:
            estimate, lower, upper = estimate.item(), lower.item(), upper.item()
        return self._marked(replace(rough, estimate=estimate, lower=lower, upper=upper))

    def _marked(self, result: Estimate) -> Estimate:
        """Mark, with a warning, the domains in which no part has a row."""
        is_empty = self.census.rows.to_numpy() == 0
        return mark_sample_only(
            result, is_empty, None if self._by is None else self._index, is_empty
        )

    def cdf(self, limits: Floats) -> Floats:
        at = np.tile(limits, (len(self._index), 1))
        return np.minimum(
            (self._observed.mixture(at) + self._unseen(at)) / self._divisors("mean")[:, np.newaxis],
            1,
        )

    def quantiles(self, shares: Floats) -> Floats:
        """One pass gives the unobserved mass at points around each, between which it is linear."""
        size, sizes = len(self._index), self._divisors("mean")[:, np.newaxis]
        margin = 8 * np.sqrt((shares * (1 - shares) + 1 / self._most) / self._most)
        ends = np.append(
            np.maximum(shares - margin, shares / 1000),
            np.minimum(shares + margin, 1 - (1 - shares) / 1000),
        )
        low, high = (
            self.subset.quantile(ends, **self.options, draws=0)
            .estimate.reshape(size, 2, -1)
            .swapaxes(0, 1)
        )
        low, narrowings = np.nextafter(low, -np.inf), 0
        for _ in range(8):
            grid = np.linspace(low, high, _BRACKET_POINTS, axis=2)
            unseen = self._unseen(grid.reshape(size, -1)).reshape(grid.shape)
            heights = (
                unseen + self._observed.mixture(grid.reshape(size, -1)).reshape(grid.shape)
            ) / sizes[..., np.newaxis]
            above, below = heights[..., 0] >= shares, heights[..., -1] < shares * (1 - 1e-12)
            cell = np.clip(np.sum(heights < shares[:, np.newaxis], axis=2), 2, _BRACKET_POINTS - 1)
            near = [
                np.take_along_axis(v, cell[..., np.newaxis] + [-2, -1, 0], 2)
                for v in (grid, unseen)
            ]
            bend = np.abs(np.diff(near[1], 2)[..., 0]) / (8 * sizes)
            if (above | below).any():
                width = 8 * (high - low) + 1e-6 * np.abs(high) + 1e-300
                low, high = low - above * width, high + below * width
            elif bend.max() > _SHARE_ERROR and narrowings < 2:
                low, high, narrowings = near[0][..., 0], near[0][..., 2], narrowings + 1
                low = np.minimum(low, np.nextafter(high, -np.inf))
            else:
                break
        low, high = grid[..., 0], grid[..., -1]

        def cdf(at: Floats) -> Floats:
            place = np.clip(
                (np.clip(at, low, high) - low) / (high - low) * (_BRACKET_POINTS - 1),
                0,
                _BRACKET_POINTS - 1,
            )
            left = np.minimum(place.astype(np.intp), _BRACKET_POINTS - 2)[..., np.newaxis]
            a, b = (np.take_along_axis(unseen, left + k, 2)[..., 0] for k in (0, 1))
            return np.asarray(
                (at > low)
                * (a + (b - a) * (place - left[..., 0]) + self._observed.mixture(at))
                / sizes
            )

        found = invert(cdf, np.broadcast_to(shares, low.shape), np.abs([low, high]).max(), 0.0)
        return np.asarray(np.minimum(found, high))

    def standard_deviation(self) -> Floats:
        y, sizes = self._source.data.response, self._divisors("mean")
        origin = np.full(len(sizes), y.mean())
        seen = np.array([self._seen(k, y.mean()) for k in (1, 2)])
        return deviation(
            *(seen + sum(self._each_chunk(partial(passes.powers, origin, self._method)))) / sizes
        )

    def _each_chunk(self, step: Any) -> Iterator[Any]:
        return self._source.each_chunk(self._reader, self._columns, step, True, self._warned)

    def _seen(self, power: int, origin: float = 0.0) -> Floats:
        values = self._seen_weights * (self._source.data.response - origin) ** power
        return np.bincount(self._seen_in, values, len(self._index)).astype(float)

    def _unseen(self, at: Floats) -> Floats:
        return sum(self._each_chunk(partial(passes.masses, at, self._method)), np.zeros(at.shape))

    @cached_property
    def _observed(self) -> GroupedMixture:
        order, offsets = group_order(self._seen_in, len(self._index))
        return GroupedMixture.of_values(
            self._source.data.response[order], self._seen_weights[order], offsets
        )

    def _divisors(self, quantity: str) -> Floats:
        if quantity == "total":
            return np.ones(len(self._index))
        if self.census.below.any() or self._seen_weights.min() < 0:
            raise InputError(
                f"Column {self._weights!r} is negative. A mean needs weights of 0 or more."
            )
        if not (sizes := self._seen(0) + self.census.above.to_numpy()).all():
            where = "" if self._by is None else f" in domain {listing(self._index[sizes == 0])}"
            raise InputError(f"The weights or counts sum to zero{where}, so there is no mean.")
        return np.asarray(sizes)
