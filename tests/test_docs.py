"""The manual's examples run, its links hold, and it lists every public name."""

import re
import shlex
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import fpcore as fp
from fpcore.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    return re.findall(r"^fpcore (.*)", "".join(blocks(page, "sh")), re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda p: p.stem
)
def test_examples_run_without_a_warning(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    exec("".join(blocks(page, "python")), {})
    pyplot.close("all")
    assert [main(shlex.split(command)) for command in commands(page)] == [0] * len(commands(page))
    assert not capsys.readouterr().err


def test_the_readme_gives_two_estimates_of_one_mean(capsys):
    exec(blocks(PAGES[0], "python")[0], {})
    lines = capsys.readouterr().out.splitlines()
    (first, se, *_), (second, *_) = (map(float, lines[row].split()) for row in (2, 5))
    assert abs(first - second) < 2 * se < 1


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / (path or page.name)
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [h.lower().replace(" ", "-") for h in headings], (
                    page.name,
                    anchor,
                )


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"`(\w+)`", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"))
    packages = fp, fp.bayes, fp.kernels, fp.plot, fp.sampling, fp.simulate, fp.smallarea
    assert not {name for package in packages for name in package.__all__} - {*listed}
