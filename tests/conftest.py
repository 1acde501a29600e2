import pytest
from hypothesis import settings

from fpcore.kernels import _native, vector_level

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=_native.levels())
def level(request):
    """Runs a test at each vector level that the processor has."""
    before = vector_level()
    _native.select_level(request.param)
    yield request.param
    _native.select_level(before)
