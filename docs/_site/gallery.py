"""Cards for the notebooks, from their stored outputs, between `<!-- gallery -->` and its end."""

import base64
import json
import re
from pathlib import Path

from pages import toctree
from sphinx.errors import ExtensionError

GALLERY = re.compile(r"<!-- gallery -->.*?<!-- end of gallery -->", re.DOTALL)
CARD = """
````{{container}} gallery-card
![](generated/{stem}.png)

[{title}](../notebooks/{stem}.ipynb)
````
"""


def _cells(path):
    return json.loads(path.read_text(encoding="utf-8"))["cells"]


def _title(path):
    text = "\n".join("".join(c["source"]) for c in _cells(path) if c["cell_type"] == "markdown")
    if not (heading := re.search(r"^# (.+)", text, re.MULTILINE)):
        raise ExtensionError(f"{path.name} has no title.")
    return heading[1]


def _thumbnail(path):
    """The last figure, which is the nearest to the notebook's answer."""
    outputs = [each.get("data", {}) for cell in _cells(path) for each in cell.get("outputs", [])]
    figures = ["".join(each["image/png"]) for each in outputs if "image/png" in each]
    if not figures:
        raise ExtensionError(f"{path.name} has no stored figure for the gallery.")
    return base64.b64decode(figures[-1])


def fill(app, docname, source):
    if not GALLERY.search(source[0]):
        return
    notebooks, folder = sorted(app.srcdir.glob("notebooks/*.ipynb")), Path(app.confdir, "generated")
    for path in notebooks:
        (folder / f"{path.stem}.png").write_bytes(_thumbnail(path))
    cards = "".join(CARD.format(stem=path.stem, title=_title(path)) for path in notebooks)
    children = toctree(f"/notebooks/{path.stem}" for path in notebooks)
    gallery = f"`````{{container}} gallery\n{cards}`````\n\n{children}"
    source[0] = GALLERY.sub(lambda _: gallery, source[0])


def setup(app):
    app.connect("source-read", fill)
