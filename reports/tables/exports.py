"""The ways out of a table."""

from abc import ABC, abstractmethod

from selectivity.data.files.atomic import PathLike, replacing, write_text
from selectivity.reports.tables import office
from selectivity.reports.tables.grid import Grid
from selectivity.reports.tables.latex import latex


class Exports(ABC):
    """An export to text returns it, and also writes it if given a path."""

    @property
    @abstractmethod
    def _shown(self) -> Grid:
        """As a terminal or a notebook shows it."""

    @property
    def _exported(self) -> Grid:
        return self._shown

    def to_markdown(self, path: PathLike | None = None) -> str:
        return delivered(self._exported.markdown(), path)

    def to_latex(self, path: PathLike | None = None) -> str:
        """A booktabs `tabular` and its notes. With a title they stand in a `table` of their own."""
        return delivered(latex(self._exported), path)

    def to_html(self, path: PathLike | None = None) -> str:
        """A fragment in ASCII, which reads the same under any encoding."""
        return delivered(self._exported.html().encode("ascii", "xmlcharrefreplace").decode(), path)

    def to_docx(self, path: PathLike) -> None:
        """A Word document."""
        with replacing(path) as scratch:
            scratch.write_bytes(office.word(self._exported))

    def to_excel(self, path: PathLike) -> None:
        """An .xlsx workbook, whose numbers are numbers."""
        with replacing(path) as scratch:
            scratch.write_bytes(office.excel(self._exported))

    def html(self) -> str:
        return self._shown.html()

    def __repr__(self) -> str:
        return self._shown.text()

    def _repr_html_(self) -> str:
        return self.html()


def delivered(text: str, path: PathLike | None) -> str:
    if path is not None:
        write_text(path, text)
    return text
