"""Lets Python run in the project's folder after a plain `pip install .`.

The sources then hide the installed package, which alone has the compiled modules.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

if find_spec("fpcore.kernels._native") is None:
    sys.modules["fpcore.kernels"].__path__.extend(
        str(Path(folder, "fpcore", "kernels")) for folder in sys.path
    )
    if find_spec("fpcore.kernels._native") is None:
        raise ImportError("fpcore's core is not compiled. Run `pip install .` in its folder.")
