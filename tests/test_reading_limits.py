"""Limits stop the reading, and packed files are whole or refused. All data is synthetic."""

import gzip
import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from sheets import HEADER, KINDS, Page, codes, load, ods_document, workbook, zipped

import lossflow

HEAD = b"obligor_id,ead,lgd,pd,sector\n"
ROW = b"A,100,0.5,0.01,S\n"
BOOK = HEAD + ROW * 7
MEGABYTE = 2**20

# Reads each file under a cap on memory, and prints why it was refused.
CAPPED = """
import json, resource, sys
import psutil, pyarrow.parquet
import lossflow

def read(path):
    try:
        lossflow.load(path, {}, config={"input_limits": {"rows": 1000}})
    except lossflow.InputError as error:
        return str(error)

small, *large = sys.argv[1:]
assert read(small) is None
cap = psutil.Process().memory_info().data + 300 * 2**20
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
print(json.dumps([read(path) for path in large]))
"""


@pytest.fixture
def read(write):
    return lambda content, name="book.zip", **settings: load(write(name, content), **settings)


def refusal(read, *arguments, **settings):
    with pytest.raises(lossflow.InputError) as caught:
        read(*arguments, **settings)
    [line] = str(caught.value).splitlines()
    return line


def gzip_of_repeats(start, part, megabytes=1000):
    """Members may follow one another, so one is packed and then repeated."""
    return gzip.compress(start) + gzip.compress(part * (MEGABYTE // len(part))) * megabytes


def with_repeats(content, member, before, part, megabytes=80):
    """A zip file with many copies of `part` put into one of its members."""
    source = zipfile.ZipFile(io.BytesIO(content))
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name in source.namelist():
            start, mark, end = source.read(name).partition(before)
            with archive.open(name, "w") as file:
                file.write(start)
                for _ in range(megabytes if name == member else 0):
                    file.write(part * (MEGABYTE // len(part)))
                file.write(mark + end)
    return packed.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux holds a process to RLIMIT_DATA")
def test_huge_inputs_are_refused_within_300_mb(write):
    page = Page([HEADER, ["A", 100, 0.5, 0.01, "S"]])
    xlsx = workbook("xlsx", page)
    sheet = "xl/worksheets/sheet1.xml"
    cell = b"<c><v>1.5</v></c>"
    xml_start = workbook("xml", page).partition(b"</Table>")[0]
    ods_row = '<table:table-row table:number-rows-repeated="16000000"><table:table-cell {}>{}</table:table-cell>'
    ods_row = ods_row.format('table:number-columns-repeated="50"', "<text:p>x</text:p>") + "</table:table-row>"
    zeros = pd.DataFrame(dict.fromkeys(HEADER, np.zeros(10_000_000, np.int8)))
    rows = "input_limits.rows"
    cases = {
        "plain.csv": (HEAD + ROW * 2_000_000, rows),
        "rows.csv.gz": (gzip_of_repeats(HEAD, ROW), rows),
        "one column.csv.gz": (gzip_of_repeats(b"ead\n", b"10\n"), rows),
        "blank lines.csv.gz": (gzip_of_repeats(HEAD, b" " * 1000 + b"\n", 100), rows),
        "open quote.csv.gz": (gzip_of_repeats(HEAD + b'"', ROW), rows),
        "one line.csv.gz": (gzip_of_repeats(b"", b"ab,"), "more than 4 MB"),
        "wide rows.csv": (HEAD + (b"10," * 9000 + b"\n") * 1000, rows),
        "wide.csv": ((b"10," * 500_000 + b"\n") * 10, "16,384 columns"),
        "rows.zip": (with_repeats(zipped({"book.csv": HEAD, "readme.txt": ""}), "book.csv", b"\0", ROW), rows),
        "rows.xlsx": (with_repeats(xlsx, sheet, b"</sheetData>", b"<row>" + cell * 5 + b"</row>"), rows),
        "one row.xlsx": (with_repeats(xlsx, sheet, b"</row>", cell), "16,384 columns"),
        "one cell.xlsx": (with_repeats(xlsx, sheet, b"</v>", b"1"), "more than 4 MB"),
        "rows.ods": (ods_document(f"<table:table>{ods_row}</table:table>"), rows),
        "rows.xml.gz": (gzip_of_repeats(xml_start, b'<Row><Cell><Data Type="Number">1</Data></Cell></Row>'), rows),
        "rows.html.gz": (gzip_of_repeats(b"<html><table>", b"<tr><td>A<td>100"), rows),
        "rows.parquet": (zeros.to_parquet(), rows),
    }
    paths = [write("small.csv", BOOK), *(write(name, content) for name, (content, _) in cases.items())]
    done = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for (name, (_, cause)), message in zip(cases.items(), json.loads(done.stdout), strict=True):
        assert cause in message, name


@pytest.mark.parametrize("kind", [*KINDS, "html", "csv", "parquet"])
def test_the_limit_on_rows_counts_records_and_can_be_raised(read, kind):
    rows = [HEADER, *[["A", 100, 0.5, 0.01, "S"]] * 7]
    frame = pd.DataFrame(rows[1:], columns=HEADER)
    others = {"csv": b"Loan book\n\n" + BOOK + b"\nSource: Risk\n", "parquet": frame.to_parquet()}
    content = others.get(kind) or workbook(kind, Page([["Loan book"], *rows, [], ["Source: Risk"]]))
    assert "raise the setting input_limits.rows" in refusal(read, content, limits={"rows": 6})
    assert read(content, limits={"rows": 7}).summary().ead == 700


def test_blank_lines_rows_outside_the_range_and_other_sheets_do_not_count(read):
    limits = {"rows": 7}
    assert read(gzip.compress(BOOK + b",,,,\n" * 15_000), limits=limits).summary().ead == 700
    assert read(gzip.compress(BOOK + ROW * 15_000), limits=limits, cell_range="A1:E8").summary().ead == 700
    pages = Page([[1, 2]] * 11_000, "Prices"), Page([HEADER, ["A", 700, 0.5, 0.01, "S"]])
    assert read(workbook("ods", *pages), limits=limits).summary().ead == 700


def test_limits_on_size_can_be_raised(read):
    packed = HEAD + ROW * 7 + b"\n" * 20_000
    for content, limit in (
        (gzip.compress(packed), "file_mb"),
        (zipped({"book.csv": packed}), "file_mb"),
        (workbook("xlsx", Page([HEADER, ["A", 700, 0.5, 0.01, "S"]])), "workbook_mb"),
    ):
        assert f"input_limits.{limit}" in refusal(read, content, limits={limit: 0.01})
        assert read(content, limits={limit: 1}).summary().ead == 700


def test_a_table_too_wide_is_read_once_it_is_narrowed(read):
    def book(extra):
        return b"".join(line + b",x" * extra + b"\n" for line in (HEAD.strip(), b"A,700,0.5,0.01,S"))

    assert "export only the columns that are needed" in refusal(read, book(16_380))
    assert read(book(3)).summary().ead == 700


def test_a_gzip_file_is_read_to_its_end(read):
    whole = gzip.compress(BOOK)
    assert read(whole + gzip.compress(ROW) + bytes(20)).summary().ead == 800
    wrong_checksum = whole[:-8] + bytes(4) + whole[-4:]
    for damaged in (whole[:-1], whole[:-8], whole[:20], whole + whole[:-4], whole + ROW, wrong_checksum):
        assert "is a damaged gzip file" in refusal(read, damaged)
    for kind in ("html", "xml", "xlsx"):
        packed = gzip.compress(workbook(kind, Page([HEADER, ["A", 700, 0.5, 0.01, "S"]])))
        assert "is a damaged gzip file" in refusal(read, packed[:-4])
        assert read(packed).summary().ead == 700


def test_a_zip_file_of_one_table(read):
    portfolio = read(zipped({"out/book.csv": BOOK, "README.txt": "", "notes.pdf": "", "__MACOSX/._book.csv": ""}))
    assert portfolio.summary().ead == 700
    assert (
        codes(portfolio)["zip_member_read"] == "Read 'out/book.csv' from the zip file, and not README.txt, notes.pdf."
    )
    assert read(zipped({"b.xlsx": workbook("xlsx", Page([HEADER, ["A", 700, 0.5, 0.01, "S"]]))})).summary().ead == 700


def test_zip_files_that_must_be_unpacked_by_hand(read):
    locked = bytearray(zipped({"book.csv": BOOK}))
    locked[locked.index(b"PK\x01\x02") + 8] |= 1
    for content, cause in (
        (zipped({"north.csv": BOOK, "south.txt": BOOK}), "holds 2 tables: north.csv, south.txt"),
        (zipped({"a.pdf": "", "b.pdf": ""}), "holds no table"),
        (zipped({"book.csv": BOOK}, zipfile.ZIP_BZIP2), "other than deflate"),
        (bytes(locked), "password"),
    ):
        message = refusal(read, content)
        assert cause in message
        assert "Unpack it" in message
    assert read(BOOK).summary().ead == 700


def test_damaged_zip_and_parquet_files(read):
    stored = zipped({"book.csv": BOOK}, zipfile.ZIP_STORED)
    parquet = pd.read_csv(io.BytesIO(BOOK)).to_parquet()
    for whole, damaged in (
        (stored, stored.replace(b"A,100", b"A,900", 1)),
        (stored, stored[:-30]),
        (parquet, parquet[:-9]),
    ):
        assert "Copy it again" in refusal(read, damaged)
        assert read(whole).summary().ead == 700
