"""Dense factorisations for models with regions and a field, through SciPy's LAPACK.

Importing this module loads SciPy, so `fpcore.kernels` does not import it.
"""

from fpcore.kernels._dense import factor as factor_covariances
from fpcore.kernels._dense import sweep as sweep_nuggets

__all__ = ["factor_covariances", "sweep_nuggets"]
