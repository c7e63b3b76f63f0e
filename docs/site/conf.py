"""Settings for `make docs`.

The source folder is the repository's root, so that the README is the front page and
a relative link works both on the site and on a repository host.
"""

import pathlib
import shutil
import sys

HERE = pathlib.Path(__file__).parent
sys.path[:0] = [str(HERE), str(HERE.parents[1])]

# The sidebar. A page that is missing here fails the build.
CONTENTS = {
    "Start here": [
        "notebooks/quick_start",
        "docs/gallery",
        "docs/ideas",
        "docs/solvers",
        "docs/coming-from",
        "docs/troubleshooting",
    ],
    "Your problem": [
        "docs/constraints",
        "docs/output-limits",
        "docs/integers",
        "docs/least-squares",
        "docs/simulators",
        "docs/surrogate",
        "docs/optax",
        "docs/networks",
    ],
    "Larger runs": ["docs/checkpoints", "docs/sweeps", "docs/clusters"],
    "Methods and results": [
        "docs/auto",
        "docs/algorithms",
        "docs/theory",
        "docs/paper",
        "docs/quality",
        "docs/speed",
    ],
    "Reference": [
        "docs/api",
        "docs/reference",
        "docs/details",
        "docs/limits",
        "docs/upgrading",
    ],
    "Working on jzo": ["docs/extending", "docs/architecture", "docs/contributing"],
}
GALLERY = "policy", "sign_network", "circuit", "calibration", "staffing"
SUBPAGES = {
    "docs/gallery": [f"notebooks/{name}" for name in GALLERY],
    "docs/paper": ["notebooks/logistic_regression", "notebooks/two_quadratics"],
}

project = html_title = "jzo"
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "maths",
    "docstrings",
]

nb_execution_mode = "off"
nb_merge_streams = True
nb_render_markdown_format = "myst"  # for tables in a cell's output
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = myst_dmath_allow_space = False
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only, so that "sphere" can be copied into code

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["jzo.css"]
html_copy_source = html_show_copyright = False
copybutton_exclude = ".gp, .go"


def _toctree(pages, *options):
    lines = [":hidden:", *options, "", *(f"/{page}" for page in pages)]
    return "\n\n```{toctree}\n" + "\n".join(lines) + "\n```\n"


def _add_contents(app, name, source):
    """The Markdown files hold no directives, which a repository host would show."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            source[0] += _toctree(pages, f":caption: {caption}")
    elif name in SUBPAGES:
        source[0] += _toctree(SUBPAGES[name])


def _add_index(app, error):
    if error is None:
        shutil.copyfile(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index)
