"""Holds loans to their contract, and finds the cause of a breach and a remedy that does no harm."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lossflow.ingest.formats.grid import filled
from lossflow.ingest.formats.table import as_text
from lossflow.ingest.tables.loan_table import LoanTable
from lossflow.schemas.loans import WEIGHT, Breach, Column, breaches, contract, unit_key

DESCRIBING = ("pd", "lgd", "recovery", "rating", "sector")
# No performing book has a typical PD above this, so beside a value over 1 it shows a column in percent.
HIGHEST_TYPICAL_PD = 0.1
LEAVE_OUT_BLANKS = "leave rows without an amount out with portfolio.exclude: {ead: ['']}"


def refuse_what_is_no_loan(read: LoanTable) -> None:
    """A heading, a remark or a record cut short has one fault, and `fill` must not make a loan of it."""
    loans = read.loans
    stated = loans.filter([name for name in read.headers if name in DESCRIBING or name.startswith(WEIGHT)])
    is_undescribed = ~filled(stated).any(axis=1)
    if not is_undescribed.any():
        return
    is_undescribed &= ~loans.index.isin([problem.row for problem in read.table.problems])
    has_no_amount = loans["ead"].isna().to_numpy()
    has_no_id = (loans["obligor_id"] == "").to_numpy(bool) if "obligor_id" in read.headers else False
    is_filled = "ead" in read.settings.fill
    is_heading = is_undescribed & has_no_amount & (has_no_id | (not is_filled))
    message = "has no amount, PD or LGD, so it is a heading or a loan cut short"
    read.complain(is_heading, "ead", message, f"Complete the loan, or {LEAVE_OUT_BLANKS}")
    can_be_filled = {*read.settings.fill} & {*DESCRIBING}
    is_bare_amount = is_undescribed & ~has_no_amount & (stated.shape[1] > 1 and not can_be_filled)
    if "obligor_id" in read.headers:
        is_bare_amount &= has_no_id
    message = "has an amount and nothing else that a loan has"
    read.complain(
        is_bare_amount, "ead", message, "Complete the loan, or if it is a total, write Total in its first cell"
    )
    read.no_loans += loans.index[is_heading | is_bare_amount].tolist()


def hold_to_contract(read: LoanTable) -> None:
    loans = read.loans
    columns = {name: column for name in loans if (column := contract(name))}
    weights = [name for name in loans if name.startswith(WEIGHT)]
    is_loan = ~loans.index.isin(read.no_loans)
    if weights:
        is_blank = loans[weights].isna().all(axis=1) & is_loan
        read.complain(is_blank, weights[0], "every sector weight is blank", "Write 0 for specific risk alone")
    elif "sector" in loans:
        read.complain(
            (loans["sector"] == "") & is_loan, "sector", "is blank", "Fill it in, or set portfolio.fill.sector"
        )
    _check_signs(read)
    _check_units(read, columns)
    _check_loan_ids(read)
    known = {(problem.row, problem.column) for problem in read.table.problems}
    at_fault = {unit_key(name) for name in columns if (None, read.headers.get(name, name)) in known}
    sound = {name: column for name, column in columns.items() if unit_key(name) not in at_fault}
    checked = loans.assign(obligor_id=loans["obligor_id"].where(loans["obligor_id"] != ""))
    for breach in breaches(checked[is_loan] if len(read.no_loans) else checked, sound):
        header = read.headers.get(breach.column, breach.column)
        if (breach.row, header) not in known:
            read.table.complain([breach.row], header, *_explain(read, breach))


def _check_signs(read: LoanTable) -> None:
    """Taking them as nil would empty a book whose ledger writes its assets as negative."""
    ead = read.loans["ead"]
    negative = int((ead < 0).sum())
    if negative > max(1, int((ead > 0).sum())):
        message = f"{negative:,} of the {len(ead):,} amounts are negative"
        read.complain_of_column("ead", message, "Export what is owed to the bank as a positive amount")


def _is_recovery(read: LoanTable, name: str) -> bool:
    return name == "lgd" and "recovery" in read.headers and read.headers["lgd"] == read.headers["recovery"]


def _check_units(read: LoanTable, columns: dict[str, Column]) -> None:
    """A column in percent is one fault. Quarantine by row would leave its small values, a hundred times too large."""
    rates = [name for name, column in columns.items() if column.kind == "rate" and name in read.headers]
    for key in dict.fromkeys(map(unit_key, rates)):
        names = [name for name in rates if unit_key(name) == key]
        values = read.loans[names].to_numpy(np.float64)
        if _is_recovery(read, key):
            key, values = "recovery", 1 - values
        too_high = np.isfinite(values) & (values > columns[names[0]].bounds[1])
        if not too_high.any():
            continue
        others = values[(values > 0) & ~too_high]
        performing = others[others < 1]
        is_typical = key == "pd" and len(performing) and np.median(performing) > HIGHEST_TYPICAL_PD
        if too_high.sum() > len(others) or is_typical:
            row, place = np.argwhere(too_high)[0]
            first = f"{values[row, place]:.6g} is not between 0 and {columns[names[0]].bounds[1]:g}"
            message = f"{first} in row {read.loans.index[row]}, and the column does not look like fractions"
            read.complain_of_column(
                names[place], message, _unit_remedy(read, names[place], key, values[too_high].max())
            )


def _unit_remedy(read: LoanTable, name: str, key: str, highest: float) -> str:
    if read.headers[name] in read.with_units:
        return f"It is read in its stated unit already: check portfolio.units.{key} and portfolio.columns.{key}"
    unit = "percent" if highest <= 100 else "basis_points"
    return f"If it is in {unit.replace('_', ' ')}, set portfolio.units.{key} to {unit}"


def _check_loan_ids(read: LoanTable) -> None:
    """Only a row that repeats whole is a duplicate. To remove any other would lose a loan."""
    if "loan_id" not in read.loans:
        return
    ids = read.loans["loan_id"]
    repeated = ids[ids.duplicated(keep=False) & (ids != "")]
    if repeated.empty:
        return
    header = read.headers.get("loan_id", "loan_id")
    is_copy = pd.DataFrame(read.table.cells.loc[repeated.index].apply(as_text)).duplicated(keep=False)
    for (row, name), is_a_copy in zip(repeated.items(), is_copy, strict=True):
        remedy = "Remove the duplicate row, or if these are different loans, give each its own id"
        if not is_a_copy:
            remedy = "Give each loan its own id, or if the column holds no ids, list it in portfolio.ignore"
        read.table.complain([row], header, f"the loan id '{name}' repeats", remedy)


def _explain(read: LoanTable, breach: Breach) -> tuple[str, str]:
    is_recovery = _is_recovery(read, breach.column)
    name = "recovery" if is_recovery else breach.column
    column = contract(breach.column)
    if breach.rule == "blank":
        return "is blank", _BLANK_REMEDIES.get(name, f"Fill it in, or set portfolio.fill.{name}")
    if breach.rule == "weights" or column is None:
        return f"the sector weights sum to {breach.value:.6g}", "They may sum to 1 at most; the rest is specific risk"
    value = 1 - breach.value if is_recovery else breach.value
    if not np.isfinite(value):
        return "is infinite", "Correct the cell"
    if name == "ead" and value < 0:
        return f"{value:,.10g} is negative", "Correct it, or set portfolio.negative_ead to zero"
    remedy = "Correct the cell"
    # Most PDs in percent are below 1, so one above it may be the only sign. An LGD's is just a bad cell.
    if name == "pd" and value > 1 and read.headers.get("pd") not in read.with_units:
        remedy += ", or only if every PD is in percent, set portfolio.units.pd to percent"
    return f"{value:.6g} is not between {column.bounds[0]:g} and {column.bounds[1]:g}", remedy


# One value for all blanks would make up exposure, or join strangers into one obligor.
_BLANK_REMEDIES = {
    "ead": f"Fill it in, with 0 for no exposure, or {LEAVE_OUT_BLANKS}",
    "obligor_id": "Write each loan's obligor in its row",
}
