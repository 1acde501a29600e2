"""Sorting rows by group, and summing within groups."""

import numpy as np

from fpcore._types import Floats, Integers


def group_order(codes: Integers, size: int) -> tuple[Integers | slice, Integers]:
    """Return the stable order that sorts rows by their codes, and the offsets of the groups.

    The codes (rows,) run from 0 to size − 1. Once sorted, group g holds the rows from offsets[g] up
    to offsets[g + 1]. A single group's order is a slice, so that indexing by it copies nothing.
    """
    if size == 1:
        return slice(None), np.array([0, len(codes)])
    # NumPy sorts narrow integers in linear time.
    order = np.argsort(codes.astype(np.min_scalar_type(size)), kind="stable")
    group_sizes = np.bincount(codes, minlength=size)
    return order, np.append(0, np.cumsum(group_sizes))


def group_totals(values: Floats, offsets: Integers) -> Floats:
    """Return each group's sum of the values along their first axis. An empty group gives 0.

    Group g holds the rows from offsets[g] up to offsets[g + 1].
    """
    totals = np.zeros((len(offsets) - 1, *values.shape[1:]))
    has_rows = np.diff(offsets) > 0
    totals[has_rows] = np.add.reduceat(values, offsets[:-1][has_rows])
    return totals


def weighted_totals(codes: Integers, size: int, weights: Floats, values: Floats | float) -> Floats:
    """Return each group's Σ weight × value (size,), for rows in any order with these codes."""
    if size > 1:
        return np.bincount(codes, weights * values, size).astype(float)
    # One group needs no array of products.
    return np.array([np.einsum("i,i", weights, np.broadcast_to(values, weights.shape))], float)
