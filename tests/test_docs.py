"""The manual's examples run and print what it shows, its links hold, and it lists every name.

A `text` block that directly follows a `python` or `sh` block is that block's output. After changing
an example, run `pytest tests/test_docs.py --update-docs` to write the output into the page.
"""

import re
import shlex
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot

import fpcore as fp
from fpcore.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"```(?P<language>python|sh)\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?", re.DOTALL
)
NUMBER = re.compile(r"(-?\d[\d,]*\.\d+(?:e[-+]?\d+)?)")
# Their examples run Markov chains or studies, which take long.
SLOW_PAGES = {"bayesian", "small-areas", "studies"}


def text_of(page):
    return page.read_text(encoding="utf-8")


def commands_in(code):
    return re.findall(r"^fpcore (.*)", code.replace("\\\n", " "), re.MULTILINE)


def examples_in(page):
    found = EXAMPLE.finditer(text_of(page))
    return [one for one in found if one["language"] == "python" or commands_in(one["code"])]


def run(example, scope, capsys):
    """Run an example and return what it prints. It must succeed without a warning."""
    if example["language"] == "python":
        exec(example["code"], scope)
    else:
        for command in commands_in(example["code"]):
            assert main(shlex.split(command)) == 0, command
    printed = capsys.readouterr()
    assert not printed.err
    return "".join(f"{line.rstrip()}\n" for line in printed.out.splitlines())


def assert_same_output(printed, shown):
    """Words must be equal. Decimals may differ in the last place, or by a part in 10,000."""
    printed_pieces = NUMBER.split(" ".join(printed.split()))
    shown_pieces = NUMBER.split(" ".join(shown.split()))
    assert printed_pieces[::2] == shown_pieces[::2], printed
    for found, expected in zip(printed_pieces[1::2], shown_pieces[1::2], strict=True):
        last_place = 0 if "e" in expected else 10.0 ** -len(expected.partition(".")[2])
        close = pytest.approx(float(expected.replace(",", "")), rel=1e-4, abs=1.01 * last_place)
        assert float(found.replace(",", "")) == close, printed


def as_parameter(page):
    marks = [pytest.mark.slow] if page.stem in SLOW_PAGES else []
    return pytest.param(page, id=page.stem, marks=marks)


@pytest.mark.parametrize("page", [as_parameter(page) for page in PAGES if examples_in(page)])
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    examples = examples_in(page)
    scope = {}
    with pd.option_context("display.width", 100, "display.max_columns", 20):
        outputs = [run(example, scope, capsys) for example in examples]
    pyplot.close("all")

    if request.config.getoption("--update-docs"):
        text = text_of(page)
        for example, output in reversed(list(zip(examples, outputs, strict=True))):
            block = f"\n```text\n{output}```\n" if output else ""
            text = f"{text[: example.end('code')]}```\n{block}{text[example.end() :]}"
        page.write_text(text, encoding="utf-8")
        for picture in tmp_path.glob("*.png"):
            if f"]({picture.name})" in text:
                (page.parent / picture.name).write_bytes(picture.read_bytes())
        return
    for example, output in zip(examples, outputs, strict=True):
        assert_same_output(output, example["output"] or "")


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        assert not anchor or anchor in anchors_in(target), anchor


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"`(\w+)`", text_of(ROOT / "docs" / "reference.md"))
    packages = fp, fp.bayes, fp.kernels, fp.plot, fp.sampling, fp.simulate, fp.smallarea
    assert not {name for package in packages for name in package.__all__} - {*listed}
