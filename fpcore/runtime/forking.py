"""Forking while other threads work.

A forked process has only the thread that forked. A lock that another thread held at that moment
stays locked in it for ever.
"""

import os
import sys
from functools import cached_property
from multiprocessing import current_process
from threading import RLock, get_ident
from traceback import walk_stack

# A thread inside one of these may hold a lock that a worker will need.
_NEEDED_BY_WORKERS = {"fpcore", "formulaic", "importlib", "numba", "numpy", "pandas", "scipy"}


def can_fork() -> bool:
    """Return whether this process may fork workers, with no other thread in the midst of work."""
    if sys.platform != "linux" or current_process().daemon:
        return False
    packages = {
        str(frame.f_globals.get("__name__")).partition(".")[0]
        for thread, innermost in sys._current_frames().items()
        if thread != get_ident()
        for frame, _ in walk_stack(innermost)
    }
    return packages.isdisjoint(_NEEDED_BY_WORKERS)


def _unlock_cached_properties() -> None:
    """Renew the lock that, in Python 3.11, all instances share for each `cached_property`."""
    classes = [
        value
        for name, module in list(sys.modules.items())
        if name.startswith(("fpcore.", "formulaic."))
        for value in getattr(module, "__dict__", {}).values()
        if isinstance(value, type)
    ]
    for owner in classes:
        for attribute in vars(owner).values():
            if isinstance(attribute, cached_property):
                vars(attribute)["lock"] = RLock()


if sys.version_info < (3, 12):
    os.register_at_fork(after_in_child=_unlock_cached_properties)
