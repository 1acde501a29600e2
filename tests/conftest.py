"""Options and settings that all tests share."""

import gc
import os

# The tests' matrices are small, and idle BLAS threads would spin. NumPy reads this when it loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from fpcore.kernels import _native, vector_level

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.register_profile("quick", settings.get_profile("seeded"), max_examples=20)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the long simulations")
    parser.addoption(
        "--update-docs", action="store_true", help="write the output of examples into the manual"
    )


def wants_slow_tests(config):
    return config.getoption("--slow") or "slow" in config.getoption("markexpr")


def pytest_configure(config):
    settings.load_profile("seeded" if wants_slow_tests(config) else "quick")


def pytest_collection_finish():
    """Spare the garbage collector the objects of all the libraries that are now loaded."""
    gc.freeze()


def pytest_collection_modifyitems(config, items):
    """Leave out the long simulations, unless --slow or a marker expression asks for them."""
    if wants_slow_tests(config):
        return
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
    items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(params=_native.levels())
def level(request):
    """Runs a test at each vector level that the processor has."""
    before = vector_level()
    _native.select_level(request.param)
    yield request.param
    _native.select_level(before)
