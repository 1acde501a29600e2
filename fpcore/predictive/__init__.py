"""What a model says about unobserved units, in arrays."""
