"""The benchmarks import without their peers, and have every topic that the manual names."""

import importlib
import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in (ROOT / "benchmarks").rglob("*.py")
    if path.stem != "__init__"
)


@pytest.fixture(autouse=True)
def benchmarks_on_the_path(monkeypatch):
    # The project's folder goes last, so that it cannot hide an installed fpcore.
    monkeypatch.setattr("sys.path", [*sys.path, str(ROOT)])


@pytest.mark.parametrize("module", MODULES)
def test_module_imports(module):
    importlib.import_module(module)


def test_every_topic_in_the_manual_exists():
    manual = (ROOT / "docs" / "performance.md").read_text(encoding="utf-8")
    # The manual writes "Topic `a`" or "Topics `a`, `b` and `c`".
    lists = re.findall(r"\b[Tt]opics?\s+((?:`[\w-]+`(?:,?\s+and\s+|,\s+)?)+)", manual)
    named = set(re.findall(r"`([\w-]+)`", " ".join(lists)))
    assert {"kernels", "tapering"} <= named
    assert named <= set(importlib.import_module("benchmarks.peers.__main__").TOPICS)
