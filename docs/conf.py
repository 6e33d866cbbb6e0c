"""The manual as a site. The README is its front page, and that page's table gives the order of the others."""

import re
from pathlib import Path

project = html_title = "tune-plasticity"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")


def _for_the_site(app, name, source):
    if name == "index":
        pages = re.findall(r"^\| \[.*?\]\(docs/(\w+)\.md\)", README, re.MULTILINE)
        contents = "\n".join(["```{toctree}", ":hidden:", *pages, "reference", "```"])
        source[0] = (
            re.sub(r"\]\((?!https?:|#)", "](../", README).replace("](../docs/", "](") + "\n" + contents
        )
    source[0] = source[0].replace("](../README.md", "](index.md")
    # Other files become downloads, but a folder or a page outside the manual has no link.
    source[0] = re.sub(r"\[([^\]]+)\]\(\.\./\w+(\.md)?\)", r"\1", source[0])


def _plain_bars(app, kind, name, target, options, lines):
    """In our docstrings, |x| is a magnitude and no substitution."""
    lines[:] = [re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", _plain_bars)
    app.connect("source-read", _for_the_site)


html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
