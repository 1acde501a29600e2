"""Kriging on arrays: fitting a Gaussian process, and predicting units and totals from it.

The model is y = Xβ + e. Start with `process`, whose `Process` is the fitted model.

- To fit, `fitting` prepares the sample. Then `reml` runs `search`, which descends on an
  `objective`. That is the criterion of `likelihood`, in the coordinates of `parameterization`.
- To predict units, `Process.predict` uses the solver's factor, and `interpolation`.
- To predict totals, `block` solves the `equations` for each domain. `out_of_core` supplies the
  covariance sums of a domain that does not fit in memory.
- To simulate, `conditional_simulation` conditions the draws of `random_field` on the sample.
- To allow for an estimated covariance, there are `sigma_points` and `parameter_draws`.

Two terms recur. A point is "placed" once `Kernel.place` has transformed its coordinates, so that
the covariance is isotropic. A "template" is the covariance that the user gave, in which None marks
each parameter to be estimated.
"""
