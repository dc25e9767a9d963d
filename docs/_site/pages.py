"""What a page shows on the site alone, asked for by comments that GitHub hides.

| comment | the site has |
|---|---|
| `<!-- contents -->` | the pages that the table's rows below start with, as this page's children |
| `<!-- source -->` | the likelihood that the last link before it names, less its imports |
| `<!-- site: TEXT -->` | TEXT, which is MyST |
"""

import re

from docutils import nodes

CONTENTS = re.compile(r"<!-- contents -->\n+((?:\|.*\n)+)")
FIRST_CELL = re.compile(r"^\| \[([^]]+)\]\(([^)#]+)\.md\)", re.MULTILINE)
SOURCE = re.compile(r"\[([^]]+)\]\(([^)]+\.py)\)([^[]*?)<!-- source -->")
SITE = re.compile(r"<!-- site:\s(.*?)\s-->", re.DOTALL)
FRONT = """<!DOCTYPE html>
<meta charset="utf-8">
<meta http-equiv="refresh" content="0; url={0}">
<a href="{0}">The manual</a>
"""


def toctree(entries):
    return "```{toctree}\n:hidden:\n\n" + "".join(f"{each}\n" for each in entries) + "```\n"


def _contents(match):
    rows = FIRST_CELL.findall(match[1])
    return f"{match[1]}\n" + toctree(f"{title.replace('`', '')} <{path}>" for title, path in rows)


def _source(match):
    words, path, rest = match.groups()
    return f"{words}{rest}```{{literalinclude}} {path}\n:class: source\n:start-at: (row: Row\n```"


def expand(app, docname, source):
    if app.env.doc2path(docname).suffix == ".md":
        text = CONTENTS.sub(_contents, source[0])
        source[0] = SITE.sub(r"\1", SOURCE.sub(_source, text))


def mark_short_code(app, doctree):
    """Let a long signature in a table wrap, and keep a short name in one piece."""
    for node in doctree.findall(nodes.literal):
        if len(node.astext()) <= 24:
            node["classes"].append("short")


def write_front(app, error):
    if error is None:
        home = app.builder.get_target_uri(app.config.root_doc)
        (app.outdir / "index.html").write_text(FRONT.format(home), encoding="utf-8")


def setup(app):
    app.connect("source-read", expand)
    app.connect("doctree-read", mark_short_code)
    app.connect("build-finished", write_front)
