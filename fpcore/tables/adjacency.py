"""Which areas are neighbours."""

import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from fpcore.errors import InputError, listing, warn

_FORMS = (
    "adjacency must be pairs of areas (a list, or a table of two columns), a square matrix, a dict "
    "of each area's neighbours, or libpysal weights"
)


class Adjacency(NamedTuple):
    matrix: Any  # sparse, symmetric, of 0 and 1
    areas: "pd.Index[Any]"
    is_complete: bool  # if not, an area that it leaves out is an island

    @classmethod
    def of(cls, given: Any, sampled: "pd.Index[Any]", listed: "pd.Index[Any]") -> "Adjacency":
        """A matrix without labels has a row for each `listed` area, or each `sampled` one."""
        pairs, named = _pairs(given, sampled, listed)
        ends = pd.Index([area for pair in pairs for area in pair], tupleize_cols=False).unique()
        if named is not None:
            _require(named, sampled.append(ends))
        elif not sampled.isin(ends).any():
            raise InputError(
                f"The adjacency has {listing(ends, 3) or 'no pairs'}, and none of the sample's "
                f"areas {listing(sampled, 3)}. Label them alike."
            )
        else:
            _warn_of_spellings(sampled.append(listed).unique(), ends)
        areas = sampled.append(ends if named is None else named).unique()
        areas = areas[np.argsort(areas.map(str), kind="stable")]
        i, j = (
            areas.get_indexer(pd.Index([p[k] for p in pairs], tupleize_cols=False)) for k in (0, 1)
        )
        links = sparse.csr_array(
            (np.ones(np.sum(i != j)), (i[i != j], j[i != j])), (len(areas),) * 2
        )
        return cls(((links + links.T) > 0).astype(float), areas, named is not None)

    def plain(self) -> Any:
        """A form that gives this again, whatever the table."""
        return (
            (self.matrix, self.areas.tolist())
            if self.is_complete
            else _from_matrix(self.matrix + sparse.eye_array(len(self.areas)), self.areas)
        )

    def find(self, areas: "pd.Index[Any]") -> Any:
        """Positions, with −1 for islands that it does not list."""
        if self.is_complete:
            _require(self.areas, areas)
        return self.areas.get_indexer(areas)


def _pairs(
    given: Any, sampled: "pd.Index[Any]", listed: "pd.Index[Any]"
) -> tuple[list[Any], "pd.Index[Any] | None"]:
    """The edges, and all the areas if the form names them."""
    if isinstance(neighbors := getattr(given, "neighbors", given), Mapping):
        pairs = [(area, other) for area, others in neighbors.items() for other in others]
        return pairs, None if neighbors is given else pd.Index(list(neighbors))
    if isinstance(given, tuple) and len(given) == 2 and getattr(given[0], "ndim", 0) == 2:
        matrix, areas = given[0], pd.Index(given[1])
        if matrix.shape != (len(areas),) * 2:
            raise InputError("With (matrix, areas), give a row and a column for each area.")
        return _from_matrix(matrix, areas), areas
    labelled = isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns)
    if labelled and not given.columns.equals(pd.RangeIndex(2)):
        return _from_matrix(given[given.index].to_numpy(), given.index), given.index
    if sparse.issparse(given) or (
        getattr(given, "ndim", 0) == 2 and given.shape[0] == given.shape[1] > 2
    ):
        for areas in (listed, sampled):
            if given.shape == (len(areas),) * 2:
                return _from_matrix(given, areas), areas
        raise InputError(
            f"The adjacency matrix is {given.shape[0]:,} × {given.shape[1]:,}, and the table has "
            f"{len(listed):,} areas. Give it their rows in sorted order, or give (matrix, areas)."
        )
    try:
        edges = pd.DataFrame(given.to_pandas() if hasattr(given, "to_pandas") else given)
    except (TypeError, ValueError):
        raise InputError(f"{_FORMS}.") from None
    if edges.shape[1] != 2 or edges.isna().any(axis=None):
        raise InputError(f"{_FORMS}. Each pair needs two areas.")
    return list(edges.itertuples(index=False, name=None)), None


def _from_matrix(matrix: Any, areas: "pd.Index[Any]") -> list[Any]:
    rows, columns = matrix.nonzero()
    return list(zip(areas[rows], areas[columns], strict=True))


def _warn_of_spellings(areas: "pd.Index[Any]", ends: "pd.Index[Any]") -> None:
    """Warn of areas that become islands because the pairs spell them in another way."""

    def simplified(label: object) -> str:
        text = unicodedata.normalize("NFKD", str(label).removesuffix(".0")).casefold()
        return "".join(filter(str.isalnum, text)).lstrip("0")

    strangers = {simplified(label): label for label in ends[~ends.isin(areas)]}
    if alike := [area for area in areas if simplified(area) in strangers]:
        others = [strangers[simplified(area)] for area in alike]
        warn(
            f"The adjacency has {listing(others)} where the table has {listing(alike)}. They were "
            "taken for different areas. If they are the same, label them alike."
        )


def _require(named: "pd.Index[Any]", areas: "pd.Index[Any]") -> None:
    if len(absent := areas[~areas.isin(named)].unique()):
        raise InputError(
            f"The adjacency lacks the areas {listing(absent)}. Add them, if only as islands."
        )
