"""Builds the compiled core. Everything else is declared in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from pybind11.setup_helpers import ParallelCompile, Pybind11Extension
from setuptools import Extension, setup

FLAGS = ["-O3", "-ffp-contract=fast", "-fno-math-errno", "-pthread", "-Wall", "-Wextra"]
if os.environ.get("FPCORE_WERROR") == "1":
    FLAGS.append("-Werror")
CHECKS = []
if os.environ.get("FPCORE_SANITIZE") == "1":
    CHECKS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-g1"]


def files(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in Path("csrc").rglob(pattern))


ParallelCompile("FPCORE_BUILD_JOBS").install()
setup(
    ext_modules=[
        Pybind11Extension(
            "fpcore.kernels._native",
            files("*.cpp"),
            depends=files("*.hpp"),
            include_dirs=["csrc"],
            cxx_std=17,
            extra_compile_args=FLAGS + CHECKS,
            extra_link_args=["-pthread", *CHECKS],
        ),
        *cythonize(
            Extension(
                "fpcore.kernels._dense",
                ["fpcore/kernels/_dense.pyx"],
                extra_compile_args=["-g0", *CHECKS],
                extra_link_args=CHECKS,
            ),
            build_dir="build",
        ),
    ]
)
