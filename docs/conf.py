"""Build the site with ``python -m sphinx -W docs docs/_build``."""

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
