"""Every public function, class and method has a numpydoc docstring, and its examples run."""

import doctest
import inspect
from functools import cached_property
from importlib import import_module

import pytest
from numpydoc.validate import validate

PACKAGES = ["", ".bayes", ".kernels", ".plot", ".sampling", ".simulate", ".smallarea"]
# Users receive these classes, but do not import them.
RETURNED = [
    "fpcore.population.posterior.PosteriorPopulation",
    "fpcore.smallarea.population.SmallAreaPopulation",
]
# The summary starts on the first line, and may be a noun phrase. An extended summary, a section
# "See Also" and examples are optional.
OPTIONAL = {"GL01", "SS05", "ES01", "SA01", "EX01"}
# Only the library makes these, so their constructors' parameters are private.
MADE_BY_THE_LIBRARY = ("Fit", "Population", "Sample", "Study", "Graph", "Error", "Warning")


def resolve(name):
    module, _, attribute = name.rpartition(".")
    return getattr(import_module(module), attribute)


def public_objects():
    """Map the name of each public function, class, method and property to it, once each."""
    packages = [import_module(f"fpcore{suffix}") for suffix in PACKAGES]
    names = [f"{package.__name__}.{name}" for package in packages for name in package.__all__]
    found = {}
    for name in names + RETURNED:
        value = resolve(name)
        if not callable(value):
            continue
        found[name] = value
        for owner in value.__mro__ if inspect.isclass(value) else ():
            if not owner.__module__.startswith("fpcore"):
                continue
            for attribute in vars(owner):
                member = getattr(value, attribute, None)
                is_code = inspect.isroutine(member) or isinstance(
                    member, property | cached_property
                )
                if is_code and not attribute.startswith("_") and member not in found.values():
                    found[f"{name}.{attribute}"] = member
    return found


PUBLIC = public_objects()


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name, tmp_path, monkeypatch):
    value = PUBLIC[name]
    allowed = set(OPTIONAL)
    if inspect.isclass(value) and name.endswith(MADE_BY_THE_LIBRARY):
        allowed.add("PR01")
    errors = [f"{code}: {text}" for code, text in validate(name)["errors"] if code not in allowed]
    assert not errors

    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(value), {}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(examples).failed
