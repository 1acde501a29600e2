"""Builds the compiled core. Everything else is declared in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from pybind11.setup_helpers import ParallelCompile, Pybind11Extension
from setuptools import Extension, setup

FLAGS = ["-O3", "-ffp-contract=fast", "-fno-math-errno", "-pthread", "-Wall", "-Wextra"]
if os.environ.get("FPCORE_WERROR") == "1":
    FLAGS.append("-Werror")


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
            extra_compile_args=FLAGS,
            extra_link_args=["-pthread"],
        ),
        *cythonize(
            Extension("fpcore.kernels._dense", ["fpcore/kernels/_dense.pyx"]), build_dir="build"
        ),
    ]
)
