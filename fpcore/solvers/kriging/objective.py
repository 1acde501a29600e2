"""A likelihood's criterion as a function of a parameterization's coordinates x."""

from dataclasses import replace
from itertools import count

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.small_likelihoods import Limits, Optimum, Quadratic, SmallCriterion, descend
from fpcore.solvers.base import Likelihood
from fpcore.solvers.dense import DenseSystem
from fpcore.solvers.kriging.likelihood import Criterion, Evaluation
from fpcore.solvers.kriging.parameterization import Parameterization

_MOST_ITERATIONS = 100
_SMALL_UP_TO = 500  # The matrices of a larger sample leave the cache, and LAPACK is then quicker.


class Objective:
    """Evaluates and minimises a criterion under any solver, for any free parameters."""

    def __init__(self, criterion: Criterion, parameterization: Parameterization) -> None:
        self.criterion = criterion
        self.parameterization = parameterization
        self.observations = len(criterion.likelihood.sample.points)
        # Where a descent has ended, the criterion need not be evaluated again.
        self._at_optima: dict[bytes, Evaluation] = {}

    @staticmethod
    def of(criterion: Criterion, parameterization: Parameterization) -> "Objective":
        """Return the objective, which is wholly compiled in the commonest case."""
        likelihood = criterion.likelihood
        is_small = len(likelihood.sample.points) <= _SMALL_UP_TO
        is_common = parameterization.names == ["share", "range"]
        if is_small and is_common and isinstance(likelihood, DenseSystem):
            return _SmallObjective(criterion, parameterization)
        return Objective(criterion, parameterization)

    def under(self, likelihood: Likelihood) -> "Objective":
        """Return the same criterion of another likelihood, in the same coordinates."""
        return Objective.of(replace(self.criterion, likelihood=likelihood), self.parameterization)

    def values(self, points: Floats) -> Floats:
        """Return the criterion at points (count, k), or infinity where it is singular."""
        covariances = map(self.parameterization.covariance, progress(list(points), "Screening"))
        return np.array([self.criterion.value_or_infinity(each) for each in covariances])

    def evaluation(self, x: Floats) -> Evaluation:
        """Return the criterion at x with its terms, or raise SingularError."""
        known = self._at_optima.get(x.tobytes())
        return known or self.criterion(self.parameterization.covariance(x))

    def quadratic(self, x: Floats) -> Quadratic:
        """Return the criterion at x, with its gradient and its expected Hessian."""
        return self._quadratic(x, self._with_derivatives(x))

    def descend(self, start: Floats) -> Optimum:
        """Return the local minimum that Fisher scoring reaches, or raise SingularError."""
        visited: dict[bytes, Evaluation] = {}
        steps = iter(progress(count(), "Fitting"))

        def quadratic(x: Floats) -> Quadratic:
            next(steps)
            visited[x.tobytes()] = self._with_derivatives(x)
            return self._quadratic(x, visited[x.tobytes()])

        optimum = descend(quadratic, self._limits, self.observations, start)
        self._at_optima[optimum.x.tobytes()] = visited[optimum.x.tobytes()]
        return optimum

    @property
    def _limits(self) -> Limits:
        limited = self.parameterization
        return Limits(limited.lower, limited.upper, limited.longest_steps, _MOST_ITERATIONS)

    def _with_derivatives(self, x: Floats) -> Evaluation:
        return self.criterion(self.parameterization.covariance(x), self.parameterization.free)

    def _quadratic(self, x: Floats, at: Evaluation) -> Quadratic:
        """Return the derivatives by the coordinates, from the evaluation at x by the chain rule."""
        gradient, hessian = self.criterion.derivatives(at)
        jacobian = self.parameterization.jacobian(x, at.kernel)
        return Quadratic(at.value, gradient @ jacobian, jacobian.T @ hessian @ jacobian)


class _SmallObjective(Objective):
    """The objective of a small dense sample whose partial sill, nugget and range are free."""

    def __init__(self, criterion: Criterion, parameterization: Parameterization) -> None:
        super().__init__(criterion, parameterization)
        sample = criterion.likelihood.sample
        at_spacing = parameterization.covariance(np.zeros(2))
        self._compiled = SmallCriterion(
            Kernel(at_spacing, sample.space, parameterization.free, factored=True),
            sample.points,
            sample.columns,
            restricted=criterion.restricted,
            power=parameterization.power,
            floor=parameterization.floor,
        )

    def values(self, points: Floats) -> Floats:
        return self._compiled.values(points)

    def evaluation(self, x: Floats) -> Evaluation:
        space = self.criterion.likelihood.sample.space
        kernel = Kernel(self.parameterization.covariance(x), space, factored=True)
        return self.criterion.from_terms(kernel, self._compiled.terms(x, kernel.partial_sill))

    def descend(self, start: Floats) -> Optimum:
        return self._compiled.descend(self._limits, start)
