"""Show the version, the vector instructions in use and the number of threads."""

import platform
from argparse import ArgumentParser, Namespace
from importlib import metadata

from fpcore._version import __version__
from fpcore.kernels.simd import vector_level
from fpcore.runtime.machine import memory_limit, thread_count

_LIBRARIES = "numpy", "scipy", "pandas", "numba", "formulaic"


def configure(parser: ArgumentParser) -> None:
    """Add nothing, because the command has no arguments."""


def run(options: Namespace) -> str:
    """Return a line for each fact about the installation."""
    facts = {
        "fpcore": __version__,
        "vector level": vector_level(),
        "threads": thread_count(),
        "memory": f"{memory_limit() / 1e9:.1f} GB",
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
    }
    facts |= {name: metadata.version(name) for name in _LIBRARIES}
    return "\n".join(f"{name:<14}{value}" for name, value in facts.items())
