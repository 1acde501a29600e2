"""The posterior in closed form, when the variances are known up to one common scale."""

import numpy as np

from fpcore._types import Floats
from fpcore.errors import InputError
from fpcore.mcmc.chains import Run, State
from fpcore.mcmc.priors import InverseGamma, Prior
from fpcore.runtime.machine import require_memory
from fpcore.solvers.regional.factor import Coefficients, Factor
from fpcore.solvers.regional.layout import Layout
from fpcore.solvers.regional.posterior import Posterior


def conjugate(
    layout: Layout, ratios: dict[str, Floats], scale: InverseGamma | float | None, run: Run
) -> tuple[Posterior, State]:
    """Return the posterior, and independent draws of the scale and the rotated coefficients.

    Each variance is its ratio times the scale (Chan-Golston, Banerjee and Handcock 2020, equation
    9). `scale` is the scale's prior, or its known value, or None for the prior 1 / scale.
    """
    beta = Factor(layout, layout.theta(ratios)).coefficients
    p = len(beta.mean)
    if scale is None or isinstance(scale, InverseGamma):
        scale = _posterior_of_scale(scale, layout, beta)

    count = run.chains * run.draws
    require_memory(64 * count * (p + 2), f"Holding {count:,} draws", "Ask for fewer.")
    rng = run.generator()
    shape = run.chains, run.draws
    shares = rng.random(shape)
    scales = scale._quantile(shares) if isinstance(scale, Prior) else np.full(shape, scale)
    normals = np.sqrt(scales)[..., np.newaxis] * rng.standard_normal((*shape, p))
    chains = {"coefficients": beta.mean + normals @ beta.root.T, "scale": scales}
    draws = {name: values[np.newaxis] for name, values in ratios.items()}
    return Posterior(layout, draws, scale, priors={}, seed=0), chains


def _posterior_of_scale(
    prior: InverseGamma | None, layout: Layout, beta: Coefficients
) -> InverseGamma | float:
    """Return the normal-inverse-gamma update of the scale, or 0 if the model fits exactly."""
    degrees_of_freedom = layout.size + len(layout.prior) - len(beta.mean)
    a = degrees_of_freedom / 2
    b = beta.residual_squares / 2
    if prior is not None:
        a += prior.shape
        b += prior.scale
    if a <= 1:
        raise InputError(
            "There are too few observations for the posterior to have a variance. Observe "
            "more units, or give priors['scale'] a shape above 1."
        )
    return InverseGamma(a, b) if b else 0.0
