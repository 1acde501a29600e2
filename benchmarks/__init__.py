"""Suites for asv. peers/ has the side-by-side ratios."""
