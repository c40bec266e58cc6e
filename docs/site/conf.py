"""The manual as a site. `make site` builds it from the Markdown, the notebooks and the docstrings."""

from typing import Any

project = html_title = "ictal"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md"]
include_patterns += ["docs/*.md", "docs/site/*.rst", "checkpoints/*.md", "benchmarks/*.md", "notebooks/*"]
exclude_patterns = [".venv", "build", "data", "examples/node_modules", "runs"]
html_theme = "furo"
html_extra_path = ["index.html"]
html_show_copyright = html_copy_source = False
myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests run them
default_role = "code"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
suppress_warnings = ["misc.highlighting_failure"]

_PARTS = {
    "Using ictal": [f"docs/{page}" for page in ("tutorial", "data", "training", "evaluation", "deployment", "review")],
    "Methods and results": ["docs/methods", "docs/results", "checkpoints/README", "benchmarks/*"],
    "Notebooks": ["notebooks/*"],
    "Reference": ["docs/reference", "docs/site/reference", "docs/formats"],
    "The project": ["CHANGELOG", "docs/architecture", "CONTRIBUTING"],
}


def _add_contents(app: Any, name: str, source: list[str]) -> None:
    """Here, so that the README stays plain Markdown."""
    if name == root_doc:
        for caption, pages in _PARTS.items():
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```\n"])


def setup(app: Any) -> None:
    from pygments.lexers import TextLexer

    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _add_contents)
