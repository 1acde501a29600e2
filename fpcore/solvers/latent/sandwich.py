"""The design's effect on the spread of a pseudo-posterior (after Williams and Savitsky 2021)."""

import numpy as np
from scipy import linalg, sparse

from fpcore._types import Floats
from fpcore.runtime.machine import require_memory
from fpcore.solvers.latent.model import LatentModel

# A rare outcome says little about the scores' dispersion, so it is shrunk to 1 by so many cases.
_PRIOR_CASES = 5


def curvatures(model: LatentModel, eta: Floats, unit_variance: float) -> tuple[Floats, Floats]:
    """Return each cell's information about η, and the variance of its weighted score.

    An area has too few residuals to show its own score's variance. So that variance follows the
    squared weights, times one factor that the residuals of all areas give. For a response that is
    not normal, `unit_variance` is 1.
    """
    family = model.response_model
    mean = family.inverse_link(eta)
    unit_information = family.variance_function(mean) / unit_variance
    scores = model.weights * (model.response - mean[model.cell]) / unit_variance
    modelled = unit_information * model.by_cell(model.weights**2)
    prior_mass = 0.0 if family.is_normal else _PRIOR_CASES * np.mean(model.weights**2)
    score_variances = modelled * (scores @ scores + prior_mass) / (modelled.sum() + prior_mass)
    return unit_information * model.by_cell(model.weights), score_variances


def corrected(model: LatentModel, latent: Floats, values: dict[str, Floats]) -> Floats:
    """Stretch draws (chains, draws, size) about their mean, to the covariance H⁻¹ (J + Q) H⁻¹.

    Q is the prior precision, H is Q plus the information, and J is the variance of the score. The
    draws' own covariance is about H⁻¹. `values` holds the draws of the hyperparameters.
    """
    size = latent.shape[-1]
    centre = latent.mean(axis=(0, 1))
    require_memory(64 * size**2, f"Correcting {size:,} effects", "Use scaling='effective' instead.")
    medians = {name: np.median(draws).reshape(1) for name, draws in values.items()}
    entries, _ = model.precision(medians, 1)
    q = np.zeros((size, size))
    q[model.pattern] = entries[0]
    q.T[model.pattern] = entries[0]

    z = model.matrix
    eta = z @ centre + model.of_cells(model.offsets)
    unit_variance = medians.get("unit_variance", np.ones(1)).item()
    information, score_variances = curvatures(model, eta, unit_variance)
    h = q + z.T @ sparse.diags_array(information) @ z
    j_plus_q = q + z.T @ sparse.diags_array(score_variances) @ z
    ratios, axes = linalg.eigh(j_plus_q, h)  # This scales the axes so that axes' H axes = I.
    stretch = (h @ axes * np.sqrt(np.maximum(ratios, 0))) @ axes.T
    return np.asarray(centre + (latent - centre) @ stretch)
