"""Sphinx settings. Build the site with: sphinx-build -W docs build/site"""

import re

import paulitrain

project, release = "paulitrain", paulitrain.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
default_role = "py:obj"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["manual.css"]
myst_heading_anchors = 3
# Quotes in the docstrings are those of Python strings.
smartquotes = False

# The docstrings give the types in words.
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
# Warn of a missing docstring, and of a parameter that is left out, unknown or not described.
numpydoc_validation_checks = {"GL08", "PR01", "PR02", "PR07"}

# Users receive these, and never make them.
RESULTS = {"GridFunction", "LowestStates", "MeasurementPlan", "Spectrum", "Stage", "Stencil"}


def show_gallery_scripts(app, name, source):
    """As Markdown the gallery links to its scripts. The site also prints each one."""
    if name != "gallery":
        return
    sections = re.split(r"(?m)^(?=## )", source[0])
    for i, section in enumerate(sections):
        if link := re.search(r"\]\((\S+\.py)\)", section):
            sections[i] += f"\n```{{literalinclude}} {link[1]}\n```\n\n"
    source[0] = "".join(sections)


def hide_constructor(app, what, name, obj, options, signature, returned):
    return ("", None) if name.removeprefix("paulitrain.") in RESULTS else None


def skip_tuple_field(app, what, name, obj, skip, options):
    """A named tuple's own docstring describes its fields."""
    return str(obj.__doc__).startswith("Alias for field") or None


def link_contributing(app, path, parent, source):
    """The README links to a file outside docs/, which the site has as a page."""
    source[0] = source[0].replace("(CONTRIBUTING.md)", "(docs/contributing.md)")


def setup(app):
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-skip-member", skip_tuple_field)
    app.connect("include-read", link_contributing)
    app.connect("source-read", show_gallery_scripts)
