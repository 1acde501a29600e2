"""Block kriging of domains with many rows, from one sweep over each (`kernels/sweep.py`).

With c = Cb at the observations, the variance is λ'Σλ − 2λ'c + b'Cb. Its terms nearly cancel, so
the sweep's errors are judged against the result. A sweep that is too rough is made once more, with
more probes or a finer grid. If that fails too, the caller takes a slower route.
"""

from collections.abc import Sequence
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.sums import direct_sum
from fpcore.kernels.sweep import CHECKS, Effort, SweptSums, WeightedPoints, bound_on_mean, sweep
from fpcore.runtime.parallel import in_order
from fpcore.solvers.kriging.equations import IllConditionedError, KrigingEquations, Solution

# The bound on a variance's relative error may reach this, which is half as much in its root.
_VARIANCE_TOLERANCE = 1e-3
# The grid's error in an estimate may have this standard deviation, in standard errors.
_ESTIMATE_TOLERANCE = 3e-5
# The iterations for λ and for α stop at this excess. An estimate errs by about as much.
_SOLVER_TOLERANCE = 1e-6
_LEAST_PROBES = 1024
_OBSERVATIONS_PER_PROBE = 8  # A larger sample leaves a smaller variance, which needs more probes.
_ORDER_OF_GRID = 2.5  # The grid's error falls at least as this power of its spacing.


