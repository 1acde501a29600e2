"""Variances from joint probabilities (Horvitz and Thompson 1952; Yates and Grundy 1953)."""

import numpy as np
from numpy.typing import ArrayLike

from fpcore._types import Floats
from fpcore.design.base import Members, Variances
from fpcore.errors import InputError
from fpcore.kernels._inputs import as_floats


def as_joint(matrix: ArrayLike, n: int) -> Floats:
    joint = as_floats("joint_probabilities", matrix)
    if joint.shape != (n, n) or not np.allclose(joint, joint.T, rtol=1e-9, atol=0):
        raise InputError(f"joint_probabilities must be a symmetric {n} × {n} matrix.")
    if np.any((joint <= 0) | (joint > np.minimum(np.diag(joint), 1) * (1 + 1e-9))):
        raise InputError(
            "Each of the joint_probabilities must be positive, and no more than its two units' own "
            "probabilities, which go on the diagonal."
        )
    return joint


class Joint:
    """Both estimators are quadratic forms in z."""

    def __init__(self, joint: Floats, method: str) -> None:
        self._method = method
        self._form = 1 - np.outer(np.diag(joint), np.diag(joint)) / joint
        if method == "sen-yates-grundy":
            self._form -= np.diag(self._form.sum(axis=1))

    def of_totals(self, z: Floats, members: Members, is_ratio: bool) -> Variances:
        form = self._form[np.ix_(members.rows, members.rows)]
        form *= np.equal.outer(members.domains, members.domains)
        values = members.sums(z * (form @ z))
        if np.any(values < -1e-12 * members.sums(z**2)):
            raise InputError(
                f"The {self._method} variance is negative for this sample, as it can be. "
                "Use variance='linearization' with probabilities=."
            )
        return Variances(values, self._method)


class Poisson:
    """The Horvitz-Thompson variance when units are drawn independently."""

    def __init__(self, probabilities: Floats) -> None:
        self._corrections = 1 - probabilities

    def of_totals(self, z: Floats, members: Members, is_ratio: bool) -> Variances:
        return Variances(members.sums(self._corrections[members.rows, None] * z**2), "poisson")
