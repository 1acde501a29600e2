"""Read a file's bytes, unpacked if need be, within the memory that there is."""

import bz2
import gzip
import io
import lzma
import re
from pathlib import Path, PurePosixPath
from typing import Any
from zipfile import ZipFile, is_zipfile

from fpcore.errors import listing, warn
from fpcore.runtime.machine import memory_limit, require_memory

ZIP = b"PK\x03\x04"
TOO_LARGE = (
    "Keep only the columns that are needed, or save a nonsample as a folder of Parquet files, "
    "which is read in parts."
)

_CHUNK = 2**24
_BYTES_PER_CHARACTER = 10  # Parsing text holds at least this much memory at its peak.
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DOCUMENTS = ".pdf", ".md", ".doc", ".docx", ".htm", ".html", ".xml"


def read_unpacked(path: Path) -> bytes:
    """Return the content of a file that is plain, or compressed by gzip, bzip2 or xz."""
    with open(path, "rb") as file:
        start = file.peek(16)
        for signature, opener in _OPENERS.items():
            if re.match(signature, start):
                with opener(file) as stream:
                    return _read_within_memory(stream, path)
        factor = 2 if start.startswith((ZIP, b"PAR1", b"ARROW1", b"<stata")) else None
        size = path.stat().st_size * (factor or _BYTES_PER_CHARACTER)
        require_memory(size, f"Reading {path}", TOO_LARGE)
        return file.read() if path.is_file() else _read_within_memory(file, path)


def members_of(raw: bytes) -> list[str]:
    """Return the names of the files in a zip archive, without those that the system hides."""
    if not is_zipfile(io.BytesIO(raw)):
        raise ValueError("it is not text, and as a workbook or zip file it is truncated or damaged")
    with ZipFile(io.BytesIO(raw)) as archive:
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
    return [name for name in names if not PurePosixPath(name).name.startswith(".")]


def read_member(raw: bytes, name: str | None, path: Path) -> bytes:
    """Return the named file of a zip archive, or else the only one that is not documentation."""
    members = members_of(raw)
    if name is None:
        chosen = [member for member in members if not _is_documentation(member)]
    else:
        chosen = [member for member in members if name in (member, PurePosixPath(member).name)]
    if len(chosen) != 1:
        raise ValueError(f"choose a file, as its sheet, among {listing(members)}")
    if name is None and len(members) > 1:
        warn(f"Of the files {listing(members)} in {path}, only {chosen[0]!r} was read.")
    with ZipFile(io.BytesIO(raw)) as archive:
        member = archive.getinfo(chosen[0])
        if member.flag_bits & 1:
            raise ValueError("it is protected by a password. Unzip it first")
        require_memory(_BYTES_PER_CHARACTER * member.file_size, f"Reading {path}", TOO_LARGE)
        return archive.read(member)


def _is_documentation(member: str) -> bool:
    name = PurePosixPath(member).name.lower()
    return name.startswith(("readme", "licen")) or name.endswith(_DOCUMENTS)


def _read_within_memory(stream: Any, path: Path) -> bytes:
    """Read a stream of unknown length, and stop as soon as it is too long to be parsed."""
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        content.write(chunk)
        if _BYTES_PER_CHARACTER * content.tell() > memory_limit():
            raise MemoryError(f"it unpacks to more than {content.tell() / 1e9:,.2f} GB")
    return content.getvalue()
