"""Linear models on arrays: least squares, a variance function, and nested errors."""
