"""The design's effect on the spread of a pseudo-posterior (after Williams and Savitsky 2021)."""

import numpy as np
from scipy import linalg, sparse, special

from fpcore._types import Floats
from fpcore.runtime.machine import require_memory
from fpcore.solvers.latent.model import LatentModel

_CASES = 5


def curvatures(model: LatentModel, eta: Floats, unit_variance: float) -> tuple[Floats, Floats]:
    """Each cell's information, and the variance of its weighted score.

    An area has too few residuals to tell its own variance. So that follows the squared weights,
    with one factor from the residuals of all areas.
    """
    mean = special.expit(eta) if model.binary else eta
    slope = mean * (1 - mean) if model.binary else np.full(len(eta), 1 / unit_variance)
    scores = (
        model.weights * (model.response - mean[model.cell]) / (1 if model.binary else unit_variance)
    )
    expected = slope * model.by_cell(model.weights**2)
    few = _CASES * model.binary * np.mean(model.weights**2)  # too few cases tell no factor
    return slope * model.by_cell(model.weights), expected * (scores @ scores + few) / (
        expected.sum() + few
    )


def corrected(model: LatentModel, latent: Floats, values: dict[str, Floats]) -> Floats:
    """Stretches draws about their mean, from the covariance H⁻¹ to H⁻¹ (J + Q) H⁻¹.

    Q is the prior precision, H is Q plus the information, and J is the variance of the score.
    """
    size, centre = latent.shape[-1], latent.mean(axis=(0, 1))
    require_memory(64 * size**2, f"Correcting {size:,} effects", "Use scaling='effective' instead.")
    typical = {name: np.median(v).reshape(1) for name, v in values.items()}
    prior = np.zeros((size, size))
    prior[model.pattern] = prior.T[model.pattern] = model.precision(typical, 1)[0][0]
    z, variance = model.matrix, typical.get("unit_variance", np.ones(1)).item()
    h, j = (
        prior + z.T @ sparse.diags_array(weights) @ z
        for weights in curvatures(model, z @ centre + model.of_cells(model.offsets), variance)
    )
    ratios, axes = linalg.eigh(j, h)  # axes' H axes is the identity
    stretch = (h @ axes * np.sqrt(np.maximum(ratios, 0))) @ axes.T
    return np.asarray(centre + (latent - centre) @ stretch)
