"""Tells total rows from loans. An obligor may well be called Total, and a loan may equal two others by chance."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from lossflow.frames import TEXT
from lossflow.ingest.formats.money import amount_unit
from lossflow.ingest.formats.table import as_text, row_list
from lossflow.ingest.tables.loan_table import LoanTable
from lossflow.ingest.tables.sums import Addends, Rates, Span, compare_rates, is_the_sum
from lossflow.models.core import wording
from lossflow.models.core.arrays import Bools
from lossflow.models.core.names import name_key

_WORD = (
    r"(?:(?:grand|sub|sous|zwischen|gesamt|teil)[- ]?)?"
    r"(?:total[est]?|totaal|sum|summe|somme|suma|gesamt|ergebnis|razem|итого|всего|[合小総][计計])"
)
_LABEL = re.compile(rf"^\W*{_WORD}\b\W*|\W*\b{_WORD}\W*$", re.IGNORECASE)
_HINT = "(?i)tota|s[uo]m|gesamt|ergebnis|razem|итого|всего|[计計]"
# What may stand beside the word in a label that is no name: Total exposure, Sum of all loans.
_FILLER = re.compile(
    r"\b(of|all|the|exposures?|ead|portfolio|book|loans?|amounts?|balances?|outstanding|general|général|overall)\b|\W",
    re.IGNORECASE,
)
RATE_COLUMNS = ("pd", "lgd", "recovery")
# A row labelled like a total that is this large beside all the others may be one that has gone out of date.
NEARLY_ALL = 0.9
# In a smaller book, one loan often equals the others by chance.
FEWEST_FOR_AN_UNLABELLED_TOTAL = 4

Mark = Literal["plain", "loose", "sector", "nameless"]
Verdict = Literal["total", "loan", "doubt"]


@dataclass(frozen=True)
class _Suspect:
    """A row that may be a total, and the evidence.

    Its `mark` is a `plain` label (Total, Energy Total), a `loose` one (Total SA), an obligor that is its `sector`, or
    no name at all. It `lacks` a cell if every loan fills that column. It is `described` if it lacks none, and there
    are some besides name and amount.
    """

    mark: Mark
    has_amount: bool
    adds_up: bool
    has_own_id: bool
    rates: Rates
    lacks: bool
    described: bool

    @property
    def verdict(self) -> Verdict:
        """Only a row that nothing marks as a loan is a total. Where the evidence is split, the user decides."""
        if self.rates == "outside" or (self.has_own_id and not self.lacks):
            return "loan"
        is_bare = self.lacks and self.rates == "none" and not self.has_own_id
        sums_up = self.adds_up and self.rates != "within"
        if self.mark == "plain":
            return "total" if is_bare or sums_up or (self.adds_up and self.lacks) else "doubt"
        if self.has_own_id:
            return "loan"
        if (sums_up and self.lacks) or (self.mark == "loose" and is_bare and not self.has_amount):
            return "total"
        if sums_up and (self.mark == "sector" or not self.described):
            return "doubt"
        return "loan"


def find_totals(read: LoanTable, excluded: Bools) -> Bools:
    """Which rows are totals. A row in doubt is refused, unless the settings say what it is, or exclude it."""
    labels = _labels(read)
    marks = _marks(read, labels)
    listed = _rows_labelled(read, read.settings.totals)
    for row in _rows_labelled(read, read.settings.not_totals):
        marks.pop(row, None)
    marks |= dict.fromkeys(listed, "plain")
    suspects = dict(_examine(read, marks)) if marks else {}
    verdicts = {row: suspect.verdict for row, suspect in suspects.items()}
    verdicts |= dict.fromkeys([*listed, *_unlabelled_totals(suspects, len(read.loans))], "total")
    is_total = np.zeros(len(read.loans), dtype=bool)
    is_total[[row for row, verdict in verdicts.items() if verdict == "total"]] = True
    in_play = {row: suspect for row, suspect in suspects.items() if not excluded[row] and not is_total[row]}
    amounts = np.nan_to_num(read.loans["ead"].to_numpy())
    all_loans = amounts[~is_total].sum()
    kept = []
    for row, suspect in in_play.items():
        is_nearly_all = len(amounts) > 2 and amounts[row] > NEARLY_ALL * (all_loans - amounts[row])
        is_stale = suspect.mark == "loose" and is_nearly_all and suspect.rates == "none" and not suspect.described
        if verdicts[row] == "doubt" or is_stale:
            _complain(read, row, labels.get(row) or read.loans["obligor_id"].iloc[row], suspect)
        else:
            kept.append(row)
    _say_what_is_kept(read, {row: in_play[row] for row in kept}, ~is_total & ~excluded, set(marks))
    _say_what_differs(read, [row for row, x in suspects.items() if is_total[row] and x.has_amount and not x.adds_up])
    return is_total


def _label_headers(read: LoanTable) -> list[str]:
    named = (read.headers[name] for name in ("obligor_id", "loan_id", "sector") if name in read.headers)
    return list(dict.fromkeys([*named, read.table.headers[0]]))


def _labels(read: LoanTable) -> dict[int, str]:
    """By position, the texts that start or end with a word such as Total."""
    labels: dict[int, str] = {}
    for header in reversed(_label_headers(read)):
        text = read.table.text(header)
        rows = np.flatnonzero(text.str.contains(_HINT))
        labels |= {row: cell for row, cell in zip(rows.tolist(), text.iloc[rows], strict=True) if _LABEL.search(cell)}
    return labels


def _rows_labelled(read: LoanTable, wanted: Sequence[str]) -> list[int]:
    """A name is looked for among the obligors first, since a total may be called after the sector of other rows."""
    rows: set[int] = set()
    for name in wanted:
        matches = (read.holds(header, [name]) for header in _label_headers(read))
        rows.update(np.flatnonzero(next((found for found in matches if found.any()), [])).tolist())
    return sorted(rows)


def _marks(read: LoanTable, labels: dict[int, str]) -> dict[int, Mark]:
    loans = read.loans
    marks: dict[int, Mark] = {}
    if "obligor_id" in read.headers:
        candidates: dict[Mark, pd.Series] = {"nameless": loans["obligor_id"] == ""}
        if "sector" in loans:
            candidates = {"sector": loans["obligor_id"] == loans["sector"], **candidates}
    else:
        others = loans.filter([name for name in read.headers if name != "ead"])
        candidates = {"nameless": (others.isna() | (others == "")).all(axis=1)}
    for mark, is_marked in candidates.items():
        # What most rows have is the file's way of naming loans.
        if is_marked.mean() <= 0.5:
            marks |= dict.fromkeys(np.flatnonzero(is_marked).tolist(), mark)
    for (row, label), beside in zip(labels.items(), _texts_beside(read, list(labels)), strict=True):
        rest = _LABEL.sub("", label)
        is_a_unit = name_key(_FILLER.sub("", rest)) in ("", name_key(amount_unit(rest)))
        marks[row] = "plain" if is_a_unit or name_key(rest) in beside else "loose"
    return marks


def _texts_beside(read: LoanTable, rows: Sequence[int]) -> list[set[str]]:
    """For each row, what the rows above and below it hold."""
    cells = read.table.cells
    found: list[set[str]] = [set() for _ in rows]
    for step in (-1, 1):
        neighbours = np.array(rows, dtype=np.int64) + step
        inside = np.flatnonzero((neighbours >= 0) & (neighbours < len(cells)))
        for _, column in cells.iloc[neighbours[inside]].items():
            for place, text in zip(inside, as_text(column), strict=True):
                found[place].add(name_key(text))
    return found


def _examine(read: LoanTable, marks: dict[int, Mark]) -> Iterator[tuple[int, _Suspect]]:
    loans = read.loans
    rows = sorted(marks)
    amounts = loans["ead"].to_numpy(np.float64)
    is_loan = ~np.isin(np.arange(len(loans)), rows)
    rates = loans.filter(RATE_COLUMNS).to_numpy(np.float64)
    # The highest and lowest rates stand for all loans where it is not known which ones a row would sum.
    extremes = pd.DataFrame(rates[is_loan]).agg(["min", "max"]).to_numpy(np.float64) if rates.size else rates[:2]
    lacks, has_details = _gaps(read, rows, is_loan)
    sums = _sums(amounts, marks, {row for row, lacking in zip(rows, lacks, strict=True) if lacking})
    ids = loans.filter([name for name in ("obligor_id", "loan_id") if name in read.headers]).iloc[rows].to_numpy()
    has_rating = (loans["rating"].iloc[rows] != "").to_numpy() if "rating" in loans else np.zeros(len(rows), bool)
    for place, (row, beside) in enumerate(zip(rows, _texts_beside(read, rows), strict=True)):
        addends, spans = sums.get(row, (None, []))
        summed = addends.rows(spans) if addends else np.zeros(0, dtype=np.int64)
        if len(summed):
            standing = compare_rates(rates[row], rates[summed], amounts[summed])
        else:
            standing = compare_rates(rates[row], extremes, np.ones(len(extremes)))
            standing = "within" if standing == "average" else standing
        if has_rating[place] and standing in ("none", "average"):
            is_theirs = len(summed) and (loans["rating"].iloc[summed] == loans["rating"].iloc[row]).all()
            standing = "average" if is_theirs else "within"
        # A total may count its loans in an id's column, or name the obligor or sector that it sums.
        not_own = {"", "-", str(len(summed)), str(int(is_loan.sum())), *beside}
        has_own_id = any(name_key(text) not in not_own and not _LABEL.search(text) for text in ids[place])
        described = has_details and not lacks[place]
        has_amount = not np.isnan(amounts[row])
        yield row, _Suspect(marks[row], has_amount, row in sums, has_own_id, standing, lacks[place], described)


def _gaps(read: LoanTable, rows: Sequence[int], is_loan: Bools) -> tuple[list[bool], bool]:
    """Whether each row lacks a cell that every loan has, and whether loans have any besides a name and an amount."""
    lacks = np.zeros(len(rows), dtype=bool)
    has_details = False
    needed = {read.headers.get(name) for name in (*RATE_COLUMNS, "rating", "sector")}
    for header, column in read.table.cells.items():
        if header in (read.headers.get("obligor_id"), read.headers.get("ead")):
            continue
        is_filled = (column != "" if column.dtype == TEXT else column.notna()).to_numpy(bool)
        of_loans = is_filled[is_loan]
        # A few loans without a PD are faults of their own, and must not hide that a total has none.
        if of_loans.any() and (of_loans.all() or (header in needed and of_loans.mean() > 0.5)):
            has_details = True
            lacks |= ~is_filled[rows]
    return lacks.tolist(), has_details


def _sums(amounts: np.ndarray, marks: dict[int, Mark], lacking: set[int]) -> dict[int, tuple[Addends, list[Span]]]:
    """The loans that each suspect equals. One that is a loan lies inside others' sums, so several splits are tried."""
    found: dict[int, tuple[Addends, list[Span]]] = {}

    def search(breaks: Sequence[int]) -> None:
        addends = Addends(amounts, breaks)
        for row, mark in marks.items():
            # One equal neighbour is common, and counts only beside a label.
            fewest = 1 if mark == "plain" or (mark == "loose" and row in lacking) else 2
            if row not in found and (spans := addends.summed_by(row, fewest)):
                found[row] = addends, spans

    search(list(marks))
    search([row for row, mark in marks.items() if mark != "loose"])
    search(list({*found, *(row for row in lacking if marks[row] == "plain")}))
    return found


