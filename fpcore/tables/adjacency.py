"""The graph that says which areas are neighbours, from the forms in which users hold it."""

import unicodedata
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from fpcore._types import Booleans, Floats, Integers
from fpcore.errors import InputError, listing, warn

Areas: TypeAlias = "pd.Index[Any]"

_FORMS = (
    "adjacency must be pairs of areas (a list, or a table of two columns), a square matrix, a dict "
    "of each area's neighbours, or libpysal weights"
)
# A row-standardised weight may have been rounded to two decimals.
_ROUNDING = 0.0051


class _Edges(NamedTuple):
    """The pairs of neighbours as the user gave them, and the weight of each pair."""

    pairs: list[tuple[Any, Any]]
    weights: Floats
    all_areas: "Areas | None"  # None if the form cannot name areas that have no neighbour


class Adjacency(NamedTuple):
    """An undirected graph of areas, without weights."""

    matrix: Any  # sparse and symmetric, with 1 for neighbours and a zero diagonal
    areas: Areas  # the labels of the matrix's rows
    is_complete: bool  # If it is not, any area that it leaves out is an island.

    @classmethod
    def of(cls, given: Any, sampled: Areas, listed: Areas) -> "Adjacency":
        """Build the graph from the user's argument, and check it against the table's areas.

        `listed` has all areas of the table, and `sampled` those with an observation. A matrix
        without labels must have a row for each area of one of the two.
        """
        edges = _edges(given, sampled, listed)
        linked = _index([area for pair in edges.pairs for area in pair]).unique()
        if edges.all_areas is not None:
            _require(edges.all_areas, sampled.append(linked))
        elif not sampled.isin(linked).any():
            raise InputError(
                f"The adjacency has {listing(linked, 3) or 'no pairs'}, and none of the sample's "
                f"areas {listing(sampled, 3)}. Label them alike."
            )
        else:
            _warn_of_spellings(sampled.append(listed).unique(), linked)

        areas = sampled.append(linked if edges.all_areas is None else edges.all_areas).unique()
        areas = areas[np.argsort(areas.map(str), kind="stable")]
        rows = areas.get_indexer(_index([first for first, _ in edges.pairs]))
        columns = areas.get_indexer(_index([second for _, second in edges.pairs]))
        is_link = rows != columns
        _warn_of_weights(edges, rows, is_link)
        links = sparse.csr_array(
            (np.ones(is_link.sum()), (rows[is_link], columns[is_link])),
            shape=(len(areas), len(areas)),
        )
        matrix = ((links + links.T) > 0).astype(float)
        return cls(matrix, areas, is_complete=edges.all_areas is not None)

    def plain(self) -> Any:
        """Return an argument that can be saved, and that gives this graph for any table."""
        if self.is_complete:
            return self.matrix, self.areas.tolist()
        # Pairing each area with itself keeps the islands in the list.
        return _from_matrix(self.matrix + sparse.eye_array(len(self.areas)), self.areas).pairs

    def find(self, areas: Areas) -> Any:
        """Return the areas' rows in the matrix, with −1 for islands that it does not list."""
        if self.is_complete:
            _require(self.areas, areas)
        return self.areas.get_indexer(areas)


def _index(areas: list[Any]) -> Areas:
    index: Areas = pd.Index(areas, tupleize_cols=False)
    return index


def _edges(given: Any, sampled: Areas, listed: Areas) -> _Edges:
    """Tell which form the user's argument has, and return its edges."""
    if isinstance(getattr(given, "neighbors", given), Mapping):
        return _from_neighbors(given)
    if isinstance(given, tuple) and len(given) == 2 and getattr(given[0], "ndim", 0) == 2:
        matrix, areas = given
        if matrix.shape != (len(areas), len(areas)):
            raise InputError("With (matrix, areas), give a row and a column for each area.")
        return _from_matrix(matrix, pd.Index(areas))

    # A 2 × 2 table without labels is two pairs, and not a matrix.
    is_labelled = isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns)
    if is_labelled and not given.columns.equals(pd.RangeIndex(2)):
        return _from_matrix(given[given.index].to_numpy(), given.index)
    is_square = getattr(given, "ndim", 0) == 2 and given.shape[0] == given.shape[1] > 2
    if not is_square and not sparse.issparse(given):
        return _from_pairs(given)
    for areas in (listed, sampled):
        if given.shape == (len(areas), len(areas)):
            return _from_matrix(given, areas)
    raise InputError(
        f"The adjacency matrix is {given.shape[0]:,} × {given.shape[1]:,}, and the table has "
        f"{len(listed):,} areas. Give it their rows in sorted order, or give (matrix, areas)."
    )


