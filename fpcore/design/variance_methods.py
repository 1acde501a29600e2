"""Setting up the estimator of totals for each choice of `variance` in `Design`."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from fpcore._types import Floats, Seed
from fpcore.design.aligned import in_row_order
from fpcore.design.base import CERTAIN
from fpcore.design.joint import JointVariance, PoissonVariance
from fpcore.design.linearization import Linearization
from fpcore.design.local import LocalVariance
from fpcore.design.replicates import BootstrapWeights, Replicates
from fpcore.design.structure import Stage, Structure
from fpcore.design.supplied_replicates import SuppliedReplicates
from fpcore.design.totals import DomainTotals
from fpcore.errors import InputError, check_integer, warn
from fpcore.kernels.inputs import as_generator, as_joint
from fpcore.runtime.machine import require_memory
from fpcore.tables.labels import By
from fpcore.tables.table import Table

FROM_JOINT = ("horvitz-thompson", "sen-yates-grundy")
METHODS = ("linearization", "srs", "local", "poisson", *FROM_JOINT, "bootstrap", "replicate")

_BOOTSTRAP_REPLICATES = 500
_JOINT_COPIES = 5  # the n × n arrays that are alive at once
_LARGEST_RELATIVE_WEIGHT = 10  # Whole weights up to this may be only relative.


def implied_method(replicates: object, joint: Floats | None, coords: By) -> str:
    """Return the variance method that the other arguments of `Design` call for."""
    if isinstance(replicates, str) or is_list_like(replicates):
        return "replicate"
    if replicates is not None:
        return "bootstrap"
    if joint is not None:
        return "sen-yates-grundy"
    return "linearization" if coords is None else "local"


def read_joint(table: Table, matrix: ArrayLike) -> Floats:
    """Return the checked joint probabilities, in the order of the table's rows."""
    require_memory(
        8.0 * _JOINT_COPIES * len(table) ** 2,
        f"A variance from the joint probabilities of {len(table):,} units",
        "Give probabilities= alone, for Hájek's approximation.",
    )
    return as_joint(in_row_order(table, matrix, "joint_probabilities"), len(table))


def linearization(structure: Structure, lonely: str) -> DomainTotals:
    """Return the estimator for a stratified multistage design."""
    variance = Linearization(structure, lonely)
    return DomainTotals(structure, variance, variance.random_units())


def from_joint(structure: Structure, method: str, joint: Floats | None) -> DomainTotals:
    """Return an estimator with the Horvitz-Thompson or the Sen-Yates-Grundy variance."""
    if joint is None:
        raise InputError(f"variance={method!r} needs joint_probabilities.")
    disagrees = np.abs(np.diag(joint) * structure.weights - 1) > 1e-6
    structure.table.refuse(
        disagrees & (structure.weights > 0),
        "The diagonal of joint_probabilities disagrees with the weights",
        "Give both in the order of the table's rows.",
    )
    structure = _with_probabilities(structure, np.diag(joint))
    return DomainTotals(structure, JointVariance(joint, method), structure.random_units())


def poisson(structure: Structure) -> DomainTotals:
    """Return the estimator for units that were drawn independently."""
    if not structure.is_weighted:
        raise InputError("variance='poisson' needs probabilities or weights.")
    if structure.is_clustered:
        warn(
            "variance='poisson' takes every row as drawn independently, and ignores the clusters. "
            "If whole clusters were drawn, use variance='linearization'."
        )
    weights = np.where(structure.weights > 0, structure.weights, 1)
    structure.table.refuse(weights < 1, "A weight is below 1", "It must be 1 / probability.")
    structure = _with_probabilities(structure, 1 / weights)
    return DomainTotals(structure, PoissonVariance(1 / weights), structure.random_units())


