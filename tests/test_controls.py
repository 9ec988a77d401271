"""Control totals: enforced for every kind of table and source, said in the readings, and archived."""

import hashlib
import sqlite3
from contextlib import closing

import pytest
from helpers import PARAMS, book, yearly_rates

import lossflow

QUICK = {"engines": ["creditriskplus"], "report": {"model_risk_df": []}}
# Four loans of 1,000.25 in all.
BOOK = book([100.25, 200, 300, 400], 0.02)
CSV = BOOK.to_csv(index=False).encode()
SHA256 = hashlib.sha256(CSV).hexdigest()
DATABASE = "sqlite:///bank.db"


def load(given, **portfolio):
    return lossflow.load(given, PARAMS, config={"portfolio": portfolio})


def controls_met(result):
    return [note.message for note in result.notes if note.code == "control_totals_met"]


@pytest.fixture
def database():
    with closing(sqlite3.connect("bank.db")) as connection:
        BOOK.to_sql("loans", connection, index=False)
        connection.executescript("CREATE TABLE batch (n, total); INSERT INTO batch VALUES (4, 1000.25)")
    return DATABASE


@pytest.fixture(params=["file", "download", "database", "frame"])
def source(request, write, http_server):
    """The book's location, and the settings that read it."""
    if request.param == "database":
        return request.getfixturevalue("database"), {"table": "loans"}
    if request.param == "download":
        return http_server(lambda *_: (200, CSV)), {}
    return write("book.csv", CSV) if request.param == "file" else BOOK, {}


def test_rows_and_exposure_are_enforced_and_said(source):
    given, reading = source
    for wrong, message in (
        ({"rows": 5}, "holds 4 loans, but the setting `control` states 5"),
        ({"rows": 0}, "states 0"),
        ({"exposure": 1000.26}, "its exposure is 1,000.25, but the setting `control` states 1,000.26"),
        ({"required": True}, r"one is required\. (Set control|Put book\.csv\.control)"),
    ):
        with pytest.raises(lossflow.InputError, match=message):
            load(given, **reading, control=wrong)
    met = load(given, **reading, control={"rows": 4, "exposure": 1000.25, "required": True}).calc()
    assert controls_met(met) == ["Matches the setting `control`: 4 rows, an exposure of 1,000.25."]


def test_a_rounded_total_needs_a_tolerance():
    with pytest.raises(lossflow.InputError, match=r"raise the setting control\.tolerance"):
        load(BOOK, control={"exposure": 1000})
    assert controls_met(load(BOOK, control={"exposure": 1000, "tolerance": 0.5}))


def test_totals_are_of_the_loans_as_the_file_states_them(write):
    rows = """obligor_id,ead,lgd,pd,sector,currency,stage
        kept,100,0.5,0.01,a,EUR,1
        converted,16000,0.5,0.01,a,JPY,1
        excluded,50,0.5,0.01,a,EUR,3
        quarantined,1,0.5,7,a,EUR,1
        negative,-20,0.5,0.01,a,EUR,1
        Total,16131,,,,,
    """
    settings = {"currency": "EUR", "fx_rates": {"JPY": 0.01}, "exclude": {"stage": ["3"]}}
    control = {"rows": 5, "exposure": 100 + 16000 + 50 + 1 - 20}
    position = load(write("book.csv", rows), **settings, quarantine=0.1, negative_ead="zero", control=control)
    assert controls_met(position)
    assert position.portfolio.summary().ead == 100 + 160


def test_a_checksum_is_of_a_file_or_a_download(write, http_server, database):
    for given in (write("book.csv", CSV), http_server(lambda *_: (200, CSV))):
        with pytest.raises(lossflow.InputError, match=f"its SHA-256 is {SHA256}"):
            load(given, control={"sha256": "0" * 64})
        assert SHA256 in controls_met(load(given, control={"sha256": SHA256.upper()}))[0]
    for given in (database, BOOK):
        with pytest.raises(lossflow.InputError, match="State `rows` or `exposure` instead"):
            load(given, table="loans", control={"sha256": SHA256})
        assert controls_met(load(given, table="loans", control={"rows": 4}))


