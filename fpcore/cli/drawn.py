"""The columns by which `sample` records a design, and from which `estimate` rebuilds it."""

import shlex
from typing import Any

import numpy as np

from fpcore.cli.options import flag, names
from fpcore.errors import InputError, listing, name_rows, warn

SAMPLERS = {
    "grts": "grts",
    "pivotal": "local_pivotal",
    "simple": "simple_random",
    "stratified": "stratified",
    "two-stage": "two_stage",
    "systematic": "pps",
    "midzuno": "pps",
    "poisson": "pps",
}
PREFIX = "sample_"  # It goes before a name that the frame already has.

_RECORD = "drawn_by"
_STAGE_SIZES = "clusters_in_frame", "units_in_cluster"
_COLUMN_LISTS = "coords", "strata", "clusters"
_RECORDED = *_COLUMN_LISTS, "variance", "crs", "geometry"


def design_columns(sample: Any, method: str, frame: Any) -> dict[str, Any]:
    """Return the columns to write beside the base sample and then its replacements."""
    from fpcore.tables.labels import names_in

    settings = {name: value for name, value in sample._options.items() if value is not None}
    if settings.get("variance") == "linearization":
        del settings["variance"]
    if settings.get("variance") == "local" and "coords" not in settings:
        settings["geometry"] = frame.active_geometry_name
    words = [method]
    for name in filter(settings.__contains__, _RECORDED):
        words += [flag(name), ",".join(map(str, names_in(settings[name])))]
    words += ["-n", str(len(sample))]
    columns: dict[str, Any] = {_RECORD: shlex.join(words)}
    if "sizes" in settings:
        columns |= dict(zip(_STAGE_SIZES, settings["sizes"], strict=True))
    spare = len(sample.replacements)
    columns["probability"] = np.append(sample.probabilities, np.full(spare, np.nan))
    columns["weight"] = 1 / columns["probability"]
    if spare:
        columns["replacement"] = np.append(np.zeros(len(sample), int), np.arange(1, spare + 1))
    return columns


def has_record(table: Any) -> bool:
    """Return whether the table says how `fpcore sample` drew it."""
    return bool(_record(table))


def warn_of_unused_record(table: Any) -> None:
    """Warn that a model is taking a recorded sample as a simple random one, if it is not."""
    if not has_record(table):
        return
    column = _own(table, "probability")
    probabilities = [] if column is None else table[column].dropna()
    is_unequal = len(probabilities) > 0 and np.ptp(probabilities) > 1e-9 * max(probabilities)
    if is_unequal or "clusters" in _record(table):
        how = "with unequal probabilities" if is_unequal else "in clusters"
        warn(
            f"The file records a sample that was drawn {how}, which this answer does not allow "
            "for. Add --design to correct the model by that design."
        )


