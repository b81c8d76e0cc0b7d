"""Settings of the manual's site. Build it with ``python -m sphinx docs build/site``."""

import inspect

import fidsurv


def own_members(cls):
    """Return a class's public members, without those that only pandas or statsmodels defines."""
    bases = [base for base in cls.__mro__ if base.__module__.startswith("fidsurv")]
    return sorted({name for base in bases for name in vars(base) if not name.startswith("_")})


project = "fidsurv"
release = fidsurv.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["benchmarks", "**/.ipynb_checkpoints"]
templates_path = ["_templates"]

myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3
# Options such as --sets and quoted formulas must stay as they were typed.
smartquotes = False
# The tests run the notebooks, and compare their outputs with the stored ones that are shown here.
nb_execution_mode = "off"

# The reference is made from `fidsurv.__all__`, so a new public name appears in it by itself.
autosummary_ignore_module_all = False
classes = inspect.getmembers(fidsurv, inspect.isclass)
autosummary_context = {"own_members": {name: own_members(cls) for name, cls in classes}}
autodoc_typehints = "none"
default_role = "py:obj"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"fidsurv {release}"
html_show_copyright = False
html_copy_source = False
# A browser will not fetch the excerpts for a site that is opened from a folder.
html_show_search_summary = False
html_static_path = ["_static"]
html_css_files = ["tables.css"]


def link_to_front_page(app, name, source):
    """Point links to the README at the front page, which includes it."""
    source[0] = source[0].replace("](../README.md", "](index.md")


def setup(app):
    app.connect("source-read", link_to_front_page)
