"""The site's settings. Its source is the whole repository, so that one link serves both places."""

import sys
from pathlib import Path

import selectivity

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "selectivity"
release = selectivity.__version__

root_doc = "docs/index"
include_patterns = [
    "docs/**",
    "notebooks/*.ipynb",
    "reports/replications/*.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
]
exclude_patterns = [".*", "build", "tests", "docs/_site", "**/.ipynb_checkpoints"]

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "pages",
    "gallery",
    "reference",
]
nitpicky = True
smartquotes_action = "D"  # Dashes alone: a prime or a string must keep its straight quotes.

# Markdown as GitHub reads it: its anchors, its maths, and prices that are not maths.
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_dmath_allow_digits = False
myst_dmath_allow_space = False
myst_dmath_double_inline = True

nb_execution_mode = "off"
nb_merge_streams = True
nb_render_markdown_format = "myst"

default_role = "literal"
autodoc_typehints = "none"
napoleon_numpy_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = "selectivity"
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
html_copy_source = False
html_use_index = False
html_domain_indices = False
html_show_copyright = False
html_sidebars = {root_doc: []}
html_theme_options = {
    "navbar_align": "left",
    "secondary_sidebar_items": ["page-toc"],
    "show_toc_level": 2,
    "footer_start": [],
    "footer_end": ["sphinx-version"],
}