@pytest.mark.parametrize(
    "control",
    [
        f"# from the loan system\nrows: 4\nexposure: 1000.25\nsha256: {SHA256}\n",
        '{"rows": 4}',
        "ROWS: 0000004\r\n".encode("utf-16"),
        "exposure: 1000.25".encode("utf-8-sig"),
    ],
)
def test_a_control_file_catches_a_file_that_was_cut_between_rows(write, control):
    path = write("book.csv", BOOK[:3])
    with pytest.raises(lossflow.InputError, match=r"Put book\.csv\.control beside it"):
        load(path, control={"required": True})
    write("book.csv.control", control)
    with pytest.raises(lossflow.InputError, match=r"the control file book\.csv\.control states.*Get the table again"):
        load(path)
    assert not lossflow.validate(path).valid
    write("book.csv", CSV)
    assert controls_met(load(path, control={"required": True}))
    assert controls_met(lossflow.validate(path))


@pytest.mark.parametrize(
    "control",
    ["", "4", "rows=4", "rows: 4\nrows: 4", "rows: [4]", "rows:", "count: 4", "exposure: 1.000,25", b"\xff\0"],
)
def test_a_control_file_that_states_nothing_clear_refuses_its_table(write, control):
    path = write("book.csv", CSV)
    write("book.csv.control", control)
    with pytest.raises(lossflow.InputError, match=r"book\.csv\.control: .*`rows`, `exposure` or `sha256`"):
        load(path)
    write("book.csv.control", "rows: 4")
    assert controls_met(load(path))


def test_every_statement_counts_and_a_link_leads_to_its_control_file(write, tmp_path):
    (tmp_path / "latest.csv").symlink_to(write("book.csv", CSV))
    write("book.csv.control", "rows: 4")
    with pytest.raises(lossflow.InputError, match="the setting `control` states 5"):
        load("latest.csv", control={"rows": 5})
    assert len(controls_met(load("latest.csv", control={"rows": 4}))) == 2


def test_a_download_can_have_a_control_file(http_server):
    answers = {"/book": CSV, "/november": b"rows: 4", "/october": b"rows: 3"}
    url = http_server(lambda path, _: (200, answers[path.partition("?")[0]]))
    with pytest.raises(lossflow.InputError, match=r"october\?key=\*\*\* states 3"):
        load(f"{url}/book", control={"path": f"{url}/october?key=s3cret"})
    assert controls_met(load(f"{url}/book", control={"path": f"{url}/november", "required": True}))


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT n + 1 AS rows FROM batch", "the control query states 5"),
        ("SELECT n AS rows FROM batch WHERE n < 0", "gives 0 rows.*Make it give one row"),
        ("SELECT sum(n) AS rows FROM batch WHERE n < 0", "gives a NULL"),
        ("SELECT n FROM batch", "State `rows`"),
        ("SELECT absent FROM batch", r"absent.*control\.query"),
    ],
)
def test_a_control_query(database, query, message):
    with pytest.raises(lossflow.InputError, match=message):
        load(database, table="loans", control={"query": query})
    right = {"query": "SELECT n AS ROWS, total AS exposure FROM batch", "required": True}
    assert controls_met(load(database, table="loans", control=right)) == [
        "Matches the control query: 4 rows, an exposure of 1,000.25."
    ]


def test_a_control_query_needs_a_database(write):
    with pytest.raises(lossflow.InputError, match="Remove that setting"):
        load(write("book.csv", CSV), control={"query": "SELECT 4 AS rows"})
    assert len(load("book.csv", control={}).loans) == 4


