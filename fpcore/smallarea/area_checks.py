"""Checks that the sample, the population and the adjacency name the same areas.

An area that is spelt in two ways shows as a sampled area that one table lacks, beside an area of
that table that the sample lacks.
"""

from typing import Any

import numpy as np
import pandas as pd

from fpcore.errors import InputError, listing, warn
from fpcore.population.units import Units
from fpcore.smallarea.sample import AreaSample
from fpcore.tables.adjacency import Adjacency
from fpcore.tables.table import Table


def require_sampled_areas(sample: AreaSample, means: Table) -> None:
    """Raise an error that names the sampled areas which the means lack."""
    absent, unsampled = _unmatched(sample, means)
    if len(absent):
        raise InputError(
            f"No row of the means has the sampled areas {listing(absent)}. Add them."
            + _spelling_hint(unsampled)
        )


def warn_of_unlisted_areas(sample: AreaSample, units: Units) -> None:
    """Warn of sampled areas that have no unobserved row.

    A table of all units may well hold an area's census, so there it takes an unsampled area too.
    """
    if units.source not in ("nonsample", "table") or not len(units.nonsample):
        return
    absent, unsampled = _unmatched(sample, units.nonsample)
    if len(absent) and (units.source == "nonsample" or len(unsampled)):
        warn(
            f"The nonsample has no rows for the areas {listing(absent, 3)}, so they count as "
            "fully observed. If they are, list them in nonsample= with a count of 0."
            + _spelling_hint(unsampled)
        )


def warn_of_stray_neighbors(sample: AreaSample, graph: Adjacency, nonsample: Table) -> None:
    """Warn if the population has islands while the adjacency links areas that it lacks."""
    if graph.is_complete or not len(nonsample):
        return
    areas = sample.areas.append(_unmatched(sample, nonsample)[1])
    has_neighbors = graph.matrix.sum(axis=1) > 0
    nodes = graph.find(areas)
    islands = areas[(nodes < 0) | ~has_neighbors[nodes]]
    strays = graph.areas[has_neighbors & ~np.isin(np.arange(len(graph.areas)), nodes)]
    if len(islands) and len(strays):
        warn(
            f"The adjacency gives the areas {listing(islands, 3)} no neighbours, and it links "
            f"{listing(strays, 3)}, which the population lacks. If any of those are the same "
            "area, spell them alike."
        )


def _unmatched(sample: AreaSample, table: Table) -> tuple["pd.Index[Any]", "pd.Index[Any]"]:
    """Return the sampled areas that the table lacks, and its areas that the sample lacks."""
    codes, unsampled = sample.area_codes(table)
    is_absent = ~np.isin(np.arange(len(sample.areas)), codes) & (sample.area is not None)
    return sample.areas[is_absent], unsampled


def _spelling_hint(unsampled: "pd.Index[Any]") -> str:
    """Return a sentence that names the listed areas which may be misspelt ones, if any."""
    if not len(unsampled):
        return ""
    return (
        f" The areas {listing(unsampled, 3)} are listed but not sampled: if any is one of those, "
        "spell the two alike."
    )
