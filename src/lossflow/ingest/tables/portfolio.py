"""A portfolio snapshot, read, validated and reconciled."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lossflow.errors import InputError, Problem
from lossflow.ingest.formats.headers import header_key, known_headers, match_headers
from lossflow.ingest.formats.table import Table, as_text, read_table
from lossflow.ingest.sources.limits import too_large
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.ingest.tables.loans import LoanTable, read_loans
from lossflow.ingest.tables.matrices import read_rating_scale
from lossflow.ingest.tables.numbers import Numbers
from lossflow.ingest.tables.obligors import make_book, note_conflicts
from lossflow.ingest.tables.periods import read_moments
from lossflow.models.core import wording
from lossflow.models.core.arrays import Floats, sum_by
from lossflow.models.core.book import VALUE, Book, one_sector_each
from lossflow.models.core.names import name_key, suggestion
from lossflow.models.core.parameters import Parameters
from lossflow.schemas.inputs import PortfolioSettings
from lossflow.schemas.loans import LOAN_COLUMNS, WEIGHT

SPECIFIC_RISK = "Specific"
RESULT_COLUMNS = ("level", "ead", "expected_loss", "unexpected_loss", "var", "es")


@dataclass(frozen=True, eq=False)
class Portfolio:
    """Validated loans, indexed by their row in the file, and the same as arrays for the engines.

    `currency` ends in the scale that the EAD column's header names, as in `USD m`.
    `loans` has lossflow's columns under their own names, then the file's others. `reconciliation` accounts
    for every row and all exposure read. `readings` lists what was inferred, and `rejected` holds
    quarantined rows with their reasons.
    """

    name: str
    loans: pd.DataFrame = field(repr=False)
    book: Book = field(repr=False)
    as_of: date | None = None
    currency: str | None = None
    reconciliation: dict[str, dict[str, float]] = field(default_factory=dict)
    readings: tuple[str, ...] = ()
    rejected: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    rating_scale: dict[str, float] = field(default_factory=dict, repr=False)
    headers: dict[str, str] = field(default_factory=dict, repr=False)
    settings: PortfolioSettings = field(default_factory=PortfolioSettings, repr=False)
    separator: str | None = field(default=None, repr=False)

    @cached_property
    def obligors(self) -> pd.DataFrame:
        """Each obligor's id and main sector, in the order of `book`."""
        book = self.book
        first = np.empty(len(book), dtype=np.int64)
        first[book.loans.obligor[::-1]] = np.arange(len(self.loans))[::-1]
        weights, names = book.weights, np.array([*book.sectors, SPECIFIC_RISK], dtype=object)
        main = np.full(len(book), len(book.sectors))
        owner = np.repeat(np.arange(len(book)), np.diff(weights.indptr))
        ascending = np.argsort(weights.data, kind="stable")
        main[owner[ascending]] = weights.indices[ascending]
        sectors = pd.array(names, dtype="str").take(main)
        return pd.DataFrame({"obligor_id": self.loans["obligor_id"].array.take(first), "sector": sectors})

    def column(self, name: str) -> str:
        """A column's name in `loans`, given lossflow's or the file's, in any case and spacing."""
        by_key = {name_key(header): own for own, header in self.headers.items() if own in self.loans}
        by_key |= {name_key(column): column for column in (*self.loans, "sector")}
        if name_key(name) not in by_key:
            raise InputError(f"the portfolio has no column '{name}'{suggestion(name, self.loans)}", "Correct the name")
        return str(by_key[name_key(name)])

    def groups(self, names: Sequence[str]) -> tuple[pd.DataFrame, sparse.csr_array]:
        """The groups of these columns with their EAD, and the share of each obligor's risk in each group.

        An obligor's risk is shared among its loans by EAD × LGD, and among its sectors by its weights.
        """
        book, loans, columns = self.book, self.book.loans, [self.column(name) for name in names]
        if columns == ["sector"]:
            shares = sparse.csr_array(sparse.vstack([book.weights.T, sparse.csr_array(book.specific_weight[None])]))
            labels = pd.Series([*book.sectors, SPECIFIC_RISK])[np.diff(shares.indptr) > 0]
            codes, found = pd.factorize(labels)
            shares = one_sector_each(codes, len(found)).T @ shares[labels.index.to_numpy()]
            return pd.DataFrame({"sector": found, "ead": shares @ book.by_obligor(loans.ead)}), sparse.csr_array(shares)
        main_sector = pd.Series(self.obligors["sector"].array.take(loans.obligor), self.loans.index)
        keys = pd.DataFrame({name: main_sector if name == "sector" else as_text(self.loans[name]) for name in columns})
        grouped = keys.groupby(columns)
        group, labels = grouped.ngroup().to_numpy(), grouped.size().index.to_frame(index=False)
        # A column such as `level` or `ead` must not be taken for a figure of the same name.
        labels = labels.rename(columns=lambda name: f"{name} group" if name in RESULT_COLUMNS else name)
        shares = sparse.csr_array((book.loan_shares(), (group, loans.obligor)), shape=(len(labels), len(book)))
        return labels.assign(ead=sum_by(group, loans.ead, len(labels))), shares

    def numbers(self, name: str, kind: str = "number") -> Floats | None:
        """One of the file's other columns as numbers by loan, or None if it has no such column."""
        found = [column for column in self.loans if header_key(column) == header_key(name)]
        if not found:
            return None
        table = Table(self.name, self.loans[found[:1]], self.settings, self.separator)
        values = Numbers(table, {found[0]: kind}).read(found[0], dash="missing")
        table.refuse_if_faulty()
        return values

    def book_with_values(self) -> Book:
        """The book with the columns that value a loan after a rating change."""
        names = ["duration", *(column for column in self.loans if column.lower().startswith(VALUE))]
        terms = {name.lower(): values for name in names if (values := self.numbers(name)) is not None}
        return replace(self.book, loans=replace(self.book.loans, terms=self.book.loans.terms | terms))

    def rejections(self) -> dict[int, str]:
        """Why each quarantined row was taken out."""
        return {} if self.rejected.empty else dict(self.rejected.iloc[:, 0].items())

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.rejected.empty:
            return ()
        held = self.reconciliation["quarantined"]
        return (
            f"{held['rows']:,} bad rows with exposure of {wording.about(held['ead'])} are in quarantine and in no "
            "figure.",
        )

    def summary(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "as_of": self.as_of and self.as_of.isoformat(),
            "currency": self.currency,
            "loans": len(self.loans),
            "obligors": len(self.book),
            "ead": float(self.book.loans.ead.sum()),
            "expected_loss": float(self.book.expected_loss.sum()),
            "reconciliation": self.reconciliation,
            "readings": list(self.readings),
            "warnings": list(self.warnings),
        }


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
    table: Table, settings: PortfolioSettings, sources: Sources, parameters: Parameters | None
) -> Portfolio:
    """With `parameters`, sectors and collateral types that they lack are faults of their rows."""
    scale = dict(settings.ratings)
    if settings.ratings_file is not None:
        scale = read_rating_scale(settings.ratings_file, sources, table.readings) | scale
    read = read_loans(table, settings, scale, parameters)
    obligor = pd.factorize(read.loans["obligor_id"])[0]
    note_conflicts(read, obligor)
    rejected, held_ead = pd.DataFrame(), pd.Series(dtype=np.float64)
    if table.problems:
        rejected, held_ead = _quarantine(read)
        obligor = pd.factorize(read.loans["obligor_id"])[0]
    if read.loans.empty:
        raise table.refusal_for("holds no loans once totals and exclusions are taken out", "Check portfolio.exclude")
    book = make_book(read.loans, obligor, settings)
    if len(book.sectors) > sources.limits.sectors:
        raise too_large(table.name, "sectors", sources.limits)
    if len(book) < len(obligor):
        table.readings.append(
            f"The {len(obligor):,} loans belong to {len(book):,} obligors; an obligor's loans default together."
        )
    table.readings += _lookalikes(read.loans["obligor_id"], len(book))
    loans = read.loans.assign(pd=book.pd[obligor]) if settings.pd_conflict != "refuse" else read.loans
    others = [header for header in table.headers if header not in read.headers.values() and header not in loans]
    loans = pd.concat([loans, table.cells[others].reindex(loans.index)], axis=1)
    reconciliation = _reconcile(read, held_ead)
    name = settings.name or _name_without_date(table.name)
    readings = tuple(dict.fromkeys(table.readings))
    return Portfolio(
        name,
        loans,
        book,
        read.as_of,
        " ".join(filter(None, (read.currency, read.scale))) or None,
        reconciliation,
        readings,
        rejected,
        scale,
        read.headers,
        settings,
        table.separator,
    )


