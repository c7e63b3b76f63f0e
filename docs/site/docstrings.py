"""Fits the docstrings, which are written for `help`, to the site's reference."""

import itertools
import re
import textwrap

from docutils import nodes
from docutils.parsers.rst import Directive
from sphinx import addnodes

SECTION = re.compile(r"[A-Z]\w+:")
CODE = re.compile(r"`[^`]+`(?P<suffix>\w)?")
PUBLIC_NAME = re.compile(r"(?:jzo\.)?(?P<name>[\w.]+)(\(.*\))?")


class Formula(Directive):
    """Lines of maths in plain text, in which no character is markup."""

    has_content = True

    def run(self):
        lines = [nodes.line(text=line) for line in self.content]
        return [nodes.line_block("", *lines, classes=["formula"])]


def _separate_suffix(match):
    """reStructuredText needs a break between `Name` and a plural's s."""
    return match[0][:-1] + "\\ " + match["suffix"] if match["suffix"] else match[0]


def _adapt(app, what, name, member, options, lines):
    """An indented block above the first section is a formula."""
    prose = list(itertools.takewhile(lambda line: not SECTION.fullmatch(line), lines))
    adapted = []
    for is_indented, block in itertools.groupby(prose, lambda line: line[:1] == " "):
        if is_indented:
            formula = textwrap.indent(textwrap.dedent("\n".join(block)), "    ")
            block = [".. formula::", "", *formula.splitlines()]
        adapted += block
    text = "\n".join(adapted + lines[len(prose) :])
    lines[:] = CODE.sub(_separate_suffix, text).split("\n")


def _link_names(app, tree):
    """Links `jzo.name` to the reference, and on the API page a bare `name` too."""
    for code in list(tree.findall(nodes.literal)):
        text = code.astext()
        match = PUBLIC_NAME.fullmatch(text)
        is_meant = text.startswith("jzo.") or app.env.docname == "docs/api"
        if match and is_meant and isinstance(code.parent, nodes.paragraph):
            target = f"jzo.{match['name']}"
            link = addnodes.pending_xref(
                "", code.deepcopy(), refdomain="py", reftype="obj", reftarget=target
            )
            code.replace_self(link)


def setup(app):
    app.add_directive("formula", Formula)
    app.connect("autodoc-process-docstring", _adapt, priority=400)  # before napoleon
    app.connect("doctree-read", _link_names)