def _from_neighbors(given: Any) -> _Edges:
    """Return the edges of libpysal weights, or of a dict that maps each area to its neighbours.

    In a dict, an area's neighbours may themselves be a dict that maps each to its weight.
    """
    neighbors = getattr(given, "neighbors", given)
    libpysal_weights = getattr(given, "weights", None)
    pairs = []
    weights = []
    for area, others in neighbors.items():
        if isinstance(libpysal_weights, Mapping):
            weighted = dict(zip(others, libpysal_weights[area], strict=True))
        else:
            weighted = dict(others) if isinstance(others, Mapping) else dict.fromkeys(others)
        for other, weight in weighted.items():
            number = float(weight) if isinstance(weight, Real) else 1.0
            if number != 0:
                pairs.append((area, other))
                weights.append(number)
    all_areas = None if neighbors is given else pd.Index(list(neighbors))
    return _Edges(pairs, np.array(weights), all_areas)


def _from_pairs(given: Any) -> _Edges:
    """Return the edges of a list of pairs, or of a table of two columns."""
    try:
        table = pd.DataFrame(given.to_pandas() if hasattr(given, "to_pandas") else given)
    except (TypeError, ValueError):
        raise InputError(f"{_FORMS}.") from None
    if table.shape[1] != 2 or table.isna().any(axis=None):
        raise InputError(f"{_FORMS}. Each pair needs two areas.")
    return _Edges(list(table.itertuples(index=False, name=None)), np.ones(len(table)), None)


def _from_matrix(matrix: Any, areas: Areas) -> _Edges:
    """Return the nonzero entries of a dense or sparse matrix that has a row for each area."""
    matrix = matrix.tocsr() if hasattr(matrix, "tocsr") else np.asarray(matrix)
    rows, columns = matrix.nonzero()
    pairs = list(zip(areas[rows], areas[columns], strict=True))
    try:
        weights = np.asarray(matrix[rows, columns], float).ravel() if pairs else np.ones(0)
    except (TypeError, ValueError):
        raise InputError(
            "An adjacency matrix must hold numbers: 1 for neighbours, else 0."
        ) from None
    return _Edges(pairs, weights, areas)


def _warn_of_weights(edges: _Edges, rows: Integers, is_link: Booleans) -> None:
    """Warn of weights that say more than which areas are neighbours, because they are dropped.

    `rows` numbers the first area of each pair, and `is_link` marks the pairs of distinct areas.
    """
    is_weighted = is_link & (edges.weights != 1)
    if not is_weighted.any():
        return
    equal_shares = 1 / np.bincount(rows)[rows]
    by_row = pd.Series(edges.weights).groupby(rows)
    is_even = np.allclose(by_row.min(), by_row.max(), rtol=1e-6, atol=0)
    if is_even and np.allclose(edges.weights, equal_shares, rtol=0, atol=_ROUNDING):
        return
    example = int(is_weighted.argmax())
    warn(
        f"The adjacency has weights other than 0 and 1, such as {edges.weights[example]:g} between "
        f"the areas {listing(edges.pairs[example])}. They were dropped: all pairs whose weight is "
        "not 0 count equally as neighbours. Give 1 for the neighbours and 0 for the other pairs."
    )


def _warn_of_spellings(areas: Areas, linked: Areas) -> None:
    """Warn of areas that become islands because the pairs spell them in another way."""

    def simplified(label: object) -> str:
        text = unicodedata.normalize("NFKD", str(label).removesuffix(".0")).casefold()
        return "".join(filter(str.isalnum, text)).lstrip("0")

    unmatched = {simplified(label): label for label in linked[~linked.isin(areas)]}
    alike = [area for area in areas if simplified(area) in unmatched]
    if alike:
        others = [unmatched[simplified(area)] for area in alike]
        warn(
            f"The adjacency has {listing(others)} where the table has {listing(alike)}. They were "
            "taken for different areas. If they are the same, label them alike."
        )


def _require(named: Areas, areas: Areas) -> None:
    """Refuse areas that are not among those that the adjacency names."""
    absent = areas[~areas.isin(named)].unique()
    if len(absent):
        raise InputError(
            f"The adjacency lacks the areas {listing(absent)}. Add them, if only as islands."
        )