def joined(portfolio: Portfolio, deal: Portfolio) -> Portfolio:
    """The portfolio with further loans after its own. They may belong to obligors that it holds."""
    frames = [side.loans for side in (portfolio, deal)]
    if any(name.startswith(WEIGHT) for frame in frames for name in frame):
        frames = [
            frame
            if any(name.startswith(WEIGHT) for name in frame)
            else frame.join(pd.get_dummies(frame["sector"].astype("str"), WEIGHT, "", dtype=float))
            for frame in frames
        ]
    loans = pd.concat(frames, ignore_index=True)
    for name in (name for name, column in LOAN_COLUMNS.items() if column.kind == "text" and name in loans):
        loans[name] = loans[name].astype("str").fillna("")
    obligor = pd.factorize(loans["obligor_id"])[0]
    read = LoanTable(Table("the deal", loans, portfolio.settings), portfolio.settings, loans=loans)
    note_conflicts(read, obligor)
    if "loan_id" in loans:
        for repeated in loans["loan_id"][loans["loan_id"].duplicated() & (loans["loan_id"] != "")]:
            read.table.problems.append(
                Problem(f"the book already holds the loan '{repeated}'", "Resize it, or give it a new id")
            )
    if read.table.problems:
        raise InputError(dict.fromkeys(replace(problem, row=None) for problem in read.table.problems))
    return replace(portfolio, loans=loans, book=make_book(loans, obligor, portfolio.settings))


def _lookalikes(ids: pd.Series, obligors: int) -> list[str]:
    """Ids are never merged by guess, but one obligor under two spellings hides a concentration."""
    if ids.str.isdigit().all():
        return []
    folded = ids.str.lower().str.replace(" ", "")
    if folded.nunique() == obligors:
        return []
    distinct = ~ids.duplicated()
    example = ids[distinct & (folded == folded[distinct][folded[distinct].duplicated()].iloc[0])]
    return [f"Ids that differ only in case or spacing are different obligors: {' and '.join(map(repr, example))}."]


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
