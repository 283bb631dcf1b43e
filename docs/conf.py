"""The site: sphinx-build -W docs build/site. Its pages are the Markdown that a git host shows."""

import inspect
import re
import unicodedata

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer

import moire_relax

project = html_title = "moire_relax"
author = "The moire_relax developers"
release = moire_relax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # for 100 columns
html_math_renderer = "mathml"
html_static_path, html_css_files = ["static"], ["site.css"]
html_show_copyright = False
smartquotes = False  # which would turn --flag into a dash

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"


def plain_signs(app, what, name, value, options, lines):
    """Docstrings write |G| for a length, which would be markup here. Bare fields have no text."""
    if lines and lines[0].startswith("Alias for field number"):
        lines.clear()
    lines[:] = (re.sub(r"(``.*?``)|\|", lambda found: found[1] or r"\|", line) for line in lines)


def public_signature(app, what, name, value, options, signature, returned):
    """A result is not for users to construct, and a model's metaclass hides its arguments."""
    if what != "class":
        return None
    if issubclass(value, moire_relax.RelaxationModel):
        own = list(inspect.signature(value.__init__).parameters.values())[1:]
        named = [x.replace(annotation=x.empty) for x in own if "VAR" not in x.kind.name]
        return str(inspect.Signature(named)), None
    is_returned = name.endswith("Result") or value.__name__ not in moire_relax.__all__
    return ("", None) if is_returned else None


def mathml(translator, node):
    """Typeset as the site is built, so that reading it needs neither scripts nor the web."""
    # Browsers know the calligraphic letters only as characters of their own.
    text = re.sub(
        r"\\mathcal ([A-Z])",
        lambda found: unicodedata.lookup(f"MATHEMATICAL SCRIPT CAPITAL {found[1]}"),
        node.astext(),
    )
    if isinstance(node, nodes.math):
        translator.body.append(convert(text))
    else:  # equations that stand side by side get a line each on a narrow screen
        parts = "".join(convert(part, display="block") for part in text.split(r"\qquad"))
        translator.body.append(f'<div class="math">{parts}</div>')
    raise nodes.SkipNode


def tuple_methods(app, what, name, value, skip, options):
    """Leave out what a named tuple has from tuple."""
    return True if getattr(value, "__objclass__", None) is tuple else None


def setup(app):
    """Sphinx calls this."""
    app.add_html_math_renderer("mathml", (mathml, None), (mathml, None))
    app.add_lexer("csv", TextLexer)
    app.connect("autodoc-process-docstring", plain_signs)
    app.connect("autodoc-process-signature", public_signature)
    app.connect("autodoc-skip-member", tuple_methods)
