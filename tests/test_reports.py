"""The pages in a real browser, and exports, with text that tries to be more than text."""

import shutil
import tomllib
from dataclasses import dataclass
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from helpers import MIXED, ROOT, mixed_book, needs, yearly_rates
from jinja2 import ChoiceLoader, DictLoader, UndefinedError
from playwright.sync_api import sync_playwright
from pytest import approx

import lossflow
from lossflow.analysis.answers import Answer
from lossflow.notes import warning
from lossflow.pipeline.sections import SECTIONS, Section
from lossflow.pipeline.views.chapters import run_page
from lossflow.pipeline.views.run import read_run
from lossflow.reports import pages
from lossflow.reports.formats import Money, amount, printable
from lossflow.store import queries
from lossflow.store.database import Store
from lossflow.workspace import Workspace

HOSTILE = [
    "<script>window.hacked = 1</script>",
    '=HYPERLINK("x")',
    "'; DROP TABLE runs; --",
    "$x^$",
    "\x1b[31m[bold]red",
    "../../up",
    "{{ 7 * 7 }}",
    "-2+3",
]
SECTORS = {"a": "<img src=x onerror=window.hacked=1>", "b": "$\\frac{$ 银行", "c": "=1+1"}
CONFIG = {
    "portfolio": {"name": "../</title><script>window.hacked = 1</script>", "currency": "EUR"},
    "engines": ["creditriskplus", "vasicek", "student-t", "migration"],
    "options": {"scenarios": 4000},
    "calibration": {
        "bootstrap": 20,
        "overrides": [{"sector": "=1+1", "default_volatility": 0.7, "reason": HOSTILE[0]}],
    },
    "scenarios": [{"name": HOSTILE[0], "default": [HOSTILE[0]]}, {"name": "Up", "reverse": {"target": 2e6}}],
    "deals": [
        {"name": HOSTILE[0], "sell": [HOSTILE[1]]},
        {"name": "Simulated", "sell": [HOSTILE[1]], "engine": "student-t"},
    ],
    "migration": {"ratings": ["A", "B", "D"], "transitions": {"A": {"A": 0.9, "B": 0.1}}, "values": {"A": 1, "B": 0.9}},
    "limits": [{"exposure_share": 0.05}],
    "report": {"group_by": ["region"], "model_risk_df": [3, 50], "note": HOSTILE[0]},
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory, prefect_server):
    folder, frame = tmp_path_factory.mktemp("reports"), mixed_book(60)
    frame = frame.assign(sector=frame.sector.map(SECTORS), rating="A")
    frame.loc[: len(HOSTILE) - 1, ["obligor_id", "ead"]] = [[name, 3e5] for name in HOSTILE]
    lossflow.calibrate(yearly_rates().rename(columns=SECTORS), config=CONFIG, workspace=folder)
    snapshots = frame.assign(as_of="2025-01-31"), frame[:-5].assign(as_of="2025-02-28")
    return folder, [lossflow.run(snapshot, config=CONFIG, workspace=folder) for snapshot in snapshots][-1]


@pytest.fixture(scope="module")
def browser():
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=needs(shutil.which("chromium"), "Chromium"), args=quiet)


@pytest.fixture
def page(stored, browser):
    """The latest run's report."""
    opened = browser.new_page(viewport={"width": 1280, "height": 900})
    opened.goto(Path(stored[1]["report"]).as_uri())
    return opened


def stored_document(workspace):
    with Store(Workspace.at(workspace)).session() as session:
        return queries.run_document(session, "latest")


def cell_under(page, heading, row, column):
    """A cell of the first table after a heading, by its row's first cell and its column's header."""
    table = page.get_by_role("heading", name=heading, exact=True).locator("xpath=following::table[1]")
    headers, *rows = (line.locator("th, td").all_inner_texts() for line in table.locator("tr").all())
    return next(cells for cells in rows if cells[0] == row)[headers.index(column)]


def shows(text, figure, size=1000):
    """Whether a cell has the figure to its last digit. The reports of these books are in thousands."""
    decimals = len(text.partition(".")[2])
    return float(text.replace(",", "").replace("−", "-")) == round(figure / size, decimals) != 0


