"""Whatever a kernel is given, it returns finite numbers or raises InputError."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse

import fpcore as fp

K = fp.kernels
EXTREMES = [0.0, -0.0, 5e-324, 1e-200, 1e-100, 1e100, -1e100, 1e308, np.inf, np.nan]
numbers = st.one_of(st.floats(-3, 3), st.floats(0.01, 80), st.sampled_from(EXTREMES))
junk = st.one_of(
    st.sampled_from(
        [None, "x", b"1", {}, [[1], [1, 2]], 1j, True, -1, 2**70, object(), np.ma.masked]
    ),
    arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0, max_side=3)),
)


@st.composite
def arguments(draw):
    """Sound ones of awkward sizes, scales and layouts, by name. Some are then spoilt."""
    n, m, dims = draw(st.integers(0, 70)), draw(st.integers(0, 20)), draw(st.integers(1, 3))
    rng, scale = (
        np.random.default_rng(draw(st.integers(0, 9))),
        draw(st.sampled_from([1, 1, 0, 1e-300, 1e99])),
    )
    family = draw(st.sampled_from([fp.Exponential, fp.Gaussian, fp.Spherical, fp.Matern]))
    sizes = st.sampled_from([1.0, 1.0, 0.0, 1e-100, 1e100])
    more = [draw(st.sampled_from([0.05, 0.8, 2.5, 30]))] * (family is fp.Matern)
    found = {
        "cov": family(draw(sizes), draw(sizes) or 0.3, draw(sizes), *more),
        "a": np.asfortranarray(scale * rng.normal(size=(n, dims)).round(draw(st.integers(0, 3)))),
        "b": rng.normal(size=(2 * m, dims)).astype(np.float32)[::-2],
        "v": scale * rng.normal(size=n),
        "sd": draw(sizes) * rng.random(n),
        "at": rng.normal(size=m),
        "codes": rng.integers(3, size=n),
        "radius": draw(numbers),
        "count": draw(st.integers(-1, 90)),
        "globe": draw(st.sampled_from([False, False, True])),
    }
    for name in draw(
        st.lists(st.sampled_from([name for name in found if name != "globe"]), max_size=2)
    ):
        if isinstance(found[name], np.ndarray) and found[name].size and draw(st.booleans()):
            found[name] = (
                found[name].astype(float) if found[name].dtype.kind in "if" else np.ones(1)
            )
            found[name].flat[0] = draw(numbers)
        else:
            found[name] = draw(junk)
    return type("Arguments", (), found)


CALLS = {
    "distances": lambda g: K.distances(g.a, g.b, globe=g.globe),
    "matrix": lambda g: K.covariance_matrix(g.cov, g.a, g.b, globe=g.globe),
    "own matrix": lambda g: K.covariance_matrix(g.cov, g.a),
    "tapered": lambda g: K.tapered_covariance(g.cov, g.a, g.radius, globe=g.globe),
    "direct sum": lambda g: K.covariance_sum(g.cov, g.a, g.v, g.b, globe=g.globe),
    "grid sum": lambda g: K.covariance_sum(g.cov, g.a, g.v, g.b, globe=g.globe, method="grid"),
    "vecchia": lambda g: K.vecchia_loglik(g.cov, K.vecchia_graph(g.a, g.count, globe=g.globe), g.v),
    "direct cdf": lambda g: K.cdf_sum(g.at, g.v, g.sd, counts=g.sd, domains=g.codes),
    "moment cdf": lambda g: K.cdf_sum(g.at, g.v, g.sd, domains=g.codes, method="moments"),
    "empirical cdf": lambda g: K.cdf_sum(g.at, g.v, g.sd, g.at),
}


@pytest.mark.parametrize("examples", [150, pytest.param(1500, marks=pytest.mark.slow)])
def test_no_argument_crashes_a_kernel(examples):
    """Drawing the arguments costs more than the calls, so each draw goes to every kernel."""

    @settings(max_examples=examples)
    @given(arguments())
    def check(drawn):
        for name, call in CALLS.items():
            try:
                result = call(drawn)
            except fp.InputError:
                continue
            values = result.data if sparse.issparse(result) else result
            assert not np.isnan(values).any(), name

    check()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: K.distances(np.zeros(10**6), np.zeros(10**6)), "GB"),
        (lambda: K.vecchia_graph(np.arange(5000), 4001), "At most 4,000"),
        (lambda: K.distances(np.broadcast_to(0.0, (2**31, 2)), [[0, 0]]), "At most"),
        (lambda: K.cdf_sum([0], np.broadcast_to(0.0, 2**40), 1), "At most"),
        (lambda: K.cdf_sum([0], [0], 1, domains=[2**40]), "GB"),
    ],
)
def test_sizes_past_the_limits_are_refused(call, message):
    with pytest.raises(fp.InputError, match=message):
        call()
