"""Comparisons of fpcore with other software, with exact calculations and with the truth.

Run them as `python -m benchmarks.peers [TOPIC ...]`. Each topic prints a table of
docs/performance.md. A peer such as GPBoost or PyMC is imported only by the topics that use it.
"""
