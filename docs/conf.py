"""Build the site with ``python -m sphinx -W docs docs/_build``."""

import re

import sknnqp

project = "sknnqp"
release = sknnqp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "literal"
html_show_copyright = False
html_theme_options = {"page_width": "1150px"}
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
numpydoc_show_class_members = False
autodoc_typehints = "none"


def escape_fitted_names(app, what, name, obj, options, lines):
    """In a shape such as (n_components_,), reStructuredText would read the name as a link."""
    lines[:] = [re.sub(r"(?<=[a-z])_(?=[,)])", r"\\_", s) if "shape (" in s else s for s in lines]


def setup(app):
    app.connect("autodoc-process-docstring", escape_fitted_names)
