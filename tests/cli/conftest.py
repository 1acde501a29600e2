"""A fixture that runs command lines."""

import json
import shlex
from types import SimpleNamespace

import pytest

from fpcore.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, and require the given exit status."""
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        found = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert found == status, err
        records = json.loads(out) if "--json" in line and out else None
        return SimpleNamespace(out=out, err=err, records=records)

    return command
