"""From the arguments of `Design` to a variance method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Floats, Seed
from fpcore.design.base import Variance
from fpcore.design.joint import Joint, Poisson
from fpcore.design.linearization import Linearization
from fpcore.design.local import Local
from fpcore.design.replicates import Bootstrap, Replicates
from fpcore.design.structure import Stage, Structure
from fpcore.errors import InputError, check_integer
from fpcore.kernels._inputs import as_floats, as_generator

FROM_JOINT = ("horvitz-thompson", "sen-yates-grundy")
METHODS = ("linearization", "srs", "local", "poisson", *FROM_JOINT, "bootstrap", "replicate")

_BOOTSTRAP_REPLICATES = 500


def formula_variance(
    method: str,
    structure: Structure,
    lonely: str,
    points: Floats | None,
    joint: Floats | None,
    finite: bool,
) -> Variance:
    n, table = len(structure.table), structure.table
    if method in FROM_JOINT:
        if joint is None:
            raise InputError(f"variance={method!r} needs joint_probabilities.")
        table.refuse(
            np.abs(np.diag(joint) * structure.weights - 1) > 1e-6,
            "The diagonal of joint_probabilities disagrees with the weights",
            "Give both in the order of the table's rows.",
        )
        return Joint(joint, method)
    if method == "poisson":
        if not structure.is_weighted:
            raise InputError("variance='poisson' needs probabilities or weights.")
        table.refuse(structure.weights < 1, "A weight is below 1", "It must be 1 / probability.")
        return Poisson(1 / structure.weights)
    if method == "srs":
        known = structure.stages[0].fractions is not None
        fractions = np.full(n, min(n / structure.weights.sum(), 1)) if known else None
        together = np.zeros(n, dtype=np.intp)
        stages = [Stage(np.arange(n), together, fractions)]
        simple = replace(structure, strata=together, stratum_names=pd.Index([0]), stages=stages)
        return Linearization(simple, lonely, "simple random sampling")
    if points is None:
        return Linearization(structure, lonely)
    if len(structure.stages) > 1 or len(structure.stages[0].groups) < n:
        raise InputError("The local variance is for single-stage samples. Leave out the clusters.")
    return Local(structure, points, Linearization(structure, lonely), finite)


def bootstrap(structure: Structure, lonely: str, count: object, rng: Seed) -> Replicates:
    if lonely == "average":  # it differs by domain, and replicate weights serve all domains
        raise InputError("The bootstrap cannot average lonely strata. Use lonely='adjust'.")
    size = check_integer("replicates", _BOOTSTRAP_REPLICATES if count is None else count, 2, 10**6)
    seed = int(as_generator(rng).integers(2**63))
    weights = Bootstrap(structure.weights, Linearization(structure, lonely), size, seed)
    return Replicates(weights, np.full(size, 1 / size), "bootstrap")


def supplied(structure: Structure, names: object, scale: ArrayLike | None) -> Replicates:
    if isinstance(names, str) or not isinstance(names, Sequence) or len(names) < 2:
        raise InputError("replicates must name two or more columns of replicate weights.")
    if not structure.is_weighted:
        raise InputError("Replicate weights need the full sample's weights= too.")
    scales = as_floats("replicate_scale", 1 / len(names) if scale is None else scale)
    if scales.shape not in ((1,), (len(names),)) or scales.min() <= 0:
        raise InputError("replicate_scale must be one positive number, or one for each replicate.")
    weights = [structure.table.numbers(name) for name in names]
    return Replicates(weights, np.broadcast_to(scales, len(names)), "replicate weights")
