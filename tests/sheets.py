"""Writes the same synthetic sheets as each kind of workbook: xlsx by openpyxl, xls by xlwt, the others by hand."""

import io
import re
import zipfile
from dataclasses import dataclass, field
from datetime import date
from xml.sax.saxutils import escape, quoteattr

import openpyxl
import xlwt
from openpyxl.utils import get_column_letter, range_boundaries

import lossflow

HEADER = ["obligor_id", "ead", "lgd", "pd", "sector"]
KINDS = ["xlsx", "xls", "ods", "xml"]
# As LibreOffice 7.4 writes these codes.
_TWO_PLACES = '<number:number number:decimal-places="2" number:min-integer-digits="1"/>'
_GROUPED = '<number:number number:decimal-places="0" number:min-integer-digits="1" number:grouping="true"{}/>'
ODS_STYLES = {
    "0.00%": ("percentage", f"{_TWO_PLACES}<number:text>%</number:text>"),
    '0.00"%"': ("number", f"{_TWO_PLACES}<number:text>%</number:text>"),
    "#,##0,": ("number", _GROUPED.format(' number:display-factor="1000"')),
    "[$€-407]#,##0": ("currency", "<number:currency-symbol>€</number:currency-symbol>" + _GROUPED.format("")),
    '#,##0 "GBP"': ("number", _GROUPED.format("") + "<number:text> GBP</number:text>"),
    "00000": ("number", '<number:number number:decimal-places="0" number:min-integer-digits="5"/>'),
}


@dataclass
class Formatted:
    value: float
    code: str


@dataclass
class Page:
    """A sheet. Text that starts with = is a formula without a value, and with # an error."""

    rows: list
    title: str = "Loans"
    merges: list = field(default_factory=list)
    hidden_rows: tuple = ()
    hidden_columns: tuple = ()
    hidden: bool = False

    def cells(self):
        for row, cells in enumerate(self.rows, start=1):
            for column, cell in enumerate(cells, start=1):
                if cell is not None:
                    yield (row, column, *((cell.value, cell.code) if isinstance(cell, Formatted) else (cell, None)))

    def spans(self):
        """Further rows and columns that a cell covers."""
        bounds = map(range_boundaries, self.merges)
        return {(top, left): (bottom - top, right - left) for left, top, right, bottom in bounds}

    def by_row(self):
        rows = {row: {} for row in range(1, len(self.rows) + 1)}
        for row, column, value, code in self.cells():
            rows[row][column] = (value, code)
        return rows.items()


