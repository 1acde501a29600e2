"""The interface that the dense, Vecchia and tapered solvers share.

A `Solver` holds the user's settings. It prepares a `System` for one sample, which evaluates the
likelihood under any covariance. Once a covariance is chosen, the system gives a `Factor`, which
applies the inverse of the covariance matrix and kriges.

Σ is the covariance matrix of the n observations, and Z = [X y] holds their p covariates and then
their response. A point is "placed" once `Kernel.place` has transformed its coordinates, so that
the covariance is isotropic.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

from fpcore._types import Floats
from fpcore.kernels.kernel import Kernel, Space
from fpcore.kernels.vecchia import Terms
from fpcore.solvers.left_out import Precision


@dataclass(frozen=True, eq=False)
class SampleArrays:
    """The observed units, ordered so that units near in space are near in the arrays."""

    points: Floats  # (n, dimensions), not yet placed
    columns: Floats  # Z = [X y], of shape (n, p + 1)
    space: Space

    @property
    def design(self) -> Floats:
        """The design matrix X, of shape (n, p)."""
        return self.columns[:, :-1]

    @property
    def response(self) -> Floats:
        """The response y as a column, of shape (n, 1)."""
        return self.columns[:, -1:]


class Factor(Protocol):
    """The inverse of the sample's covariance matrix Σ, or the solver's approximation to it."""

    exact: ClassVar[bool]

    def solve(self, columns: Floats) -> Floats:
        """Return Σ⁻¹ times columns of shape (n, k)."""

    def inverse_diagonal(self) -> Floats:
        """Return the diagonal of Σ⁻¹, of shape (n,)."""

    def precision(self) -> Precision:
        """Return Σ⁻¹, or a close approximation to it, in a form whose blocks are at hand."""

    def krige(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the simple kriging of Z at m placed points, and its variances.

        With k a new unit's covariances with the sample, they are k'Σ⁻¹Z, of shape (m, p + 1), and
        C(0) − k'Σ⁻¹k, of shape (m,). C(0) includes the nugget.
        """

    def krige_columns(self, points: Floats, columns: Floats) -> Floats:
        """Return the simple kriging (m, k) of any columns (n, k) at m placed points."""


class Likelihood(Protocol):
    """The Gaussian likelihood of one sample, or an approximation to it."""

    @property
    def sample(self) -> SampleArrays:
        """The observations."""

    def terms(self, kernel: Kernel) -> Terms:
        """Return log |Σ| and Z'Σ⁻¹Z, with their derivatives if any of the kernel's parameters vary.

        This raises SingularError if the covariance matrix cannot be factored.
        """

    def pilot(self) -> "Likelihood | None":
        """Return a much cheaper likelihood with nearly the same optimum, if there is one."""


class System(Likelihood, Protocol):
    """A solver that has been prepared for one sample."""

    exact: ClassVar[bool]  # Its factors are those of Σ itself.
    tapered: ClassVar[bool]  # Its factors are those of Σ times a taper.
    kriges_from_neighbors: ClassVar[bool]  # Its factors predict from the nearest observations only.

    @property
    def reach(self) -> float:
        """The distance beyond which the solver sets all correlations to zero, or infinity."""

    def factor(self, kernel: Kernel) -> Factor:
        """Factor the sample's covariance matrix under a kernel."""

    def adapted(self, kernel: Kernel) -> "System":
        """Return a system whose neighbours suit the kernel's anisotropy. It may be this one."""


class Solver(ABC):
    """The base class of `Dense`, `Vecchia` and `Tapered`."""

    @abstractmethod
    def _prepare(self, sample: SampleArrays) -> System:
        """Return the solver's system for a sample."""
