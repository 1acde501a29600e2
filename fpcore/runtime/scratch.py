"""Temporary storage that vanishes however the process ends, with no signal handler."""

import os
import shutil
import subprocess
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile, gettempdir, mkdtemp
from threading import Lock
from typing import Protocol
from uuid import uuid4

from fpcore.errors import InputError

SCRATCH_REMEDY = "Give scratch= a folder that can be written, and has room."

# This script waits for its parent to die, and then removes a folder. Its input closes at that
# moment, unless a fork of the parent holds it open, so it also watches its parent's id.
_REMOVE_AFTER_PARENT = """
import os, select, shutil, sys
while os.getppid() == int(sys.argv[1]) and not select.select([0], [], [], 0.2)[0]:
    pass
shutil.rmtree(sys.argv[2], ignore_errors=True)
"""


@contextmanager
def writing_in(folder: object, remedy: str = SCRATCH_REMEDY) -> Iterator[None]:
    """Turn a full disk or a missing permission into an `InputError` that names the folder."""
    try:
        yield
    except OSError as error:
        where = folder or "the temporary folder"
        raise InputError(f"Cannot write in {where}: {error.strerror or error}. {remedy}") from None


def require_scratch(folder: str | None, size: float = 0) -> None:
    """Refuse a folder that cannot be written, or that has fewer than `size` bytes free."""
    with writing_in(folder), TemporaryFile(dir=folder):
        free = shutil.disk_usage(folder or gettempdir()).free
    if size > free:
        raise InputError(
            f"The scratch files need {size / 1e6:,.0f} MB, and {folder or gettempdir()} has "
            f"{free / 1e6:,.0f} MB free. {SCRATCH_REMEDY}"
        )


@dataclass(frozen=True, eq=False)
class Stored:
    """Some bytes in a scratch file."""

    file: "UnnamedFile | Path"
    offset: int
    size: int

    def read(self, ranges: list[tuple[int, int]] | None = None) -> bytes:
        """Return the stored bytes, or only the given ranges of them, joined.

        Each range is a start, counted from the first stored byte, and a length.
        """
        if isinstance(self.file, UnnamedFile):
            return self._read(self.file.descriptor, ranges)
        try:
            with open(self.file, "rb") as file:
                return self._read(file.fileno(), ranges)
        except OSError as error:
            raise InputError(
                f"A worker cannot read {self.file}: {error.strerror}. Give scratch= a folder that "
                "all the workers share."
            ) from None

    def _read(self, descriptor: int, ranges: list[tuple[int, int]] | None) -> bytes:
        """Read the ranges from an open file, without moving a position that threads share."""
        return b"".join(
            os.pread(descriptor, length, self.offset + start)
            for start, length in ranges or [(0, self.size)]
        )


class Scratch(Protocol):
    """A place to keep bytes on disk until they are needed again."""

    def store(self, content: bytes) -> Stored: ...


class UnnamedFile:
    """Scratch for the threads of one process. The system frees it when the process ends."""

    def __init__(self, folder: str | None) -> None:
        self._folder = folder
        self._end = 0
        self._lock = Lock()
        with writing_in(folder):
            file = TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115  (closed by `close`)
        self.descriptor = file.fileno()
        self.close = weakref.finalize(self, file.close)

    def store(self, content: bytes) -> Stored:
        """Append the bytes to the file, and return where they are. Threads may do so at once."""
        with self._lock:
            offset = self._end
            self._end += len(content)
        written = 0
        with writing_in(self._folder):
            while written < len(content):
                rest = memoryview(content)[written:]
                written += os.pwrite(self.descriptor, rest, offset + written)
        return Stored(self, offset, len(content))


@dataclass(frozen=True)
class _SharedFolder:
    """Scratch for other processes, which need files that have names."""

    path: Path

    def store(self, content: bytes) -> Stored:
        """Write the bytes to a new file in the folder, and return where they are."""
        file = self.path / uuid4().hex
        with writing_in(self.path.parent):
            file.write_bytes(content)
        return Stored(file, 0, len(content))


@contextmanager
def scratch_space(folder: str | None, is_shared: bool) -> Iterator[Scratch]:
    """Provide scratch within the block. It `is_shared` if other processes will use it."""
    if is_shared:
        with temporary_folder(folder) as path:
            yield _SharedFolder(path)
        return
    file = UnnamedFile(folder)
    try:
        yield file
    finally:
        file.close()


@contextmanager
def temporary_folder(parent: str | Path | None, remedy: str = SCRATCH_REMEDY) -> Iterator[Path]:
    """Provide a folder within the block. Another process removes it if this one is killed."""
    with writing_in(parent, remedy):
        path = Path(mkdtemp(prefix="fpcore-", dir=parent)).resolve()
    remover = None
    try:
        remover = _start_remover(path)
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)
        if remover is not None:
            with remover:
                remover.kill()


def _start_remover(path: Path) -> "subprocess.Popen[bytes] | None":
    """Start a process that removes the folder when this one dies, or return None if none can start.

    It runs in a session of its own, which a signal to this process's group does not reach.
    """
    # Where Python is embedded in another program, there is no interpreter to start.
    if "python" not in Path(sys.executable or "").name.lower():
        return None
    command = [sys.executable, "-I", "-S", "-c", _REMOVE_AFTER_PARENT, str(os.getpid()), str(path)]
    with suppress(OSError):
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True
        )
    return None
