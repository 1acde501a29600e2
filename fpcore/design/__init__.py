"""Design-based estimation.

A call such as `Design.mean` passes through these modules, in order:

- `questions` checks the arguments and reads the columns.
- `domains` finds the rows of each domain.
- `estimators` writes the quantity in terms of totals and ratios, and adds intervals.
- `standard_errors` finds the variances that the sample cannot show.
- `totals` estimates the totals and ratios from arrays, and allows for any `calibration`.
  `residuals` gives the variance a calibration's residuals, or their `expansion` for many domains.
- A variance method gives their variances: `linearization`, `local`, `joint` or `replicates`.
  With ``joint=True`` it also gives their covariances, from the sums in `products`.
"""

from fpcore.design.design import Design

__all__ = ["Design"]
