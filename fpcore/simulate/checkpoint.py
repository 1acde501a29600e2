"""The folder in which a study keeps its finished trials."""

import json
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from fpcore.errors import InputError
from fpcore.files.reading import write_bytes
from fpcore.simulate.first_digest import first_digest
from fpcore.simulate.identity import digest, digests_of_globals
from fpcore.simulate.records import Trials, errors_of

_FORMAT = 2


class Checkpoint:
    """A folder of finished trials, which is refused unless it belongs to the same study.

    study.json names the study, and each other file holds some finished trials.

    Format 2 names a study by its "content". Format 1 has a weaker digest, "study", and gains the
    other when it is first resumed. "globals" has a digest of each global that the study read
    when it began.
    """

    def __init__(self, folder: Path, settings: Sequence[object], seed: int, any_seed: bool) -> None:
        self.folder = folder
        self.is_identified = True  # whether the stored digest covers all the settings
        self._content = digest(settings)
        self._settings = settings
        self._globals = digests_of_globals(settings)
        try:
            self._manifest = self._read_manifest(seed)
            self.seed: int = self._manifest["seed"]
            self.is_first_format = "content" not in self._manifest
            self.began_in_first_format = self._manifest["format"] == 1
            if self._manifest["format"] > _FORMAT:
                raise ValueError("a newer fpcore wrote it")
            if self.is_first_format:
                first = first_digest(settings)
                is_same = self._manifest["study"] == first.value
                self.is_identified = first.is_complete
            else:
                is_same = self._manifest["content"] == self._content
            if not is_same or not (any_seed or self.seed == seed):
                raise ValueError("it holds a study with other data, settings or rng")
        except (OSError, ValueError, KeyError, TypeError) as error:
            self.refuse(str(error).rstrip("."))

    def refuse(self, reason: str) -> NoReturn:
        """Raise the error that says why this folder cannot be used."""
        raise InputError(
            f"Cannot use the checkpoint {self.folder}: {reason}. Choose another folder."
        ) from None

    def has_changed_globals(self) -> bool:
        """Return whether a global differs from when the study began. Ask after replaying a trial.

        A global that the replay itself changed is a counter or a log, and does not count.
        """
        stored = self._manifest.get("globals")
        if not isinstance(stored, dict) or stored == self._globals:
            return False
        after_replay = digests_of_globals(self._settings)
        return any(
            stored.get(name, before) != before and after_replay.get(name) == before
            for name, before in self._globals.items()
        )

    def load(self) -> Trials:
        """Return the stored trials. If one was run twice, the run with fewer errors counts."""
        done: Trials = {}
        for path in sorted(self.folder.glob("trials-*.json")):
            with suppress(ValueError):  # A power cut can tear a file, whose trials then run again.
                for key, records in json.loads(path.read_text()).items():
                    number = int(key)
                    if number not in done or len(errors_of(records)) < len(errors_of(done[number])):
                        done[number] = records
        return done

    def prepare_to_save(self) -> None:
        """Write study.json, which shows before any long work that the folder can be written."""
        manifest = {"globals": self._globals} | self._manifest | {"content": self._content}
        write_bytes(self.folder / "study.json", json.dumps(manifest).encode())

    def save(self, trials: Trials) -> None:
        """Write a file whose name has a checksum, so that a rerun overwrites no other trials."""
        content = json.dumps(trials).encode()
        name = f"trials-{min(trials):09}-{max(trials):09}-{zlib.crc32(content):08x}.json"
        write_bytes(self.folder / name, content)

    def _read_manifest(self, seed: int) -> dict[str, Any]:
        """Return the content of study.json, or what a new folder is to get."""
        path = self.folder / "study.json"
        self.folder.mkdir(parents=True, exist_ok=True)
        if path.exists():
            return dict(json.loads(path.read_text()))
        if any(self.folder.glob("trials-*.json")):
            raise ValueError("it has trials but no study.json")
        return {"format": _FORMAT, "content": self._content, "seed": seed}
