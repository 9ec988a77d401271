"""Reads a portfolio snapshot: validates its rows, sets bad ones aside, and accounts for every one."""

from __future__ import annotations

import re
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from lossflow.errors import Problem
from lossflow.ingest.formats.headers import known_headers, match_headers
from lossflow.ingest.formats.table import Table, as_text, read_table
from lossflow.ingest.sources.limits import too_large
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.ingest.tables.loans import LoanTable, read_loans
from lossflow.ingest.tables.matrices import read_rating_scale
from lossflow.ingest.tables.obligors import make_book, note_conflicts
from lossflow.ingest.tables.periods import read_moments
from lossflow.ingest.tables.portfolio import Portfolio
from lossflow.ingest.tables.ratings import rating_readings
from lossflow.models.core.parameters import Parameters
from lossflow.notes import Note, distinct, reading
from lossflow.schemas.inputs import PortfolioSettings
from lossflow.schemas.loans import LOAN_COLUMNS


def read_portfolio(
    given: TableInput,
    settings: PortfolioSettings,
    sources: Sources,
    parameters: Parameters | None = None,
    role: str = "portfolio",
) -> Portfolio:
    return validate_snapshot(read_snapshot(given, settings, sources, role), settings, sources, parameters)


def read_snapshot(given: TableInput, settings: PortfolioSettings, sources: Sources, role: str = "portfolio") -> Table:
    return read_table(given, role, settings, sources, known_headers(LOAN_COLUMNS, settings.columns.values()))


def snapshot_date(table: Table, settings: PortfolioSettings) -> date | None:
    """The date alone, which chooses the calibration that the rest is validated against."""
    given = {"as_of": named} if isinstance(named := settings.columns.get("as_of"), str) else {}
    header = match_headers(table.headers, {"as_of": LOAN_COLUMNS["as_of"]}, given, "", []).get("as_of")
    if settings.as_of is not None or header is None:
        return settings.as_of
    moments = read_moments(replace(table, problems=[], readings=[]), table.text(header), header, series=False)
    return max((moment.day for moment in moments.values()), default=None)


def validate_snapshot(
    table: Table,
    settings: PortfolioSettings,
    sources: Sources,
    parameters: Parameters | None,
    calibration: str = "the calibration",
) -> Portfolio:
    """With `parameters`, sectors and collateral types that they lack are faults of their rows.

    `calibration` is what messages call the parameters.
    """
    scale = dict(settings.ratings)
    if settings.ratings_file is not None:
        scale = read_rating_scale(settings.ratings_file, sources, table.readings) | scale
    # The portfolio keeps these settings, and needs the whole scale to order an obligor's ratings after an edit.
    settings = settings.model_copy(update={"ratings": scale})
    read = read_loans(table, settings, scale, parameters, calibration)
    note_conflicts(read, pd.factorize(read.loans["obligor_id"])[0])
    rejected, held_ead = _quarantine(read) if table.problems else (pd.DataFrame(), pd.Series(dtype=np.float64))
    loans = read.loans
    if loans.empty:
        raise table.refusal_for("holds no loans once totals and exclusions are taken out", "Check portfolio.exclude")
    book = make_book(loans, settings)
    if len(book.sectors) > sources.limits.sectors:
        raise too_large(table.name, "sectors", sources.limits)
    others = [header for header in table.headers if header not in read.headers.values() and header not in loans]
    portfolio = Portfolio(
        name=settings.name or _name_without_date(table.name),
        loans=pd.concat([loans, table.cells[others].reindex(loans.index)], axis=1),
        book=book,
        as_of=read.as_of,
        currency=" ".join(filter(None, (read.currency, read.scale))) or None,
        reconciliation=_reconcile(read, held_ead),
        readings=distinct(
            table.readings,
            _obligor_readings(loans["obligor_id"], len(book)),
            rating_readings(loans, book.loans.obligor),
        ),
        rejected=rejected,
        rating_scale=scale,
        headers=read.headers,
        settings=settings,
        separator=table.separator,
    )
    return portfolio.with_modelled_pds()


def _obligor_readings(ids: pd.Series, obligors: int) -> list[Note]:
    readings = []
    if obligors < len(ids):
        message = f"The {len(ids):,} loans belong to {obligors:,} obligors; an obligor's loans default together."
        readings.append(reading("loans_share_obligors", message))
    return [*readings, *_lookalikes(ids, obligors)]


def _lookalikes(ids: pd.Series, obligors: int) -> list[Note]:
    """Ids are never merged by guess, but one obligor under two spellings hides a concentration."""
    if ids.str.isdigit().all():
        return []
    folded = ids.str.lower().str.replace(" ", "")
    if folded.nunique() == obligors:
        return []
    first = ~ids.duplicated()
    example = ids[first & (folded == folded[first][folded[first].duplicated()].iloc[0])]
    message = f"Ids that differ only in case or spacing are different obligors: {' and '.join(map(repr, example))}."
    return [reading("lookalike_ids", message)]


def _quarantine(read: LoanTable) -> tuple[pd.DataFrame, pd.Series]:
    """Take the bad rows out if the settings allow, and return them and their exposure."""
    table, allowed = read.table, read.settings.quarantine
    if not allowed or any(problem.row is None for problem in table.problems):
        raise table.refusal()
    reasons: dict[int | None, list[str]] = {}
    for problem in table.problems:
        reasons.setdefault(problem.row, []).append(str(replace(problem, source=None, row=None)))
    bad = read.loans.index.isin(list(reasons))
    ead = read.loans["ead"].where(np.isfinite(read.loans["ead"]))
    # An amount that cannot be read counts as an average one.
    size = ead.abs().fillna(ead.abs().mean())
    share = float(size[bad].sum() / size.sum()) if size.sum() > 0 else 1.0
    if share > allowed:
        message = f"bad rows hold {share:.2%} of the exposure, and the quarantine allows {allowed:.2%}"
        table.problems.append(Problem(message, "Correct them, or raise portfolio.quarantine"))
        raise table.refusal()
    rejected = table.cells.loc[read.loans.index[bad]].apply(as_text)
    rejected.insert(0, "rejected because", [" ".join(reasons[row]) for row in rejected.index], allow_duplicates=True)
    read.loans = read.loans[~bad]
    return rejected.rename_axis("row"), ead[bad]


def _reconcile(read: LoanTable, held_ead: pd.Series) -> dict[str, dict[str, float]]:
    parts = {"excluded": read.excluded_ead, "quarantined": held_ead, "modelled": read.loans["ead"]}
    lines = {name: {"rows": len(ead), "ead": float(ead.sum())} for name, ead in parts.items()}
    lines["excluded"]["ead"] += read.negative_ead
    # Rows are counted afresh from the table, so a row lost on the way would show as a difference.
    return {"read": {"rows": len(read.table.cells), "ead": sum(line["ead"] for line in lines.values())}, **lines}


def _name_without_date(file_name: str) -> str:
    stem = re.sub(r"(\.\w{2,7})+$", "", file_name.rstrip("/").rsplit("/", 1)[-1].partition("?")[0])
    dated = r"[-_ .]*(?<!\d)(19|20)\d\d([-_ .]?(q[1-4]|\d\d([-_ .]?\d\d)?))?(?!\d)"
    return re.sub(dated, "", stem, flags=re.IGNORECASE).strip("-_ .") or "portfolio"
