"""Writing the units' predictions to a folder of Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from fpcore._types import FileName, Floats
from fpcore.errors import InputError, listing, require
from fpcore.runtime.scratch import temporary_folder, writing_in
from fpcore.tables.table import Table

_REMEDY = "Choose a folder that can be written, and has room."


@contextmanager
def parquet_folder(folder: FileName, keep: list[str]) -> Iterator[Path]:
    """Yield a draft folder to write in, which takes the name `folder` if the block succeeds."""
    require("pyarrow", "parquet")
    clashes = {"mean", "sd", "exceedance"} & {*keep}
    if clashes:
        raise InputError(f"The output has its own {listing(clashes)}. Keep other columns.")
    target = Path(folder).resolve()
    with writing_in(folder, _REMEDY):
        if target.exists() and (target.is_file() or any(target.iterdir())):
            raise InputError(f"{folder} exists already. Give a new or empty folder.")
    with temporary_folder(target.parent, _REMEDY) as temporary:
        draft = temporary / "parts"
        with writing_in(target.parent, _REMEDY):
            draft.mkdir()
        yield draft
        with writing_in(folder, _REMEDY):
            draft.replace(target)


def write_predictions(
    draft: Path, part: str, rows: Table, keep: list[str], predictions: dict[str, Floats]
) -> None:
    """Write one file of the draft folder: the rows' columns to `keep`, and their predictions."""
    columns = {name: rows.column(name) for name in keep}
    columns |= {name: pd.Series(values) for name, values in predictions.items()}
    frame = pd.DataFrame(columns)
    geometries = [name for name in keep if frame[name].dtype.name == "geometry"]
    if geometries:
        frame = require("geopandas", "geo").GeoDataFrame(frame, geometry=geometries[0])
    with writing_in(draft.parents[1], _REMEDY):
        frame.to_parquet(draft / f"part-{part}.parquet", index=False)
