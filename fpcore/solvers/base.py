"""What a solver provides.

A `Solver` holds settings. It prepares a `System` for one sample, which evaluates likelihoods under
any covariance. Once that is chosen, a `Factor` applies its inverse and predicts.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

from fpcore._types import Floats
from fpcore.kernels.kernel import Kernel, Space
from fpcore.kernels.vecchia import Terms


@dataclass(frozen=True, eq=False)
class SampleArrays:
    """Observed units, in spatial order."""

    points: Floats
    columns: Floats  # Z = [X y]
    space: Space


class Factor(Protocol):
    """The inverse of the sample's covariance matrix Σ, or the solver's approximation to it."""

    exact: ClassVar[bool]

    def solve(self, columns: Floats) -> Floats:
        """Σ⁻¹ columns."""

    def inverse_diagonal(self) -> Floats:
        """The diagonal of Σ⁻¹."""

    def krige(self, points: Floats) -> tuple[Floats, Floats]:
        """Simple kriging of new units at placed points: k'Σ⁻¹Z, and C(0) − k'Σ⁻¹k."""

    def smooth(self, points: Floats, columns: Floats) -> Floats:
        """k'Σ⁻¹ columns alone."""


class Likelihood(Protocol):
    @property
    def sample(self) -> SampleArrays: ...

    def terms(self, kernel: Kernel) -> Terms:
        """Raises SingularError if the covariance matrix cannot be factored."""

    def pilot(self) -> "Likelihood | None":
        """A much cheaper likelihood with nearly the same optimum, if there is one."""


class System(Likelihood, Protocol):
    @property
    def reach(self) -> float:
        """The distance beyond which the solver cuts all correlation off."""

    def factor(self, kernel: Kernel) -> Factor: ...

    def adapted(self, kernel: Kernel) -> "System":
        """A system that suits this kernel's anisotropy, which may be the same one."""


class Solver(ABC):
    """The base of `Dense`, `Vecchia` and `Tapered`."""

    @abstractmethod
    def _prepare(self, sample: SampleArrays) -> System: ...
