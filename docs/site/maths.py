"""Renders maths while the site is built, so that it needs no script and no network.

LaTeX becomes MathML. In running text and docstrings, where formulas are written as
x_{k+1} or k^2, the indices are lowered and the powers raised.
"""

import re

from docutils import nodes
from latex2mathml.converter import convert

SCRIPT = re.compile(
    r"(?<=\S)_(?:\{(?P<sub>[^}]+)\}|(?P<letter>[^\W_])(?![A-Za-z0-9_]))"
    r"|(?<=\S)\^(?:\((?P<sup>[^)]+)\)|(?P<word>-?[\d.]*\d|[a-z_]+|¼))"
)
# The name of a parameter, such as probed_x, is set in bold.
VERBATIM = nodes.FixedTextElement, nodes.literal, nodes.math, nodes.raw, nodes.strong


def _inline(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block(writer, node):
    for line in node.astext().strip().split("\n\n"):
        writer.body.append(convert(line, display="block"))
    raise nodes.SkipNode


def _with_scripts(text):
    end = 0
    for match in SCRIPT.finditer(text):
        kind = nodes.subscript if match[0].startswith("_") else nodes.superscript
        yield nodes.Text(text[end : match.start()])
        yield kind(text=match[match.lastgroup])
        end = match.end()
    yield nodes.Text(text[end:])


def _is_verbatim(node):
    return node is not None and (
        isinstance(node, VERBATIM) or _is_verbatim(node.parent)
    )


def _set_scripts(app, tree, name):
    for text in list(tree.findall(nodes.Text)):
        if SCRIPT.search(text) and not _is_verbatim(text):
            text.parent.replace(text, list(_with_scripts(text.astext())))


def setup(app):
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    app.connect("doctree-resolved", _set_scripts)
