"""Variances from joint probabilities (Horvitz and Thompson 1952; Yates and Grundy 1953)."""

import numpy as np

from fpcore._types import Floats
from fpcore.design.base import Members, Variances


class Joint:
    """Both estimators are quadratic forms in z."""

    def __init__(self, joint: Floats, method: str) -> None:
        self._method = method
        self._form = 1 - np.outer(np.diag(joint), np.diag(joint)) / joint
        if method == "sen-yates-grundy":
            self._form -= np.diag(self._form.sum(axis=1))

    def of_totals(self, z: Floats, members: Members, is_mean: bool) -> Variances:
        form = self._form[np.ix_(members.rows, members.rows)]
        form *= np.equal.outer(members.domains, members.domains)
        values = members.sums(z * (form @ z))
        negative = values < -1e-12 * members.sums(z**2)
        return Variances(np.where(negative, np.nan, values), self._method)


class Poisson:
    """The Horvitz-Thompson variance when units are drawn independently."""

    def __init__(self, probabilities: Floats) -> None:
        self._corrections = 1 - probabilities

    def of_totals(self, z: Floats, members: Members, is_mean: bool) -> Variances:
        return Variances(members.sums(self._corrections[members.rows, None] * z**2), "poisson")
