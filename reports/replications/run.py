"""Rebuild one paper's tables, and write the page with its figures."""

from importlib import import_module
from pathlib import Path

from selectivity.data.errors import choose
from selectivity.data.files.atomic import PathLike, folder, replacing, write_text

NAMES = ("heckman", "schwiebert", "mroz", "klein-vella", "arnold-joshi")


def write(name: str, directory: PathLike = ".", quick: bool = False) -> Path:
    """Write NAME.md, its figures and any appendix into `directory`, and return the page's path."""
    module = choose("name", name, NAMES).replace("-", "_")
    directory = folder(directory)
    page = import_module(f"{__package__}.{module}").replicate(quick=quick)
    for file_name, figure in page.figures.items():
        with replacing(directory / file_name) as scratch:
            figure.savefig(scratch)
    for file_name, appendix in page.appendices.items():
        write_text(directory / file_name, appendix.markdown())
    # The page comes last, so that it never points at a figure that isn't there.
    path = directory / f"{name}.md"
    write_text(path, page.markdown())
    return path
