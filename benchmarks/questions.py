"""Time whole questions, from a million units down to a trial of a study."""

import tempfile
from pathlib import Path

from .whole_questions import LARGE, SMALL, SURVEYS, mean_of, write_units

_JOBS = LARGE | SMALL | SURVEYS


class Questions:
    """Measure each question with its default options."""

    params = (list(_JOBS),)
    param_names = ("question",)
    timeout = 300

    def setup(self, question: str) -> None:
        self.job = _JOBS[question]()

    def time_question(self, question: str) -> None:
        self.job()

    def peakmem_question(self, question: str) -> None:
        self.job()


class StreamedMean:
    """Measure the kriged mean of Parquet files that have a million rows each."""

    params = ([2, 16],)
    param_names = ("files",)
    timeout = 300

    def setup(self, files: int) -> None:
        self.folder = tempfile.TemporaryDirectory()
        self.job = mean_of(write_units(Path(self.folder.name), files))

    def teardown(self, files: int) -> None:
        self.folder.cleanup()

    def time_mean(self, files: int) -> None:
        self.job()

    def peakmem_mean(self, files: int) -> None:
        self.job()
