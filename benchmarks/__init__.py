"""Benchmarks of fpcore.

The modules here are suites for airspeed velocity (asv), which follows fpcore across commits. asv
calls a class's `setup` without timing it. It then records the time of each `time_` method, the peak
memory of each `peakmem_` method and the value of each `track_` method, for each of the `params`.

The `peers` package compares fpcore with other software, and prints the tables of
docs/performance.md. Both take their data from `workloads`.
"""
