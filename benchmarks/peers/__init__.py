"""Side-by-side ratios: `python -m benchmarks.peers [TOPIC ...]`."""
