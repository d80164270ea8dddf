"""Builds the manual as a site: ``sphinx-build -W docs build/site``."""

import inspect

import netfield

project = "netfield"
release = version = netfield.__version__
author = "The netfield developers"
copyright = "2026, the netfield developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"netfield {release}"
html_static_path = ["static"]
html_css_files = ["wide.css"]
default_role = "py:obj"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

templates_path = ["templates"]
exclude_patterns = ["templates"]
autodoc_typehints = "none"  # the docstrings describe the types in words
autodoc_member_order = "groupwise"
# The types in the docstrings are words, such as "table or path", and must not become links.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
rst_prolog = ".. |colon| unicode:: U+003A\n   :ltrim:"

# Users make these; the constructors of all other classes are private.
_CONSTRUCTED = ("Panel", "Field", "Graph", "Longitudinal", "Neighborhood", "GibbsChain")


def _hide_private_constructor(app, what, name, value, options, signature, returns):
    made_by_users = inspect.isclass(value) and (
        value.__name__ in _CONSTRUCTED
        or (issubclass(value, netfield.Model | netfield.Process) and not inspect.isabstract(value))
    )
    return ("", None) if inspect.isclass(value) and not made_by_users else None


def _keep_colon(app, what, name, value, options, lines):
    """Napoleon would take all before a colon in a property's first line for its type."""
    if what == "property" and lines:
        lines[0] = lines[0].replace(": ", " |colon| ")


def setup(app):
    app.connect("autodoc-process-docstring", _keep_colon, priority=400)
    app.connect("autodoc-process-signature", _hide_private_constructor)
