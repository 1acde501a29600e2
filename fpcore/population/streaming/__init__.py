"""Populations whose unobserved units are read in parts, and need not fit in memory."""
