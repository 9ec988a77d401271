"""The pages in a real browser, and exports, with text that tries to be more than text."""

import shutil
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from helpers import mixed_book, needs, yearly_rates
from playwright.sync_api import sync_playwright
from pytest import approx

import lossflow
from lossflow.reports.formats import Money, amount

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
    "deals": [{"name": HOSTILE[0], "sell": [HOSTILE[1]]}],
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


def test_the_first_screen_and_sorting(stored, browser):
    run, page = stored[1], browser.new_page(viewport={"width": 1280, "height": 900})
    page.goto(Path(run["report"]).as_uri())
    assert f"{amount(run['results'][0]['levels'][1]['capital'], 3)} of capital" in page.inner_text(".lead")
    assert page.locator(".attention").bounding_box()["y"] < 700
    assert {"What moved", "Stress", "What if", "Migration"} <= set(page.locator("h2").all_inner_texts())
    table = page.locator("table", has=page.get_by_role("button", name="Obligor", exact=True))
    table.get_by_role("button", name="Expected loss", exact=True).click()
    column = [float(text.replace(",", "")) for text in table.locator("tbody td:nth-child(3)").all_inner_texts()]
    assert column == sorted(column, reverse=True)
    assert len(set(column)) > 10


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
