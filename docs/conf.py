"""The manual as a site. CONTRIBUTING.md has the command that builds it."""

import sys
from pathlib import Path

import fconn

sys.path.insert(0, str(Path(__file__).parent / "_site"))

import gallery

project = "fconn"
author = copyright = "The fconn developers"
release = fconn.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "mathml",
    "pages",
    "reference",
]
exclude_patterns = ["_site"]
myst_heading_anchors = 4
smartquotes = False  # It would curl the quotes of values, and join the dashes of flags.
highlight_language = "none"

default_role = "py:obj"
autodoc_typehints = "none"  # The docstrings give the types in words.
autodoc_member_order = "bysource"
autosummary_generate = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "generated/tutorials",
    "ignore_pattern": r"paper_tables\.py",
    "filename_pattern": gallery.runnable_pattern(),
    "reset_argv": "gallery.arguments",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "image_srcset": ["2x"],
    "download_all_examples": False,
    "notebook_extensions": set(),  # The tutorials read a command line, which notebooks lack.
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
    "remove_config_comments": True,
}

html_theme = "pydata_sphinx_theme"
html_title = f"fconn {release}"
html_math_renderer = "mathml"
html_show_sourcelink = False
templates_path = ["_site/templates"]
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_sidebars = {"**": ["contents.html"]}
html_theme_options = {
    "navbar_center": [],
    "secondary_sidebar_items": ["page-toc"],
    "footer_end": [],
}