def simple_random(structure: Structure, lonely: str) -> DomainTotals:
    """Return an estimator whose variance ignores the strata and the clusters."""
    n = len(structure.table)
    fractions = None
    if structure.stages[0].fractions is not None:
        sample_size = np.count_nonzero(structure.weights)
        fractions = np.full(n, min(sample_size / structure.population_size(), 1))
    one_stratum = np.zeros(n, dtype=np.intp)
    stages = [Stage(np.arange(n), one_stratum, fractions)]
    simple = replace(structure, strata=one_stratum, stratum_names=pd.Index([0]), stages=stages)
    variance = Linearization(simple, lonely, "simple random sampling")
    return DomainTotals(structure, variance, variance.random_units())


def local(structure: Structure, lonely: str, points: Floats, has_sizes: bool) -> DomainTotals:
    """Return an estimator with the local neighbourhood variance.

    Sites of weight zero have no place in a neighbourhood, so like certain sites they add nothing.
    """
    if structure.is_clustered:
        raise InputError("The local variance is for single-stage samples. Leave out the clusters.")
    stage = structure.stages[0]
    fractions = _certain_by_weight(structure) if stage.fractions is None else stage.fractions
    stage = replace(stage, fractions=np.where(structure.weights > 0, fractions, 1.0))
    structure = replace(structure, stages=[stage])
    fallback = Linearization(structure, lonely)
    variance = LocalVariance(structure, points, fallback, is_corrected=has_sizes)
    return DomainTotals(structure, variance, fallback.random_units())


def bootstrap(structure: Structure, lonely: str, count: object, rng: Seed) -> DomainTotals:
    """Return an estimator with `count` replicates from Rao and Wu's bootstrap."""
    # The average differs by domain, but one set of replicate weights serves all domains.
    if lonely == "average":
        raise InputError("The bootstrap cannot average lonely strata. Use lonely='adjust'.")
    if count is None:
        count = _BOOTSTRAP_REPLICATES
    count = check_integer("replicates", count, 2, 10**6)
    seed = int(as_generator(rng).integers(2**63))
    to_match = Linearization(structure, lonely)
    weights = BootstrapWeights(structure.weights, to_match, count, seed)
    replicates = Replicates(weights, scales=np.full(count, 1 / count), method="bootstrap")
    return DomainTotals(structure, replicates, to_match.random_units())


def supplied(structure: Structure, columns: object, scale: ArrayLike | None) -> DomainTotals:
    """Return an estimator with the replicate weights in the sample's `columns`."""
    replicates = SuppliedReplicates.of(structure, columns, scale)
    if np.all(replicates.units == CERTAIN) and np.any(structure.weights > 1):
        warn(
            "Every replicate equals the full sample's weights, so they show no sampling error. "
            "Check that replicates names the right columns."
        )
    return DomainTotals(structure, replicates, replicates.units)


def _with_probabilities(structure: Structure, probabilities: Floats) -> Structure:
    """Return the structure of a design whose weights are known to be 1 / probability."""
    stages = structure.stages
    if not structure.is_clustered:
        stages = [replace(stages[0], fractions=probabilities)]
    return replace(structure, stages=stages, is_finite=True)


def _certain_by_weight(structure: Structure) -> Floats:
    """Return 1 for each site that a weight of exactly 1 marks as certain, and otherwise 0.

    Weights below 1, and small whole numbers, are only relative. They mark no site.
    """
    weights = structure.weights[structure.weights > 0]
    are_counts = weights.max() <= _LARGEST_RELATIVE_WEIGHT and np.all(weights % 1 == 0)
    if are_counts or weights.min() < 1:
        return np.zeros(len(structure.weights))
    certain = structure.weights == 1
    if certain.sum() > len(weights) / 4:
        warn(
            f"{certain.sum():,} of {len(weights):,} sites have a weight of exactly 1, so they are "
            "taken as certain and add no variance. If that is right, pass probabilities=. If the "
            "weights are only relative, scale them to sum to the population's size."
        )
    return np.where(certain, 1.0, 0.0)
