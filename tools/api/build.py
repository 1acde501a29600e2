"""Write the API pages in docs/api from the docstrings, with Sphinx.

With --check, nothing is written, and the command fails if the pages are out of date.
"""

import argparse
import inspect
import re
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from sphinx.cmd.build import build_main

HERE = Path(__file__).parent
TARGET = HERE.parents[1] / "docs" / "api"
NOTICE = "<!-- Generated from the docstrings by `python tools/api/build.py`. Do not edit. -->\n\n"

# Each page has a title, and either the public names that it describes or a whole package.
PAGES: dict[str, tuple[str, list[str] | str]] = {
    "results": (
        "Populations and estimates",
        [
            "fpcore.Population",
            "fpcore.population.posterior.PosteriorPopulation",
            "fpcore.smallarea.population.SmallAreaPopulation",
            "fpcore.Estimate",
            "fpcore.InputError",
            "fpcore.FpcoreWarning",
        ],
    ),
    "design": ("Design-based estimates", ["fpcore.Design"]),
    "models": (
        "Kriging and regression",
        [
            "fpcore.Kriging",
            "fpcore.KrigingFit",
            "fpcore.Regression",
            "fpcore.RegressionFit",
            "fpcore.ResidualKriging",
            "fpcore.ResidualKrigingFit",
            "fpcore.StratifiedFit",
        ],
    ),
    "learners": ("Learners", ["fpcore.CrossFitted", "fpcore.CrossFittedFit"]),
    "covariances": (
        "Covariances, variograms and solvers",
        [
            "fpcore.Exponential",
            "fpcore.Gaussian",
            "fpcore.Spherical",
            "fpcore.Matern",
            "fpcore.Anisotropy",
            "fpcore.semivariogram",
            "fpcore.covariogram",
            "fpcore.fit_variogram",
            "fpcore.Dense",
            "fpcore.Vecchia",
            "fpcore.Tapered",
        ],
    ),
    "files": (
        "Files and threads",
        ["fpcore.read_table", "fpcore.write_table", "fpcore.load", "fpcore.threads"],
    ),
    "sampling": ("Sampling", "fpcore.sampling"),
    "bayes": ("Bayesian models", "fpcore.bayes"),
    "smallarea": ("Small-area models", "fpcore.smallarea"),
    "simulate": ("Simulated populations and studies", "fpcore.simulate"),
    "plot": ("Pictures", "fpcore.plot"),
    "kernels": ("Kernels", "fpcore.kernels"),
}
# Every fit has these methods. They are described once, under KrigingFit.
OF_EVERY_FIT = ("predict", "population", "save")


def names_on(page: str) -> list[str]:
    """Return the full names of the functions and classes that a page describes."""
    contents = PAGES[page][1]
    if isinstance(contents, list):
        return contents
    return [f"{contents}.{name}" for name in import_module(contents).__all__]


def directive(name: str) -> str:
    """Return the Sphinx directive that describes one function or class."""
    module, _, attribute = name.rpartition(".")
    value = getattr(import_module(module), attribute)
    if not inspect.isclass(value):
        return f".. autofunction:: {name}\n"
    if issubclass(value, BaseException):
        return f".. autoexception:: {name}\n"
    # Users do not construct results, so those constructors' arguments are left out.
    is_result = attribute.endswith(("Fit", "Population", "Sample", "Study", "Graph"))
    lines = [f".. autoclass:: {name}{'()' if is_result else ''}", "   :members:"]
    if not attribute.endswith("Population"):
        lines.append("   :inherited-members: object, tuple")
    if attribute.endswith("Fit") and attribute != "KrigingFit":
        first = import_module("fpcore").KrigingFit
        shared = [one for one in OF_EVERY_FIT if getattr(value, one) is getattr(first, one)]
        lines.append(f"   :exclude-members: {', '.join(shared)}")
    return "\n".join(lines) + "\n"


def index() -> str:
    """Return the page that lists the others."""
    rows = []
    for page, (title, _) in PAGES.items():
        names = ", ".join(f"`{name.rpartition('.')[2]}`" for name in names_on(page))
        rows.append(f"| [{title}]({page}.md) | {names} |\n")
    return (
        "# API\n\nThese pages describe each public function, class and method. Every fit has "
        "`predict`, `population` and `save`,\nwhich are described under `KrigingFit`.\n\n"
        f"| Page | Names |\n| --- | --- |\n{''.join(rows)}"
    )


def generate() -> dict[str, str]:
    """Return the text of each page, by its file name."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "source")
        output = Path(folder, "output")
        source.mkdir()
        (source / "index.rst").write_text("API\n===\n\n.. toctree::\n   :glob:\n\n   *\n")
        for page, (title, _) in PAGES.items():
            body = "\n".join(map(directive, names_on(page)))
            (source / f"{page}.rst").write_text(f"{title}\n{'=' * len(title)}\n\n{body}")
        if build_main(["-q", "-W", "-b", "markdown", "-c", str(HERE), str(source), str(output)]):
            sys.exit("Sphinx found faults in the docstrings.")
        pages = {f"{page}.md": (output / f"{page}.md").read_text("utf-8") for page in PAGES}
    pages["README.md"] = index()
    return {name: NOTICE + tidy(text) for name, text in pages.items()}


def tidy(text: str) -> str:
    """Return Sphinx's Markdown with one level less in its headings, and without stray markup."""
    text = re.sub(r"^### (Examples|Notes|References|See Also)$", r"**\1**", text, flags=re.M)
    text = re.sub(r"^#(##+ )", r"\1", text, flags=re.M)
    text = text.replace("<br/>", "").replace("*abstract ", "*").replace("=<factory>", "=...")
    return "".join(f"{line.rstrip()}\n" for line in text.splitlines())


def main() -> None:
    """Write the pages, or check them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if the pages are out of date")
    check = parser.parse_args().check
    described = {name for page in PAGES for name in names_on(page)}
    package = import_module("fpcore")
    for name in package.__all__:
        if callable(getattr(package, name)) and f"fpcore.{name}" not in described:
            sys.exit(f"fpcore.{name} is on no page. Add it to PAGES in {__file__}.")
    for name, text in generate().items():
        path = TARGET / name
        if not check:
            TARGET.mkdir(exist_ok=True)
            path.write_text(text, "utf-8")
        elif not path.exists() or path.read_text("utf-8") != text:
            sys.exit(f"{path} is out of date. Run `python tools/api/build.py`.")


if __name__ == "__main__":
    main()
