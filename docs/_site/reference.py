"""A page for each public name, from its docstring, and links to those from the manual."""

import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import pending_xref

import selectivity as sl

DOCS = Path(__file__).parents[1]
# Of these classes, only the arguments in the headings of extending.md are public.
PARTLY_PUBLIC = dict(
    re.findall(r"^#+ `sl\.(\w+)(\(.*\))`", (DOCS / "extending.md").read_text("utf-8"), re.MULTILINE)
)
# These come from the library, so their constructors are private.
NOT_CONSTRUCTED = ("Fit", "Model", "HypothesisTest")
OWNERS = {"sl": "selectivity", "fit": "selectivity.Fit", "model": "selectivity.Model"}


def _directive(name):
    value = getattr(sl, name)
    if inspect.ismodule(value):
        return "\n".join(
            f".. py:function:: {name}.{each}{_bare(function)}\n\n{_indented(function)}\n"
            for each, function in inspect.getmembers(value, inspect.isfunction)
            if not each.startswith("_") and function.__module__ == value.__name__
        )
    if inspect.isfunction(value):
        return f".. autofunction:: {name}"
    if not inspect.isclass(value):
        return f".. py:function:: {name}(x)\n\n{_indented(value)}"
    if issubclass(value, Exception):
        return f".. autoexception:: {name}"
    members = "\n   :members:" * (value in (sl.Fit, sl.Model))
    fitted = issubclass(value, sl.Model) and value is not sl.Model
    more = "\n\nIts methods are those of :py:class:`Model`." * fitted
    return f".. autoclass:: {name}{PARTLY_PUBLIC.get(name, '')}{members}{more}"


def _bare(function):
    arguments = inspect.signature(function).parameters.values()
    return inspect.Signature([each.replace(annotation=each.empty) for each in arguments])


def _indented(value):
    return "\n".join(f"   {line}" for line in inspect.getdoc(value).splitlines())


def write_pages(app, config):
    folder = DOCS / "generated"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name in sl.__all__:
        text = (
            f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: selectivity\n\n{_directive(name)}\n"
        )
        (folder / f"{name}.rst").write_text(text, encoding="utf-8")


def hide_constructor(app, what, name, value, options, signature, returns):
    return ("", None) if name.removeprefix("selectivity.") in NOT_CONSTRUCTED else None


def hide_private_fields(app, what, name, value, options, lines):
    if public := PARTLY_PUBLIC.get(name.removeprefix("selectivity.")):
        names, text = re.findall(r"[(\s](\w+)", public), "\n".join(lines)
        field = r"^    (\w+): .*(?:\n        .*)*\n?"
        text = re.sub(field, lambda found: found[0] * (found[1] in names), text, flags=re.MULTILINE)
        lines[:] = text.replace("Attributes:", "Args:").split("\n")


def as_restructured_text(app, what, name, value, options, lines):
    """The docstrings are written for `help`, where a name may have a plural."""
    lines[:] = [re.sub(r"(`\w+`)(?=\w)", r"\1\\ ", line) for line in lines]
    if what == "property" and lines:
        # Napoleon takes whatever precedes a property's first colon for its type.
        lines[0] = f": {lines[0]}"


def link_names(app, doctree):
    """`sl.name` links to its docstring on any page, and a member does on the list of names."""
    owners = "|".join(OWNERS) if app.env.docname == "docs/api" else "sl"
    for node in list(doctree.findall(nodes.literal)):
        found = re.match(rf"({owners})\.([\w.]*\w)", node.astext())
        if found and isinstance(node.parent, nodes.paragraph) and found[2] != "model":
            target = f"{OWNERS[found[1]]}.{found[2]}"
            link = pending_xref(
                "", node.deepcopy(), refdomain="py", reftype="obj", reftarget=target
            )
            if found[2] == "datasets":
                link.attributes |= {"refdomain": "std", "reftype": "doc", "refexplicit": True}
                link["reftarget"] = "/docs/generated/datasets"
            link.source, link.line = node.source, node.line
            node.replace_self(link)


def setup(app):
    app.connect("config-inited", write_pages)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-process-docstring", hide_private_fields, priority=400)
    app.connect("autodoc-process-docstring", as_restructured_text, priority=400)
    app.connect("doctree-read", link_names, priority=600)