class LargeDomain(NamedTuple):
    """A domain's weighted points, with the observations in the same coordinates."""

    points: WeightedPoints
    observed: Floats  # (n, dimensions)
    design_totals: Floats  # (p,): X'b, on the trend's orthonormal basis

    @property
    def first_effort(self) -> Effort:
        """The effort that is enough for most domains."""
        return Effort(max(_LEAST_PROBES, len(self.observed) // _OBSERVATIONS_PER_PROBE))


class KrigedDomain(NamedTuple):
    """One domain's kriging weights and variance, and each error over what is allowed of it."""

    weights: Floats  # λ, of shape (n,)
    variance: float
    sampling_excess: float  # in the variance, from the probes
    grid_excess: float  # in the variance, from the sweep's grid
    solver_excess: float  # in the variance, from the grid on which the solver multiplies by Σ
    estimate_excess: float

    @property
    def variance_holds(self) -> bool:
        """Whether the variance is accurate enough."""
        return self.sampling_excess + self.grid_excess + self.solver_excess <= 1


def first_sweeps(
    kernels: Sequence[Kernel], domains: Sequence[LargeDomain]
) -> list[list[SweptSums | None]]:
    """Return for each kernel the sums of each domain, or None where a sweep would be slow."""
    efforts = [domain.first_effort for domain in domains]
    by_domain = _sweeps(kernels, domains, efforts)
    return [[sums[k] if sums else None for sums in by_domain] for k in range(len(kernels))]


def krige_large_domains(
    equations: KrigingEquations,
    domains: Sequence[LargeDomain],
    swept: Sequence[SweptSums | None],
    can_sum_exactly: bool,
) -> list[KrigedDomain | None]:
    """Krige the domains from their `first_sweeps`. None stands for one that needs a slower route.

    Unless that route `can_sum_exactly`, its estimate would be no more accurate than the sweep's.
    """
    kriged = _krige(equations, domains, swept)
    efforts = {}
    for d, (sums, first) in enumerate(zip(swept, kriged, strict=True)):
        if sums and first and (effort := _greater_effort(domains[d], sums, first)):
            efforts[d] = effort
    rough = [domains[d] for d in efforts]
    again = _sweeps([equations.kernel], rough, list(efforts.values()))
    seconds = _krige(equations, rough, [sums[0] if sums else None for sums in again])
    for d, second in zip(efforts, seconds, strict=True):
        if second and second.variance_holds:
            kriged[d] = second

    most_excess = 1 if can_sum_exactly else inf
    return [
        own if own and own.variance_holds and own.estimate_excess <= most_excess else None
        for own in kriged
    ]


def _sweeps(
    kernels: Sequence[Kernel], domains: Sequence[LargeDomain], efforts: Sequence[Effort]
) -> list[list[SweptSums] | None]:
    """Sweep each domain. The threads share the domains, unless each has parts for them to share."""

    def sweep_one(d: int) -> list[SweptSums] | None:
        return sweep(kernels, domains[d].points, domains[d].observed, efforts[d])

    are_whole = all(len(domain.points.parts) == 1 for domain in domains)
    return list(in_order(sweep_one, range(len(domains)), "Domains", parallel=are_whole))


def _greater_effort(domain: LargeDomain, sums: SweptSums, kriged: KrigedDomain) -> Effort | None:
    """Return the effort that should mend a rough result, or None if it needs none or none would."""
    is_accurate = kriged.variance_holds and kriged.estimate_excess <= 1
    if is_accurate or kriged.solver_excess >= 1:
        return None
    # Each source of error is aimed at a third of what the solver leaves of the allowance.
    aim = (1 - kriged.solver_excess) / 3
    probes = domain.first_effort.probes * max(kriged.sampling_excess / aim, 1) ** 2
    too_rough = max(kriged.grid_excess / aim, 2 * kriged.estimate_excess, 1)
    probes = min(probes, max(domain.points.extent.size // 2, _LEAST_PROBES))
    return Effort(int(probes), sums.spacing / too_rough ** (1 / _ORDER_OF_GRID))


def _krige(
    equations: KrigingEquations, domains: Sequence[LargeDomain], swept: Sequence[SweptSums | None]
) -> list[KrigedDomain | None]:
    """Solve the equations of all the domains that have sums, and judge each one's errors."""
    kriged: list[KrigedDomain | None] = [None] * len(domains)
    known = {d: sums for d, sums in enumerate(swept) if sums}
    if not known:
        return kriged
    c = np.column_stack([sums.at_targets for sums in known.values()])
    t = np.column_stack([domains[d].design_totals for d in known])
    try:
        solution, sensitivity = _solve(equations, c, t)
    except IllConditionedError:
        return kriged

    variances = np.einsum("nk,nk->k", solution.weights, solution.covariances - 2 * c)
    for column, (d, sums) in enumerate(known.items()):
        weights = solution.weights[:, column]
        variance = float(variances[column] + sums.form)
        if not variance > 0:
            continue
        allowed = _VARIANCE_TOLERANCE * variance
        # The grid's bias enters once through b'Cb and twice through λ'c, and its noise by chance.
        noise = sums.sum_error * sqrt(np.einsum("n,n", weights, weights))
        solver_error = _solver_error(equations, weights, solution.covariances[:, column])
        kriged[d] = KrigedDomain(
            weights=weights,
            variance=variance,
            sampling_excess=sums.sampling_error / allowed,
            grid_excess=(3 * sums.grid_error + 4 * noise) / allowed,
            solver_excess=solver_error / allowed,
            estimate_excess=sensitivity * sums.sum_error / sqrt(variance) / _ESTIMATE_TOLERANCE,
        )
    return kriged


def _solve(equations: KrigingEquations, c: Floats, t: Floats) -> tuple[Solution, float]:
    """Return the kriging weights for c (n, k) and t (p, k), and the estimates' sensitivity to c.

    The dual weights α = Py of the response y are found too. An error δ in c moves an estimate by
    α'δ, so the sensitivity is the norm of α, for a response with the kernel's own variance.

    They also let the iterations stop early. A last step along α adds α'(c − Σλ) to the estimate
    λ'y, whose error is then a product of the errors in λ and in α.
    """
    response = equations.response
    no_trend = np.zeros((len(t), 1))
    both = equations.solve(np.hstack([c, response]), np.hstack([t, no_trend]), _SOLVER_TOLERANCE)
    weights = both.weights[:, :-1]
    covariances = both.covariances[:, :-1]
    alpha = both.weights[:, -1]
    squares = float(np.einsum("n,n", alpha, response[:, 0]))
    if not squares > 0:
        return Solution(weights, covariances), 0.0

    if not equations.factor.exact:
        steps = np.einsum("n,nk->k", alpha, c - covariances) / squares
        weights = weights + np.outer(alpha, steps)
        covariances = covariances + np.outer(both.covariances[:, -1], steps)
    sensitivity = sqrt(np.einsum("n,n", alpha, alpha) * len(alpha) / squares)
    return Solution(weights, covariances), sensitivity


def _solver_error(equations: KrigingEquations, weights: Floats, covariances: Floats) -> float:
    """Return a bound on the error of λ'Σλ, from exact entries of Σλ at a few observations."""
    if equations.factor.exact:
        return 0.0
    kernel = equations.kernel
    running = np.cumsum(np.abs(weights))
    rows = np.searchsorted(running, running[-1] * (np.arange(CHECKS) + 0.5) / CHECKS)
    exact = direct_sum(kernel, equations.points, weights, equations.points[rows])
    errors = covariances[rows] - exact - kernel.nugget * weights[rows]
    return float(running[-1]) * bound_on_mean(np.sign(weights[rows]) * errors)
