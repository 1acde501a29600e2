"""The algebra of a Gaussian process with a linear trend, on arrays."""
