"""Finding the Parquet files that a path, a folder or a pattern stands for."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from glob import glob
from pathlib import Path
from urllib.parse import unquote

from fpcore.errors import InputError, listing, warn

_SUMMARIES = ("_metadata", "_common_metadata")  # Parquet files that only describe the others
_NOTES = (".md", ".txt", ".json", ".yaml", ".yml", ".xml", ".log", ".crc", ".pdf", ".html")
_MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"


def parquet_files(source: str) -> list[str]:
    """Return the files of a source in order, with a warning for any data that it passes over.

    By the convention of Spark and Arrow, a name in a folder that begins with "." or "_" is not
    part of the table. It may be an unfinished copy of another file, so it is not read.
    """
    source = os.path.expanduser(source)
    if os.path.isfile(source):
        return [source]
    found: dict[str, bool] = {}  # each file, and whether the source selects it
    for match, is_selected in _matches(source):
        for path, is_visible in _files_under(match):
            found[path] = found.get(path, False) or (is_selected and is_visible)

    files: list[str] = []
    skipped: list[str] = []
    for path in sorted(found):
        if _is_hidden(os.path.basename(path)) or not found[path]:
            if _has_parquet_rows(path):
                (files if found[path] else skipped).append(path)
        elif path.lower().endswith(_NOTES) and not _has_parquet_rows(path):
            skipped.append(path)
        else:
            files.append(path)
    if not files:
        others = f" It has {listing(skipped, 3)}, which would be skipped." if skipped else ""
        raise InputError(f"There is no Parquet file at {source}.{others}")
    if skipped:
        warn(
            f"The nonsample leaves out {listing(skipped, 5)}. Files are skipped if they are not "
            "Parquet, or if a name in their path begins with '.' or '_'. If they hold units, "
            "rename them or list them."
        )
    return files


def warn_of_repeats(files: Iterable[str]) -> None:
    """Warn of files that are listed more than once, under any of their names."""
    counts = Counter(map(os.path.realpath, files))
    repeated = [path for path, count in counts.items() if count > 1]
    if repeated:
        warn(
            f"The nonsample includes {listing(repeated, 3)} more than once, and the units count "
            "each time. List each file once."
        )


def folder_keys(path: str) -> dict[str, str | None]:
    """Return the columns that Hive's partitioning puts in a path, as in year=2024/part.parquet."""
    pairs = (folder.partition("=") for folder in Path(path).parent.parts if "=" in folder)
    return {unquote(key): None if text == _MISSING_KEY else unquote(text) for key, _, text in pairs}


def _matches(source: str) -> list[tuple[str, bool]]:
    """Return what a pattern matches, each with False if only its leading dot kept it out."""
    if os.path.exists(source):
        return [(source, True)]
    pattern = re.sub(r"(^|/)\*\*(?=[^/*])", r"\1**/*", source)  # **.parquet is meant to descend
    selected = set(glob(pattern, recursive=True))
    everything = glob(pattern, recursive=True, include_hidden=True)
    # A wildcard does not vouch for a folder such as _temporary that it passes through.
    named = set(Path(pattern).parts)
    return [
        (match, match in selected and not _in_hidden_folder(match, named)) for match in everything
    ]


def _in_hidden_folder(match: str, named: set[str]) -> bool:
    """Return whether a path passes through a hidden folder that the pattern has not `named`."""
    path = Path(match)
    folders = path.parts if path.is_dir() else path.parent.parts
    return any(_is_hidden(name) and name not in named for name in folders)


def _files_under(path: str, ancestors: tuple[str, ...] = ()) -> Iterator[tuple[str, bool]]:
    """Yield each file at or below a path, with False if a hidden name leads to it from there."""
    if not os.path.isdir(path):
        yield os.path.normpath(path) if ".." not in path else path, True
        return
    real = os.path.realpath(path)
    if real in ancestors:  # This is a link back to a folder above.
        return
    for name in os.listdir(path):
        for file, is_visible in _files_under(os.path.join(path, name), (*ancestors, real)):
            yield file, is_visible and not _is_hidden(name)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "_")) and "=" not in name


def _has_parquet_rows(path: str) -> bool:
    """Return whether a file is Parquet, and is more than a summary of other files."""
    if os.path.basename(path) in _SUMMARIES or not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            return file.read(4) == b"PAR1"
    except OSError:
        return path.endswith(".parquet")