def _unlabelled_totals(suspects: dict[int, _Suspect], rows: int) -> list[int]:
    """Rows in doubt that their pattern settles: each sector's name with its sum, or a closing line with no name."""
    of_sectors = [row for row, suspect in suspects.items() if suspect.mark == "sector"]
    is_a_pattern = len(of_sectors) > 1 and all(suspects[row].verdict != "loan" for row in of_sectors)
    last = suspects.get(rows - 1)
    closes = last is not None and last.mark == "nameless" and last.verdict == "doubt"
    return [*(of_sectors if is_a_pattern else ()), *([rows - 1] if closes else ())]


def _complain(read: LoanTable, row: int, label: str, suspect: _Suspect) -> None:
    if not label:
        message = "has no obligor, and equals the sum of the loans beside it"
        read.table.complain([read.loans.index[row]], None, message, "Write its obligor in it, or the word Total")
        return
    doubt = "could be a loan that equals" if suspect.adds_up else "is not"
    message = f"'{label}' reads as a total, but {doubt} the sum of the loans beside it"
    remedy = "If it is an obligor, list it in portfolio.not_totals; if it is a total, in portfolio.totals"
    read.table.complain([read.loans.index[row]], None, message, remedy)


def _say_what_is_kept(read: LoanTable, kept: dict[int, _Suspect], is_modelled: Bools, marked: set[int]) -> None:
    index = read.loans.index
    like_sums = [row for row, suspect in kept.items() if suspect.adds_up or suspect.mark == "plain"]
    like_sums += [row for row in _equal_to_the_rest(read, is_modelled) if row not in marked]
    if like_sums:
        read.warn(
            "loan_like_a_total",
            f"Taken as a loan, though it looks like a sum of others: {row_list(index[like_sums])}. If it is a total, "
            "list its name in portfolio.totals; portfolio.not_totals confirms a loan.",
        )
    if named := sorted({row for row, suspect in kept.items() if suspect.mark == "loose"} - set(like_sums)):
        read.table.note("total_like_rows_kept", f"Taken as loans, though named like totals: {row_list(index[named])}.")


