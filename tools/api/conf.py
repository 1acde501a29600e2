"""Sphinx's settings for the API pages. `python tools/api/build.py` uses them."""

from typing import Any

from docutils import nodes
from sphinx import addnodes

project = "fpcore"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_markdown_builder"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
smartquotes = False
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False


def simplify(app: Any, document: nodes.document) -> None:
    """Replace markup that reads badly as plain Markdown by its text."""
    for kind in (addnodes.pending_xref, addnodes.literal_emphasis, nodes.abbreviation):
        for node in list(document.findall(kind)):
            node.parent.replace(node, nodes.Text(node.astext()))


def setup(app: Any) -> None:
    """Register `simplify` with Sphinx."""
    app.connect("doctree-read", simplify)
