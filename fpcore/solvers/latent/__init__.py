"""A normal or binary response, whose linear predictor is Xβ plus Gaussian effects."""
