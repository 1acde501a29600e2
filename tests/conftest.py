import pytest
from hypothesis import settings

from fpcore.kernels import _native, vector_level

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the long simulations")
    parser.addoption(
        "--update-docs", action="store_true", help="write the output of examples into the manual"
    )


def pytest_collection_modifyitems(config, items):
    """Leave out the long simulations, unless --slow or a marker expression asks for them."""
    if config.getoption("--slow") or "slow" in config.getoption("markexpr"):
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