def recorded_options(table: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Return the options of the design: those given, completed from the table's own columns."""
    from fpcore.tables.table import matches

    record = _record(table)
    settings = _applicable(record, given) | given
    _require_recorded(table, settings, given)
    weight = _own(table, "weight")
    probability = _own(table, "probability")
    if weight is None:
        return settings
    if record and "probabilities" not in settings:
        settings.setdefault("weights", weight)
    is_own = bool(matches(settings.get("weights"), [weight]))
    if is_own and probability is not None and _are_reciprocal(table, weight, probability):
        # Unlike weights, probabilities mark the certain units and give the finite correction.
        del settings["weights"]
        settings["probabilities"] = probability
    sizes = [_own(table, name) for name in _STAGE_SIZES]
    if (
        "clusters" in record
        and matches(str(settings["clusters"]), [str(record["clusters"])])
        and all(sizes)
    ):
        settings.setdefault("sizes", sizes)
    return settings


def _applicable(record: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Return the recorded options that the given ones leave in force."""
    overruled = set()
    if "clusters" in given or given.get("variance", "local") != "local":
        overruled |= {"variance", "coords", "crs", "geometry"}
    if "coords" in given:
        overruled.add("geometry")
        if record.get("variance") == "linearization":
            overruled.add("variance")
        if given["coords"] != record.get("coords"):
            overruled.add("crs")
    return {name: value for name, value in record.items() if name not in overruled}


def restored(table: Any, settings: dict[str, Any]) -> Any:
    """Return the table with its geometry, and a probability for each replacement with a weight."""
    weight = _own(table, "weight")
    probability = _own(table, "probability")
    is_own = probability is not None and settings.get("probabilities") == probability
    if is_own and weight is not None and _are_reciprocal(table, weight, probability):
        table = table.assign(**{str(probability): table[probability].fillna(1 / table[weight])})
    if "geometry" in settings:
        table = _with_geometry(table, settings["geometry"], settings.get("crs"))
    return table


def without_spares(table: Any, response: str, settings: dict[str, Any]) -> Any:
    """Return the table without the replacement sites that have no weight, as a `Table`."""
    from fpcore.tables.table import Table

    rows = Table.of(table, "the sample")
    order = _own(table, "replacement")
    weight = settings.get("probabilities", settings.get("weights"))
    if order is None or weight is None or table[order].dtype.kind not in "iuf":
        return rows
    is_spare = (table[order] > 0).to_numpy(dtype=bool) & rows.column(weight).isna().to_numpy()
    measured = np.flatnonzero(is_spare & rows.column(response).notna().to_numpy())
    if len(measured):
        warn(
            f"The replacement sites in {name_rows(measured)} have no weight, so their values were "
            "left out. To use one, give it a weight and delete the site that it replaces."
        )
    return rows.take(~is_spare)


def warn_of_changed_size(table: Any, rows: int, settings: dict[str, Any]) -> None:
    """Warn if the sample has lost or gained rows, and yet keeps the weights it was drawn with."""
    size = _recorded_values(table).get("-n", "")
    probability = _own(table, "probability")
    has_own_weights = probability is not None and settings.get("probabilities") == probability
    if has_own_weights and size.isdecimal() and int(size) != rows:
        warn(
            f"The sample was drawn with {int(size):,} units, but the file has {rows:,} with a "
            "weight, so totals are too small or too large. Restore lost rows and delete repeated "
            "ones, or adjust the weights for the units that were not observed."
        )


def described(settings: dict[str, Any], given: dict[str, Any]) -> str:
    """Return a line that names the options taken from the file, or nothing if there are none."""
    from fpcore.tables.labels import names_in

    taken = [
        f"{flag(name)} {','.join(names_in(value))}"
        for name, value in settings.items()
        if name not in given and name != "geometry"
    ]
    return f"As recorded in the file: {' '.join(taken)}\n\n" if taken else ""


def _own(table: Any, name: str) -> str | None:
    """Return the column that `sample` added under this name, which has the most prefixes."""
    found = None
    while name in table:
        found = name
        name = PREFIX + name
    return found


def _recorded_values(table: Any) -> dict[str, str]:
    """Return the record's values by flag, or none if the rows do not all come from one design."""
    column = _own(table, _RECORD)
    texts = [] if column is None else table[column].dropna().unique()
    if len(texts) != 1:
        return {}
    try:
        words = shlex.split(str(texts[0]))
    except ValueError:
        return {}
    if not words or words[0] not in SAMPLERS:
        return {}
    return {"--method": words[0]} | dict(zip(words[1::2], words[2::2], strict=False))


def _record(table: Any) -> dict[str, Any]:
    """Return the recorded options of the design, which are none if the table has no record."""
    values = _recorded_values(table)
    if not values:
        return {}
    record: dict[str, Any] = {"variance": "linearization"}
    for name in _RECORDED:
        value = values.get(flag(name))
        if value is not None:
            record[name] = names(value) if name in _COLUMN_LISTS else value
    return record


def _require_recorded(table: Any, settings: dict[str, Any], given: dict[str, Any]) -> None:
    """Refuse a file that lacks a column which its record of the design names."""
    from fpcore.tables.labels import names_in
    from fpcore.tables.table import matches

    for option in {*_COLUMN_LISTS, "geometry"} - given.keys():
        needed = names_in(settings.get(option))
        absent = [name for name in needed if not matches(name, table.columns)]
        if absent:
            remedy = flag("coords" if option == "geometry" else option)
            raise InputError(
                f"The sample was drawn with {listing(absent)}, which the file lacks. Give "
                f"{remedy}, or delete the column {_RECORD!r} to describe another design."
            )


def _are_reciprocal(table: Any, weight: str, probability: Any) -> bool:
    """Return whether the weights are still 1 / probability, to the digits that a person keeps."""
    if any(table[name].dtype.kind not in "iuf" for name in (weight, probability)):
        return False
    known = table[probability].notna()
    products = (table[weight] * table[probability])[known].to_numpy(float, na_value=np.nan)
    is_possible = not (table[weight] < 1).any()
    return bool(known.any() and is_possible and np.allclose(products, 1, rtol=1e-5))


def _with_geometry(table: Any, column: str, crs: str | None) -> Any:
    """Return a GeoDataFrame, also from a CSV file or a workbook that has the points as text."""
    from fpcore.errors import require
    from fpcore.files.writing import has_geometry
    from fpcore.tables.coordinates import PLANAR

    if has_geometry(table):
        return table
    geopandas = require("geopandas", "geo")
    text = table[column].astype(object).where(table[column].notna(), None)
    shapes = geopandas.GeoSeries.from_wkt(text, on_invalid="ignore")
    return geopandas.GeoDataFrame(
        table.assign(**{column: shapes}), geometry=column, crs=None if crs == PLANAR else crs
    )
