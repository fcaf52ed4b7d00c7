"""Sphinx builds the Markdown pages as they are, and the reference from the docstrings."""

import skpointproc

project = "skpointproc"
release = skpointproc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator,BaseCrossValidator,TransformerMixin,_SetOutputMixin,object",
    "exclude-members": "get_metadata_routing,set_score_request,set_split_request",
}
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
html_theme_options = {"page_width": "1200px"}
