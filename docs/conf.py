"""The site: sphinx-build -W docs build/site. Its pages are the Markdown that a git host shows."""

import inspect
import re

from pygments.lexers.special import TextLexer

import moire_relax

project = html_title = "moire_relax"
author = "The moire_relax developers"
release = moire_relax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme = "furo"
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # for 100 columns
html_show_copyright = False
smartquotes = False  # which would turn --flag into a dash

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"


def plain_signs(app, what, name, value, options, lines):
    """Docstrings write |G| for a length, which would be markup here. Bare fields have no text."""
    if lines and lines[0].startswith("Alias for field number"):
        lines.clear()
    lines[:] = (re.sub(r"(``.*?``)|\|", lambda found: found[1] or r"\|", line) for line in lines)


def model_signature(app, what, name, value, options, signature, returned):
    """A model's metaclass takes any arguments, and so hides those of its class."""
    if what == "class" and issubclass(value, moire_relax.RelaxationModel):
        own = list(inspect.signature(value.__init__).parameters.values())[1:]
        named = [x.replace(annotation=x.empty) for x in own if "VAR" not in x.kind.name]
        return str(inspect.Signature(named)), None
    return None


def tuple_methods(app, what, name, value, skip, options):
    """Leave out what a named tuple has from tuple."""
    return True if getattr(value, "__objclass__", None) is tuple else None


def setup(app):
    """Sphinx calls this."""
    app.add_lexer("csv", TextLexer)
    app.connect("autodoc-process-docstring", plain_signs)
    app.connect("autodoc-process-signature", model_signature)
    app.connect("autodoc-skip-member", tuple_methods)
