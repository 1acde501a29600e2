"""The algebra of the models, on arrays.

The modules here are the three ways to factor a spatial covariance matrix: `dense`, `vecchia` and
`tapered`, with their common interface in `base`. Each subpackage serves one family of models.
"""
