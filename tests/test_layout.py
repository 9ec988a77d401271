"""Where a table lies among titles, footers and other tables. All data is synthetic."""

import pytest

import lossflow
from lossflow.ingest.formats.table import read_table
from lossflow.ingest.sources.opening import Sources
from lossflow.schemas.inputs import Reading

BLOCKS = "Matrices,,,,\nx,y,,,\n1,,A,B,note\n2,A,90,10,z\n,B,5,95,\n,,,,\n,C,1,2,3\n"


def test_a_cell_range_keeps_the_sheets_row_numbers(write):
    table = read_table(write("t.csv", BLOCKS), "matrix", Reading(cell_range="$b$3:d5"), Sources())
    assert table.headers[1:] == ["A", "B"]
    assert table.cells.T.to_dict("list") == {4: ["A", "90", "10"], 5: ["B", "5", "95"]}


@pytest.mark.parametrize("text", ["B3", "D5:B3", "B0:D5", "Sheet1!B3:D5"])
def test_what_is_no_cell_range(write, text):
    with pytest.raises(lossflow.InputError, match="is no range of cells"):
        read_table(write("t.csv", BLOCKS), "matrix", Reading(cell_range=text), Sources())


def test_a_table_without_a_header_keeps_its_first_row(write):
    table = read_table(write("t.csv", "Title\n90,5,1,4\n5,80,5,10\n"), "matrix", Reading(), Sources(), has_header=False)
    assert table.headers == ["column 1", "column 2", "column 3", "column 4"]
    assert table.cells["column 1"].to_dict() == {2: "90", 3: "5"}
