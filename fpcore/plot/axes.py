"""The colours, axes and labels that all plots share."""

from typing import Any

from fpcore.errors import require

INK = "#1f5f8b"  # for the data
FAINT = "#b8bec4"  # for the background
ACCENT = "#c8501e"  # for fitted lines, and for whatever should stand out


def axes(ax: Any, panels: int = 1, height: float = 4.2) -> Any:
    """Return the user's axes, or those of a new figure of this height in inches.

    With several panels, both `ax` and the result are sequences of axes.
    """
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        width = 6.4 if panels == 1 else 3.9 * panels
        _, ax = pyplot.subplots(1, panels, figsize=(width, height), layout="constrained")
    for panel in [ax] if panels == 1 else ax:
        panel.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: Any) -> str:
    """Return a label, or several, as text in which matplotlib will not see mathematics."""
    parts = label if isinstance(label, tuple | list) else [label]
    return ", ".join(map(str, parts)).replace("$", r"\$")
