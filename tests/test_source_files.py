"""Files, pipes and folders, and the limits that stop their reading."""

import gzip
import io
import os
import threading
import zipfile
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import pytest
from helpers import MIXED, mixed_book, yearly_rates
from memory_cap import refusals_under_a_cap

import lossflow
from lossflow.ingest.sources import counting, files
from lossflow.ingest.sources.counting import has_too_many_rows
from lossflow.ingest.sources.opening import Sources, absolute, expand_folders
from lossflow.schemas.inputs import Reading

HEADER = "obligor_id,ead,lgd,pd,sector,remark\n"
LOANS = 1500


def loans(count=LOANS, row="o{},100,0.5,0.01,a,none\n"):
    return "".join(map(row.format, range(count)))


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("book.csv", content)
    return packed.getvalue()


def piped(path, parts):
    """A named pipe that gives the parts, for as long as somebody reads."""

    def pour():
        with suppress(BrokenPipeError), path.open("wb") as pipe:
            pipe.writelines(parts)

    os.mkfifo(path)
    threading.Thread(target=pour, daemon=True).start()
    return path


def test_large_inputs_are_refused_under_a_memory_cap(write, tmp_path):
    rows = loans(50_000).encode()

    def endless(pack=bytes):
        yield pack(HEADER.encode())
        yield from iter(lambda: pack(rows), None)

    class Endless(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            if self.path == "/packed":
                self.send_header("Content-Encoding", "gzip")
            self.end_headers()
            with suppress(ConnectionError):
                self.wfile.writelines(endless(gzip.compress if self.path == "/packed" else bytes))

    # Holes make each file 2 GB without filling the disk.
    large = [write("book.csv", HEADER.encode() + rows), write("book.csv.gz", gzip.compress(HEADER.encode() + rows))]
    for path in large:
        os.truncate(path, 2**31)
    with ThreadingHTTPServer(("127.0.0.1", 0), Endless) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        urls = [f"http://127.0.0.1:{server.server_port}/{name}" for name in ("plain", "packed")]
        locations = [*large, piped(tmp_path / "pipe", endless()), *urls]
        refusals = refusals_under_a_cap([(str(location), {}) for location in locations])
        server.shutdown()
    assert ["limit of 1,000 rows" in refusal for refusal in refusals] == [True] * len(locations)


# Each holds a number of loans, among far more lines.
LAYOUTS = {
    "plain": (lambda count: HEADER + loans(count), {}),
    "quoted newlines": (lambda count: HEADER + loans(count, 'o{},100,0.5,0.01,a,"x\n1,2,3\n4;5;6\n""7"",8"\n'), {}),
    "semicolons": (lambda count: HEADER.replace(",", ";") + loans(count, 'o{};100;0,5;0,01;a; "x\n1,2\n3,4"\n'), {}),
    "a declared separator": (
        lambda count: "sep=~\n" + HEADER.replace(",", "~") + loans(count, 'o{}~100~0.5~0.01~a~"x\n1,2\n3,4"\n'),
        {},
    ),
    "blank lines": (lambda count: HEADER + loans(count, 'o{},100,0.5,0.01,a,x\n\n,,,,,\n"", ,\xa0,"",,\n'), {}),
    "repeated headers": (lambda count: HEADER + loans(count, "o{},100,0.5,0.01,a,x\n" + HEADER * 2), {}),
    "titles": (lambda count: loans(3000, "Title,{}\n") + HEADER + loans(count), {"header_row": 3001}),
    "a footer": (lambda count: HEADER + loans(count) + "\n" + loans(3000, "Note {}\n"), {}),
    "carriage returns": (lambda count: (HEADER + loans(count, "o{},100,0.5,0.01,a,x\n\n")).replace("\n", "\r"), {}),
    "one row many times": (lambda count: HEADER + "o1,100,0.5,0.01,a,x\n\n" * count, {}),
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_only_rows_of_data_count(write, monkeypatch, name, encoding):
    monkeypatch.setattr(counting, "SMALL_BYTES", 0)
    layout, reading = LAYOUTS[name]
    config = {"portfolio": reading, "input_limits": {"rows": LOANS}}
    within = lossflow.load(write("book.csv", layout(LOANS).encode(encoding)), MIXED, config=config)
    assert within.portfolio.summary().ead == 100 * LOANS
    assert has_too_many_rows(io.BytesIO(layout(2 * LOANS).encode(encoding)), Reading(**reading), LOANS)


@pytest.mark.parametrize(
    "pack",
    [gzip.compress, zipped, lambda content: pd.read_csv(io.BytesIO(content)).to_parquet()],
    ids=["gzip", "zip", "parquet"],
)
def test_packed_rows_count_too(pack):
    for count, is_too_many in ((LOANS, False), (2 * LOANS, True)):
        file = io.BytesIO(pack((HEADER + loans(count)).encode()))
        assert has_too_many_rows(file, Reading(), LOANS) is is_too_many
        assert not has_too_many_rows(io.BytesIO(file.getvalue()[:200]), Reading(), LOANS)


@pytest.mark.parametrize("filling", [b"\n", b"x"])
def test_the_count_gives_up_on_packed_text_that_has_no_rows(filling):
    file = io.BytesIO(gzip.compress(b"a,b\n") + gzip.compress(filling * 2**20) * 1000)
    assert not has_too_many_rows(file, Reading(), 1000)
    assert file.tell() < len(file.getvalue()) / 2


def test_a_range_of_a_long_file_is_within_the_limit(write):
    config = {"portfolio": {"cell_range": "A1:F11"}, "input_limits": {"rows": 10}}
    assert (
        lossflow.load(write("book.csv", HEADER + loans(50_000)), MIXED, config=config).portfolio.summary().ead == 1000
    )


@pytest.mark.parametrize(("limit", "low", "enough"), [("rows", 1000, 50_000), ("file_mb", 1, 2)])
def test_raising_a_limit_lets_a_file_or_a_pipe_in(write, tmp_path, limit, low, enough):
    content = (HEADER + loans(50_000)).encode()
    for place in (lambda name: write(name, content), lambda name: piped(tmp_path / f"{name}.pipe", [content])):
        with pytest.raises(lossflow.InputError, match=f"raise the setting input_limits.{limit}"):
            lossflow.load(place("first"), MIXED, config={"input_limits": {limit: low}})
        position = lossflow.load(place("second"), MIXED, config={"input_limits": {limit: enough}})
        assert position.portfolio.summary().ead == 5_000_000


def test_a_pipe_can_be_validated_and_keeps_its_path(tmp_path):
    assert lossflow.validate(piped(tmp_path / "pipe", [(HEADER + loans(5)).encode()])).portfolio.ead == 500
    reader, writer = os.pipe()
    os.write(writer, b"content")
    os.close(writer)
    assert Sources().open(absolute(f"/dev/fd/{reader}"), "portfolio").content == b"content"
    os.close(reader)


@pytest.mark.parametrize("wrong", ["absent.csv", "book\0.csv", "."])
def test_a_corrected_path_is_read(write, wrong):
    with pytest.raises(lossflow.InputError, match=r"Check (the path|it)"):
        lossflow.load(wrong, MIXED)
    assert len(lossflow.load(write("book.csv", mixed_book(5)), MIXED).loans) == 5


def test_a_file_that_grows_while_it_is_read_is_not_taken(write, monkeypatch):
    path = write("book.csv", HEADER + loans(5))

    def grow(limits):
        path.write_text(HEADER + loans(6))
        return counting.largest_uncounted(limits)

    with monkeypatch.context() as patch, pytest.raises(lossflow.TransientError, match="Wait until it is written"):
        patch.setattr(files, "largest_uncounted", grow)
        lossflow.load(path, MIXED)
    assert len(lossflow.load(path, MIXED).loans) == 6


def test_a_folder_stands_for_its_tables(write, tmp_path):
    for name in ("notes.pdf", ".hidden.csv", "~$open.xlsx"):
        write(f"rates/{name}", "")
    with pytest.raises(lossflow.InputError, match="Put the tables there"):
        lossflow.estimate(tmp_path / "rates")
    tables = [write("rates/a.csv", yearly_rates())]
    assert lossflow.estimate(tmp_path / "rates").parameters == lossflow.estimate(yearly_rates()).parameters
    tables += [write(f"rates/{name}", "") for name in ("b.ods", "c.ZIP")]
    assert expand_folders([tmp_path / "rates"]) == tables