def _equal_to_the_rest(read: LoanTable, is_modelled: Bools) -> list[int]:
    """A first or last row with half of all exposure may be a total under a word that is not known here."""
    rows = np.flatnonzero(is_modelled)
    if len(rows) <= FEWEST_FOR_AN_UNLABELLED_TOTAL:
        return []
    amounts = np.nan_to_num(read.loans["ead"].to_numpy(), posinf=0, neginf=0)
    total = amounts[rows].sum()
    ends = [int(row) for row in rows[[0, -1]] if total and is_the_sum(amounts[row], total - amounts[row], len(rows))]
    confirmed = _rows_labelled(read, read.settings.not_totals) if ends else []
    return [row for row in ends if row not in confirmed]


def _say_what_differs(read: LoanTable, rows: list[int]) -> None:
    """A total that its loans do not reach is how a file that was cut short shows."""
    loans = read.loans
    has_one_currency = "currency" not in loans or loans["currency"][loans["currency"] != ""].nunique() <= 1
    if rows and has_one_currency:
        read.warn(
            "total_differs",
            f"The total of {wording.about(loans['ead'].iloc[rows[0]])} in row {loans.index[rows[0]]} is not the sum of "
            "the loans beside it, so loans may be missing from the file."
            + (f" The same holds for {row_list(loans.index[rows[1:]])}." if rows[1:] else ""),
        )
