"""A checkpoint notices a changed global even if its first trial comes out the same."""

from functools import partial

import numpy as np
import pytest

import fpcore as fp

CAP = 1000
OPTIONS = {"cap": 1000}


class Limits:
    cap = 1000


def capped_maximum(sample, frame):
    return min(frame.y.max(), CAP, OPTIONS["cap"], Limits.cap)


@pytest.mark.parametrize("holder", ["module", "dict", "class"])
def test_a_changed_cap_is_noticed(holder, tmp_path, monkeypatch):
    samplers = {"SRS": partial(fp.sampling.simple_random, n=2)}
    arguments = ({"y": np.arange(100.0)}, "y", samplers, {"capped": capped_maximum})
    run = partial(fp.simulate.study, *arguments, trials=20, rng=1, checkpoint=tmp_path)
    estimates = run().trials.estimate
    assert run().trials.estimate.equals(estimates)

    cap = estimates[0]
    assert cap < estimates.max()
    if holder == "class":
        monkeypatch.setattr(Limits, "cap", cap)
    elif holder == "dict":
        monkeypatch.setitem(OPTIONS, "cap", cap)
    else:
        monkeypatch.setitem(globals(), "CAP", cap)
    with pytest.raises(fp.InputError, match="other results"):
        run()