def workbook(kind, *pages):
    return {"xlsx": _xlsx, "xls": _xls, "ods": _ods, "xml": _spreadsheetml, "html": _html}[kind](pages)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def edited(content, part, pattern, new):
    """A zipped workbook with a pattern replaced in one of its parts."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = {name: archive.read(name) for name in archive.namelist()}
    members[part], count = re.subn(pattern, new, members[part].decode())
    assert count
    return zipped(members)


def load(path, limits=None, **settings):
    return lossflow.load(path, {}, config={"portfolio": settings, "input_limits": limits}).portfolio


def codes(portfolio):
    return {note.code: note for note in portfolio.notes}


def _saved(book):
    book.save(content := io.BytesIO())
    return content.getvalue()


def _xlsx(pages):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for page in pages:
        sheet = book.create_sheet(page.title)
        sheet.sheet_state = "hidden" if page.hidden else "visible"
        for row, column, value, code in page.cells():
            cell = sheet.cell(row, column, value)
            cell.number_format = code or cell.number_format
        for merge in page.merges:
            sheet.merge_cells(merge)
        for row in page.hidden_rows:
            sheet.row_dimensions[row].hidden = True
        for column in page.hidden_columns:
            sheet.column_dimensions[get_column_letter(column)].hidden = True
    return _saved(book)


def _xls(pages):
    book = xlwt.Workbook()
    for page in pages:
        sheet = book.add_sheet(page.title)
        sheet.visibility = int(page.hidden)
        for row, column, value, code in page.cells():
            style = xlwt.easyxf(num_format_str=code or ("yyyy-mm-dd" if isinstance(value, date) else "General"))
            if str(value).startswith("#"):
                sheet.row(row - 1).set_cell_error(column - 1, "#N/A!" if value == "#N/A" else value)
            else:
                sheet.write(row - 1, column - 1, xlwt.Formula(value[1:]) if str(value)[0] == "=" else value, style)
        for (top, left), (down, across) in page.spans().items():
            sheet.merged_ranges.append((top - 1, top - 1 + down, left - 1, left - 1 + across))
        for row in page.hidden_rows:
            sheet.row(row - 1).hidden = True
        for column in page.hidden_columns:
            sheet.col(column - 1).hidden = True
    return _saved(book)


def _ods_cell(value, code, span):
    spans = ' table:number-rows-spanned="{}" table:number-columns-spanned="{}"'.format(*(n + 1 for n in span))
    if isinstance(value, date):
        kind = f'office:value-type="date" office:date-value="{value}"'
    elif not isinstance(value, str):
        kind = f'office:value-type="float" office:value="{value}"'
        kind += f' table:style-name="c{list(ODS_STYLES).index(code)}"' if code else ""
    elif value.startswith("="):
        return f'<table:table-cell table:formula="of:{value}"/>'
    else:
        kind = 'office:value-type="string"' + ' table:formula="of:=A1"' * value.startswith("#")
    comment = "<office:annotation><text:p>Checked</text:p></office:annotation>"
    return f"<table:table-cell {kind}{spans}>{comment}<text:p>{escape(str(value))}</text:p></table:table-cell>"


def ods_document(tables):
    names = {"office": "office", "table": "table", "text": "text", "style": "style", "number": "datastyle"}
    spaces = " ".join(f'xmlns:{a}="urn:oasis:names:tc:opendocument:xmlns:{b}:1.0"' for a, b in names.items())
    styles = '<style:style style:name="hidden"><style:table-properties table:display="false"/></style:style>'
    for place, (kind, parts) in enumerate(ODS_STYLES.values()):
        styles += f'<number:{kind}-style style:name="n{place}">{parts}</number:{kind}-style>'
        styles += f'<style:style style:name="c{place}" style:data-style-name="n{place}"/>'
    content = (
        f"<office:document-content {spaces}><office:automatic-styles>{styles}</office:automatic-styles>"
        f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body></office:document-content>"
    )
    return zipped({"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": content})


def _ods(pages):
    text = ""
    collapsed = ' table:visibility="collapse"'
    for page in pages:
        text += f'<table:table table:name="{page.title}" table:style-name="{"hidden" * page.hidden}">'
        for column in range(1, max(page.hidden_columns, default=0) + 1):
            text += f"<table:table-column{collapsed * (column in page.hidden_columns)}/>"
        for row, cells in page.by_row():
            text += f"<table:table-row{collapsed * (row in page.hidden_rows)}>"
            for column in range(1, max(cells, default=0) + 1):
                span = page.spans().get((row, column), (0, 0))
                text += _ods_cell(*cells[column], span) if column in cells else "<table:table-cell/>"
            text += '<table:table-cell table:number-columns-repeated="16000"/></table:table-row>'
        text += '<table:table-row table:number-rows-repeated="1048000"><table:table-cell/></table:table-row>'
        text += "</table:table>"
    return ods_document(text)


def _spreadsheetml(pages):
    space = "urn:schemas-microsoft-com:office:spreadsheet"
    text = f'\n<?xml version="1.0"?><Workbook xmlns="{space}" xmlns:ss="{space}"><Styles>'
    for place, code in enumerate(ODS_STYLES):
        text += f'<Style ss:ID="s{place}"><NumberFormat ss:Format={quoteattr(code)}/></Style>'
    text += "</Styles>"
    for page in pages:
        text += f'<Worksheet ss:Name="{page.title}"><Table>'
        text += "".join(f'<Column ss:Index="{column}" ss:Hidden="1"/>' for column in page.hidden_columns)
        for row, cells in page.by_row():
            text += f'<Row ss:Hidden="{int(row in page.hidden_rows)}">'
            for column, (value, code) in cells.items():
                down, across = page.spans().get((row, column), (0, 0))
                text += f'<Cell ss:Index="{column}" ss:MergeDown="{down}" ss:MergeAcross="{across}"'
                text += f' ss:StyleID="s{list(ODS_STYLES).index(code)}"' if code else ""
                kind = {str: "Error" if str(value)[0] == "#" else "String", date: "DateTime"}.get(type(value), "Number")
                data = f'><Data ss:Type="{kind}">{escape(str(value))}</Data>'
                text += f' ss:Formula="{value}">' if str(value)[0] == "=" else data
                text += "<Comment><ss:Data>Checked</ss:Data></Comment></Cell>"
            text += "</Row>"
        visible = "<Visible>SheetHidden</Visible>" * page.hidden
        text += f"</Table><WorksheetOptions>{visible}</WorksheetOptions></Worksheet>"
    return f"{text}</Workbook>".encode()


def _html(pages):
    [page] = pages
    covered = set()
    for (top, left), (down, across) in page.spans().items():
        covered |= {(top + row, left + column) for row in range(down + 1) for column in range(across + 1)}
    text = "<html><body><table>"
    for row, cells in page.by_row():
        text += '<tr style="display: none">' if row in page.hidden_rows else "<tr>"
        for column in range(1, max(cells, default=0) + 1):
            down, across = page.spans().get((row, column), (0, 0))
            if column in cells:
                hidden = " hidden" * (column in page.hidden_columns)
                text += f"<td rowspan={down + 1} colspan={across + 1}{hidden}>{escape(str(cells[column][0]))}"
            elif (row, column) not in covered:
                text += "<td>&nbsp;"
    return f"{text}</table></body></html>".encode()