def test_each_file_of_a_history_folder_has_its_own_control(write, tmp_path):
    rates = yearly_rates()
    write("rates/early.csv", rates[:12]), write("rates/early.csv.control", "rows: 12")
    write("rates/late.csv.control", "exposure: 8")
    with pytest.raises(lossflow.InputError, match=r"but not late\.csv\. Add the file"):
        lossflow.estimate(tmp_path / "rates")
    write("rates/late.csv", rates[12:19])
    with pytest.raises(lossflow.InputError, match="only a portfolio or a deal has"):
        lossflow.estimate(tmp_path / "rates")
    write("rates/late.csv.control", "rows: 8")
    with pytest.raises(lossflow.InputError, match="holds 7 rows"):
        lossflow.estimate(tmp_path / "rates")
    write("rates/late.csv", rates[12:])
    estimate = lossflow.estimate(tmp_path / "rates", config={"history": {"control": {"required": True}}})
    assert len(controls_met(estimate)) == 2


def test_a_deal_has_its_own_totals_and_not_the_books(write):
    position = load(BOOK, control={"rows": 4, "required": True})
    deal = write("deal.csv", book(50, 0.02, obligor_id="new"))
    assert lossflow.whatif(position, add=deal).ead_change == 50
    with pytest.raises(lossflow.InputError, match="its exposure is 50"):
        lossflow.whatif(position, add_file={"path": str(deal), "control": {"exposure": 60}})
    write("deal.csv.control", "exposure: 50")
    assert len(controls_met(lossflow.whatif(position, add=deal))) == 2


def test_a_matrix_and_a_rating_scale_have_totals(write):
    matrix = str(write("matrix.csv", "sector,a,b\na,1,0.5\nb,0.5,1\n"))
    scale = str(write("scale.csv", "rating,pd\nA,0.01\nB,0.02\n"))
    rated = BOOK.drop(columns="pd").assign(rating="B")

    def read(matrix_rows, scale_rows):
        params = {**PARAMS, "sector_correlation": {"path": matrix, "control": {"rows": matrix_rows}}}
        config = {"portfolio": {"ratings_file": {"path": scale, "control": {"rows": scale_rows}}}}
        return lossflow.load(rated, params, config=config)

    for rows, name in (((3, 2), "matrix"), ((2, 3), "scale")):
        with pytest.raises(lossflow.InputError, match=f"{name}.csv: holds 2 rows"):
            read(*rows)
    assert len(controls_met(read(2, 2))) == 2


def test_a_joined_table_has_totals(write):
    sectors = str(write("sectors.csv", BOOK[["obligor_id", "sector"]]))
    join = [{"path": sectors, "key": "obligor_id"}]
    write("sectors.csv.control", "rows: 5")
    with pytest.raises(lossflow.InputError, match=r"sectors\.csv: holds 4 rows"):
        load(BOOK.drop(columns="sector"), join=join)
    write("sectors.csv.control", "rows: 4")
    assert len(controls_met(load(BOOK.drop(columns="sector"), join=join, control={"exposure": 1000.25}))) == 2


def test_controls_are_archived_and_replayed_as_they_were(prefect_server, write, database, tmp_path):
    deal = write("deal.csv", book(50, 0.02, obligor_id="new"))
    write("deal.csv.control", "rows: 1")
    portfolio = {"table": "loans", "control": {"query": "SELECT n AS rows FROM batch", "required": True}}
    run = lossflow.run(database, params=PARAMS, config={**QUICK, "portfolio": portfolio, "deals": [{"add_file": deal}]})
    assert controls_met(run.sections["deals"][0])
    assert len(lossflow.sql("SELECT * FROM inputs WHERE role = 'control'")) == 2
    write("deal.csv.control", "rows: 99")
    (tmp_path / "bank.db").unlink()
    assert lossflow.replay().identical
    assert controls_met(lossflow.load_run()) == ["Matches the control query: 4 rows."]


def test_a_matrix_without_a_header_counts_its_first_row(write):
    matrix = {"path": str(write("matrix.csv", "1,0.5\n0.5,1\n")), "labels": ["a", "b"]}
    with pytest.raises(lossflow.InputError, match="holds 2 rows"):
        lossflow.load(BOOK, {**PARAMS, "sector_correlation": {**matrix, "control": {"rows": 1}}})
    assert controls_met(lossflow.load(BOOK, {**PARAMS, "sector_correlation": {**matrix, "control": {"rows": 2}}}))
