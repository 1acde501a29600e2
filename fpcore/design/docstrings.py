"""Descriptions of the parameters that the estimators of a design share, written once."""

import re
from collections.abc import Callable
from textwrap import dedent, indent
from typing import TypeVar

from fpcore._docstrings import shared_parameters

T = TypeVar("T")


def describing(**descriptions: str) -> Callable[[T], T]:
    """Return a decorator like `shared_parameters` that also knows these descriptions."""

    def fill_in(placeholder: re.Match[str]) -> str:
        margin, name = placeholder.groups()
        if name not in descriptions:
            return placeholder.group()
        return indent(dedent(descriptions[name]).strip(), margin)

    def decorator(documented: T) -> T:
        if documented.__doc__:
            documented.__doc__ = re.sub(r"(?m)^( *)\{(\w+)\}$", fill_in, documented.__doc__)
        return shared_parameters(documented)

    return decorator


design_parameters = describing(
    variable="""
        variable : str
            The column of values y.
        """,
    at="""
        at : float or array_like
            The thresholds t.
        """,
    missing="""
        missing : {"error", "exclude"}, default "error"
            What to do with a row that lacks a value or a domain. ``"exclude"`` puts it outside
            every domain, and keeps it in the design.
        """,
    interval="""
        interval : {"standard", "normal", "adjusted"}, default "standard"
            The standard interval is Student's, with the domain's own degrees of freedom.
            ``"normal"`` is the estimate ± z standard errors. ``"adjusted"`` also allows for skew,
            and removes the bias of a local variance.
        """,
)