@pytest.mark.parametrize("pattern", ["run-*.html", "cal-*.html", "index.html"])
def test_a_page_is_offline_silent_and_fits_a_phone(stored, browser, pattern):
    path, page, seen = (
        max((stored[0] / "reports").glob(pattern)),
        browser.new_page(viewport={"width": 375, "height": 700}),
        [],
    )
    page.on("console", seen.append), page.on("pageerror", seen.append)
    page.on("request", lambda request: request.url.startswith("data:") or seen.append(request.url))
    page.goto(path.as_uri())
    assert seen == [path.as_uri()]
    assert page.evaluate("window.hacked") is None
    assert page.evaluate("document.images.length && [...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert HOSTILE[0] in page.inner_text("body")
    assert page.pdf().startswith(b"%PDF")


def test_the_first_screen_and_sorting(stored, page):
    run = stored[1]
    assert f"{amount(run['results'][0]['levels'][1]['capital'], 3)} of capital" in page.inner_text(".lead")
    assert page.locator(".attention").bounding_box()["y"] < 700
    table = page.locator("table", has=page.get_by_role("button", name="Obligor", exact=True))
    table.get_by_role("button", name="Expected loss", exact=True).click()
    column = [float(text.replace(",", "")) for text in table.locator("tbody td:nth-child(3)").all_inner_texts()]
    assert column == sorted(column, reverse=True)
    assert len(set(column)) > 10


def test_what_moved_shows_the_loans_that_left(stored, page):
    gone = mixed_book(60)[-5:]
    assert shows(cell_under(page, "What moved", "Exits", "Expected loss"), -(gone.ead * gone.lgd * gone.pd).sum())
    assert shows(cell_under(page, "What moved", "After", "Capital"), stored[1].results[0].at(0.999).capital)


def test_stress_shows_that_a_reverse_test_reaches_its_target(stored, page):
    base = stored[1].results[0].at(0.999).capital
    reached = stored[1].stress[1].stressed.at(0.999).capital
    assert reached == approx(2e6, rel=0.01)  # VaR moves in steps of the grid
    assert shows(cell_under(page, "Stress", "Up", "Capital"), reached)
    assert shows(cell_under(page, "Stress", "Up", "Change in capital"), reached - base)
    assert "Up: the smallest shock that takes capital to EUR\u00a02.00m is pd multiplier" in page.inner_text("body")


def test_what_if_shows_the_loan_that_is_sold(stored, page):
    sold = mixed_book(60).loc[1]
    deal, simulated = stored[1].deals
    assert shows(cell_under(page, "What if", HOSTILE[0], "Exposure"), -3e5)
    assert shows(cell_under(page, "What if", HOSTILE[0], "Expected loss"), -3e5 * sold.lgd * sold.pd)
    assert shows(cell_under(page, "What if", HOSTILE[0], "Spread, bp"), deal.break_even_spread, size=1e-4)
    change, error = cell_under(page, "What if", "Simulated, by student-t", "Capital").split(" ± ")
    assert shows(change, simulated.change.capital) and shows(error, simulated.change_se.capital)


def test_migration_splits_expected_loss(stored, page):
    run = stored[1]
    from_defaults = run.portfolio.expected_loss
    from_changes = run.results[3].expected_loss - from_defaults
    assert shows(cell_under(page, "Migration", "migration", "Expected loss from defaults"), from_defaults)
    assert shows(cell_under(page, "Migration", "migration", "From rating changes"), from_changes)


def test_the_headline_is_the_runs_engine_wherever_it_stands(stored, page):
    first, second = stored[1].results[:2]
    page.set_content(run_page(read_run({**stored_document(stored[0]), "engine": second.engine})))
    assert f"{amount(second.at(0.999).capital, 3)} of capital" in page.inner_text(".lead")
    assert cell_under(page, "Model risk", "vasicek", "Against vasicek") == "–"
    excess = first.at(0.999).capital / second.at(0.999).capital - 1
    assert cell_under(page, "Model risk", first.engine, "Against vasicek") == f"{excess:+.0%}"
    assert shows(cell_under(page, "By sector", "Total", "Unexpected loss"), second.unexpected_loss)


def test_each_note_is_said_once_and_the_runs_own_come_first(stored, page):
    run = stored[1]
    text = page.locator("body").text_content()
    assert {text.count(note) for result in run.results for note in result.notes} == {1}
    listed = page.locator(".attention li").all_text_contents()
    breaches = [printable(breach.message) for breach in run.limits.breaches]
    of_calibration = [f"Calibration: {note}" for note in run.warnings if note.part == "calibration"]
    of_engine = [note for note in run.results[0].warnings if note.code.startswith("poisson")]
    assert all((breaches, of_calibration, of_engine))
    ordered = [*breaches, *of_calibration, *of_engine]
    assert [note for note in listed if note in ordered] == ordered
    added = [note for note in run.deals[0].notes if note.part == "the deal alone"]
    # The book has a note of this kind already, so the deal's is folded under its name.
    folded = page.locator("details", has_text=f"{HOSTILE[0]}: ").all_text_contents()
    assert any(f"The deal alone: {added[0]}" in block for block in folded)


@dataclass(frozen=True, eq=False)
class LargestLoan(Answer):
    ead: float

    def blocks(self):
        yield f"<Largest> loan: {self.ead:.0f}"


def largest_loan(inputs):
    notes = (*inputs.position.notes, warning("only_one", "It is only one loan."))
    return LargestLoan(float(inputs.position.portfolio.loans.ead.max()), notes=notes)


@pytest.fixture
def added_sections(monkeypatch):
    """One with a template and a chapter of its own, and one with neither."""
    template = '{% extends "section.html" %}{% block present %}<p>It is {{ content.ead | int }}.</p>{% endblock %}'
    loaders = [DictLoader({"sections/top_loan.html": template}), pages.templates().loader]
    monkeypatch.setattr(pages.templates(), "loader", ChoiceLoader(loaders))
    SECTIONS.append(Section("top_loan", "top loan", largest_loan, LargestLoan.from_dict, title="The top loan"))
    SECTIONS.append(Section("plain", "plain section", largest_loan, LargestLoan.from_dict, chapter="engines"))
    yield
    del SECTIONS[-2:]


def test_a_section_added_to_the_list_is_run_stored_replayed_and_shown(
    added_sections, cli, write, workspace, prefect_server, stored, page
):
    frame = mixed_book(20)
    frame.loc[0, "ead"] = 765_432
    config = write("mine.yaml", {"engines": ["creditriskplus"]})
    files = (write("book.csv", frame), "--params", write("params.yaml", MIXED), "--config", config)
    run = cli("run", *files, "--json").json
    assert run["top_loan"]["ead"] == stored_document(workspace)["sections"]["top_loan"]["ead"] == 765_432
    assert lossflow.replay().identical

    page.goto(Path(run["report"]).as_uri())
    assert page.locator("nav a[href='#top_loan']").inner_text() == page.inner_text("h2#top_loan") == "The top loan"
    assert page.inner_text("h2#top_loan + p") == "It is 765432."
    text = page.inner_text("body")
    engines = text[text.index("The engines compared") : text.index("Where the risk lies")]
    assert "<Largest> loan: 765432" in engines
    assert "Warning: It is only one loan." in engines
    assert "Not measured: it needs a stored calibration" in engines
    assert text.count("Settings are read from mine.yaml") == 1
    assert text.index("Settings are read from mine.yaml") > text.index("How the files were read")
    assert "The top loan" not in run_page(read_run(stored_document(stored[0])))

    SECTIONS[-2] = Section("top_loan", "top loan", lambda inputs: LargestLoan(1.0), LargestLoan.from_dict)
    assert "top_loan.ead" in [difference.figure for difference in lossflow.replay().differences]


def test_a_template_cannot_mistake_a_documents_key_for_a_field():
    with pytest.raises(UndefinedError):
        pages.templates().from_string("{{ row.ead }}").render(row={"ead": 1})


def test_templates_have_short_lines_and_are_packaged():
    packages = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    for name in pages.templates().list_templates(extensions=["html", "css", "js"]):
        path = Path("reports", "templates", name)
        assert max(map(len, (ROOT / path).read_text(encoding="utf-8").splitlines())) <= 120, name
        assert ".".join(["lossflow", *path.parent.parts]) in packages


def test_a_report_is_rebuilt_to_the_byte(cli, stored):
    path = Path(stored[1]["report"])
    written = path.read_bytes()
    path.unlink()
    cli("report", stored[1]["run_id"], "--workspace", stored[0])
    assert path.read_bytes() == written


def test_exports_hold_the_figures_and_no_formula(cli, stored):
    for kind in ("xlsx", "csv", "parquet"):
        cli("export", "--format", kind, "--out", "out.xlsx" if kind == "xlsx" else "out", "--workspace", stored[0])
    cells = [cell for sheet in openpyxl.load_workbook("out.xlsx") for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if cell.value == HOSTILE[1]} == {"s"}
    assert "f" not in {cell.data_type for cell in cells}
    assert pd.read_parquet("out/loans.parquet").obligor_id[:8].tolist() == HOSTILE
    text = pd.read_csv("out/contributions.csv")
    assert not text.obligor_id.str.match("[-=+@]").any()
    assert text.query("engine == 'vasicek' and level == 0.999")["var"].sum() == approx(
        stored[1]["results"][1]["levels"][1]["var"]
    )


def test_the_terminal_shows_text_as_text(cli, stored):
    shown = cli("sql", "SELECT obligor_id FROM loans LIMIT 8", "--workspace", stored[0]).out
    assert "\x1b" not in shown
    assert "[bold]red" in shown


def test_a_book_in_millions_is_spoken_of_in_its_true_size():
    frame = mixed_book(3).rename(columns={"ead": "EAD (USD m)"})
    for settings in ({}, {"currency": "USD"}):
        money = Money(lossflow.load(frame, {}, config={"portfolio": settings}).portfolio.currency, 45_537)
        assert (money.spoken(33_216), money(33_216), money.unit) == ("USD\u00a033.2bn", "33.22", "USD billions")
