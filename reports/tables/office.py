"""A laid-out table as a Word document or an Excel workbook."""

import io
import re
from typing import Any

from selectivity.reports.tables.grid import Grid, Line, joined, starred

_NUMBER = re.compile(r"(\(?)(-?\d[\d,]*(?:\.(\d+))?)(\)?\**)")
_TEXT_WIDTH = 6.5


def _rows(grid: Grid) -> list[tuple[Line, list[str], bool]]:
    """Each line, its texts, and whether a rule runs above it."""
    return [
        (line, [line.label, *map(joined, line.cells)], line is part[0])
        for part in (grid.head, grid.body, grid.foot)
        for line in part
    ]


def _below(grid: Grid) -> list[str]:
    notes = [" ".join(grid.notes)] if grid.journal else grid.notes
    return [*filter(None, notes), *(f"Warning: {each}" for each in grid.warnings)]


def _widths(grid: Grid) -> list[int]:
    """In characters."""
    texts = [texts for line, texts, _ in _rows(grid) if line.cells]
    return [max(8, *map(len, column)) + 3 for column in zip(*texts, strict=True)]


def word(grid: Grid) -> bytes:
    import docx
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches, Pt

    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    section, style = document.sections[0], document.styles["Normal"]
    section.left_margin = section.right_margin = Inches(1)
    style.font.name, style.font.size = "Times New Roman", Pt(10)
    style.paragraph_format.space_after, style.paragraph_format.line_spacing = Pt(0), 1
    if grid.title:
        caption = document.add_paragraph()
        caption.add_run(grid.title).bold, caption.paragraph_format.space_after = True, Pt(4)
    rows, widths = _rows(grid), _widths(grid)
    table = document.add_table(len(rows), grid.columns + 1)
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Inches(_TEXT_WIDTH * width / sum(widths))
    for number, (row, (line, texts, ruled)) in enumerate(zip(table.rows, rows, strict=True), 1):
        cells = row.cells
        for cell, column in zip(cells, table.columns, strict=True):
            cell.width = column.width
            _rule(cell, ["top"] * ruled + ["bottom"] * (number == len(rows)))
        if line.kind == "heading":
            cells[0].merge(cells[-1]).paragraphs[0].add_run(line.label).italic = True
            continue
        label = cells[0].paragraphs[0]
        label.add_run(line.label)
        label.paragraph_format.left_indent = Pt(8 * line.indented)
        for cell, text in zip(cells[1:], texts[1:], strict=True):
            paragraph, (value, stars) = cell.paragraphs[0], starred(text, line)
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
            paragraph.add_run(
                value if line.kind == "head" else re.sub(r"(?<!\w)-(?=\d)", "\u2212", value)
            )
            paragraph.add_run(stars)
    for text in _below(grid):
        paragraph = document.add_paragraph()
        paragraph.add_run(text).font.size, paragraph.paragraph_format.space_before = Pt(9), Pt(4)
    content = io.BytesIO()
    document.save(content)
    return content.getvalue()


def _rule(cell: Any, sides: list[str]) -> None:
    """python-docx has no borders of its own."""
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    lines = "".join(f'<w:{side} w:val="single" w:sz="6" w:color="000000"/>' for side in sides)
    if lines:
        borders = parse_xml(f"<w:tcBorders {nsdecls('w')}>{lines}</w:tcBorders>")
        cell._tc.get_or_add_tcPr().append(borders)  # noqa: SLF001


def excel(grid: Grid) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    book = Workbook()
    sheet, rule, rows = book.active, Side(style="thin"), _rows(grid)
    sheet.title, sheet.sheet_view.showGridLines = "Table", False

    def write(row: int, column: int, text: str) -> Any:
        cell = sheet.cell(row, column, text or None)
        # Text that starts with = would otherwise be saved as a formula.
        cell.data_type = "s" if text else "n"
        return cell

    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    if grid.title:
        write(1, 1, grid.title).font = Font(bold=True)
    first, widths = 1 + bool(grid.title), _widths(grid)
    for row, (line, texts, ruled) in enumerate(rows, first):
        last = row == first + len(rows) - 1
        for column, text in enumerate(texts + [""] * (len(widths) - len(texts)), 1):
            cell = write(row, column, text)
            cell.border = Border(top=rule if ruled else None, bottom=rule if last else None)
            cell.font = Font(italic=line.kind == "heading")
            indented = Alignment(horizontal="left", indent=int(line.indented))
            cell.alignment = indented if column == 1 else Alignment(horizontal="center")
            if column > 1 and line.kind != "head" and (found := _NUMBER.fullmatch(text)):
                before, number, decimals, after = found.groups("")
                digits = ("#,##0" if "," in number else "0") + (
                    decimals and "." + "0" * len(decimals)
                )
                cell.value = float(number.replace(",", ""))
                cell.number_format = ";".join(
                    f'"{before}{sign}"{digits}"{after}"'.replace('""', "") for sign in ("", "-")
                )
    for row, text in enumerate(_below(grid), first + len(rows)):
        write(row, 1, text).alignment = Alignment(wrap_text=True, vertical="top")
        sheet.merge_cells(start_row=row, end_row=row, start_column=1, end_column=len(widths))
        sheet.row_dimensions[row].height = 15 * (1 + len(text) // sum(widths))
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
