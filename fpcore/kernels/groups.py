"""Rows in groups: sorting by group, and sums within groups."""

import numpy as np

from fpcore._types import Floats, Integers


def group_order(codes: Integers, size: int) -> tuple[Integers | slice, Integers]:
    """The rows in the order of their codes, and where each of `size` codes starts."""
    if size == 1:
        return slice(None), np.array([0, len(codes)])
    order = np.argsort(codes.astype(np.min_scalar_type(size)), kind="stable")
    return order, np.append(0, np.cumsum(np.bincount(codes, minlength=size)))


def group_totals(values: Floats, offsets: Integers) -> Floats:
    """Along the first axis. A group may be empty."""
    out, filled = np.zeros((len(offsets) - 1, *values.shape[1:])), np.diff(offsets) > 0
    out[filled] = np.add.reduceat(values, offsets[:-1][filled])
    return out
