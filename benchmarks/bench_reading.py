"""Reading tables: lossflow against the libraries that it could use, all in one run on synthetic loans.

python-calamine is no dependency of lossflow. Its row is left out unless it is installed.
"""

import common

import gzip
import io
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import openpyxl
import pandas as pd

from lossflow.ingest.formats.table import read_table
from lossflow.ingest.sources.opening import Sources
from lossflow.schemas.inputs import Reading

WORKBOOK_LOANS = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
TEXT_LOANS = 10 * WORKBOOK_LOANS


def by_lossflow(path):
    return len(read_table(path, "portfolio", Reading(), Sources()).cells)


def by_openpyxl(path):
    """Values and formats, in its streaming mode, which gives no merges, hidden rows or formulas beside the values."""
    sheet = openpyxl.load_workbook(path, read_only=True, data_only=True).active
    return len([[(cell.value, cell.number_format) for cell in row] for row in sheet.iter_rows()]) - 1


def by_openpyxl_whole(path):
    """All that lossflow needs: the whole workbook, once for the values and once for the formulas."""
    return min(openpyxl.load_workbook(path, data_only=values).active.max_row for values in (True, False)) - 1


def by_calamine(path):
    """Values and merges, but no formats, formulas or hidden rows."""
    from python_calamine import CalamineWorkbook

    return len(CalamineWorkbook.from_path(str(path)).get_sheet_by_index(0).to_python()) - 1


def by_pandas(path):
    return len(pd.read_csv(path, dtype="str"))


def compare(title, path, loans, readers):
    own = None
    for name, reader in {"lossflow": by_lossflow, **readers}.items():
        seconds, count = common.timed(lambda reader=reader: reader(path), repeats=2)
        assert count == loans, name
        own = own or seconds
        common.row(f"{title}, {loans:,} loans", name, f"{seconds:.2f} s", f"{seconds / own:.2f}")


with tempfile.TemporaryDirectory() as folder:
    common.header("File", "Reader", "Processor time", "Over lossflow's")
    book = Path(folder, "book.xlsx")
    common.synthetic_book(WORKBOOK_LOANS).to_excel(book, index=False)
    peers = {"openpyxl, streaming": by_openpyxl, "openpyxl, whole": by_openpyxl_whole}
    peers |= {"python-calamine": by_calamine} if find_spec("python_calamine") else {}
    compare("xlsx", book, WORKBOOK_LOANS, peers)

    common.synthetic_book(TEXT_LOANS).to_csv(text := io.BytesIO(), index=False)
    for name, content in {"csv": text.getvalue(), "csv.gz": gzip.compress(text.getvalue(), 1)}.items():
        path = Path(folder, f"book.{name}")
        path.write_bytes(content)
        compare(name, path, TEXT_LOANS, {"pandas": by_pandas})
