"""What the pictures share."""

from typing import Any

from fpcore.errors import require

INK, FAINT, ACCENT = "#1f5f8b", "#b8bec4", "#c8501e"


def axes(ax: Any, panels: int = 1, height: float = 4.2) -> Any:
    if ax is None:
        size = 6.4 if panels == 1 else 3.9 * panels, height
        ax = require("matplotlib.pyplot", "plot").subplots(
            1, panels, figsize=size, layout="constrained"
        )[1]
    for panel in [ax] if panels == 1 else ax:
        panel.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: Any) -> str:
    """A label as it is, and not as mathematics."""
    parts = label if isinstance(label, tuple | list) else [label]
    return ", ".join(map(str, parts)).replace("$", r"\$")
