"""A portfolio table to typed loans, with every fault in a row or column noted on the table."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lossflow.errors import Problem
from lossflow.ingest.formats.headers import find_header, match_headers, without_unit
from lossflow.ingest.formats.money import SHARED_SIGNS, SIGNS, amount_unit
from lossflow.ingest.formats.table import Table, as_text, row_list
from lossflow.ingest.tables.numbers import Numbers
from lossflow.ingest.tables.periods import read_moments
from lossflow.ingest.tables.ratings import scale_ratings
from lossflow.ingest.tables.totals import skip_totals
from lossflow.models.core.names import name_key, suggestion
from lossflow.models.core.parameters import ALL_COLLATERAL, SPECIFIC, Parameters
from lossflow.models.core.ratings import find_rating, mapped_rating
from lossflow.notes import reading
from lossflow.schemas.inputs import PortfolioSettings
from lossflow.schemas.loans import LOADING, LOAN_COLUMNS, SCALE_RATING, WEIGHT, Breach, breaches, contract

CROSS = " / "
NO_COLLATERAL_WORDS = {"-", "none", "unsecured", "n/a"}


@dataclass(eq=False)
class LoanTable:
    """`loans` has the known columns under their own names, by row. `headers` maps those to the file's."""

    table: Table
    settings: PortfolioSettings
    headers: dict[str, str] = field(default_factory=dict)
    loans: pd.DataFrame = field(default_factory=pd.DataFrame)
    excluded_ead: pd.Series = field(default_factory=pd.Series)
    negative_ead: float = 0.0
    currency: str | None = None
    scale: str = ""
    as_of: date | None = None

    def complain(self, rows: Any, column: str, message: str, remedy: str) -> None:
        self.table.complain(self.loans.index[rows], self.headers.get(column, column), message, remedy)

    def relabel(self, column: str, label: Callable[[str], str | None], fault: Callable[[str], tuple[str, str]]) -> None:
        """Replace each distinct label. Where there is no replacement, note the `fault`.

        They come in sorted order, so a `label` that keeps the first spelling it sees does not depend on the rows'.
        """
        codes, found = pd.factorize(self.loans[column], sort=True)
        labels = [label(name) if name else "" for name in found]
        for code in (code for code, new in enumerate(labels) if new is None):
            self.complain(codes == code, column, *fault(found[code]))
        renamed = pd.Categorical([old if new is None else new for old, new in zip(found, labels, strict=True)])
        self.loans[column] = renamed.take(codes)


def read_loans(
    table: Table,
    settings: PortfolioSettings,
    scale: Mapping[str, float],
    parameters: Parameters | None,
    calibration: str,
) -> LoanTable:
    """`calibration` is what messages call the parameters."""
    read = LoanTable(table, settings)
    _match_columns(read)
    excluded = _type_cells(read)
    _convert_currencies(read, excluded)
    read.scale = amount_unit(read.headers.get("ead", "")).scale
    read.excluded_ead = read.loans["ead"][excluded]
    if excluded.any():
        left_out = set(read.excluded_ead.index)
        table.problems = [problem for problem in table.problems if problem.row not in left_out]
        read.loans = read.loans[~excluded]
    _fill(read)
    _derive_pd(read, scale)
    _name_groups(read, parameters or Parameters(), calibration)
    _date(read)
    _hold_to_contract(read)
    return read


def _match_columns(read: LoanTable) -> None:
    table, settings = read.table, read.settings
    faults: list[Problem] = []
    given: dict[str, str] = {}
    name: str
    for name, wanted in settings.columns.items():
        given[name] = wanted if isinstance(wanted, str) else CROSS.join(wanted)
        if not isinstance(wanted, str):
            found = [find_header(table.headers, part, f"portfolio.columns.{name}", faults) for part in wanted]
            parts = [table.text(header) for header in found if header]
            if len(parts) == len(wanted) > 0:
                crossed = parts[0].str.cat(parts[1:], sep=CROSS) if parts[1:] else parts[0]
                table.cells[given[name]] = crossed.where(np.all([part != "" for part in parts], axis=0), "")
    headers = read.headers = match_headers(table.headers, LOAN_COLUMNS, given, "portfolio.columns", faults)
    for wanted in settings.weights:
        if header := find_header(table.headers, wanted, "portfolio.weights", faults):
            headers[WEIGHT + without_unit(header)] = header
    for header in table.headers:
        if (
            prefixed := re.fullmatch(r"(?i)(w|loading)[_ ](.+?)( \(\d\))?", without_unit(header))
        ) and header not in headers.values():
            name = f"{prefixed[1].lower()}_{prefixed[2]}"
            if name_key(name) in map(name_key, headers):
                faults.append(Problem(f"there is more than one column '{name}'", "Keep one"))
            headers[name] = header
    present = {*headers, *settings.fill}
    if any(name.startswith((WEIGHT, LOADING)) for name in headers):
        present.add("sector")
    for choices in (["obligor_id"], ["ead"], ["lgd", "recovery"], ["pd", "rating"], ["sector"]):
        if present.isdisjoint(choices) and choices[0] not in given:
            remedy = f"Name it with the setting portfolio.columns.{choices[0]}, or give a value with portfolio.fill"
            faults.append(
                Problem(f"has no column {' or '.join(choices)} among {', '.join(table.headers[:30])}", remedy)
            )
    table.problems += faults
    if faults:
        raise table.refusal()
    table.readings += [
        reading("column_alias", f"'{header}' is read as {name}.")
        for name, header in headers.items()
        if name in LOAN_COLUMNS and name not in given and name_key(header) != name_key(name)
    ]


def _type_cells(read: LoanTable) -> np.ndarray:
    """Parse the columns, take out total rows, and return which of the other rows are excluded."""
    table, settings = read.table, read.settings
    kinds = {name: column.kind for name in read.headers if (column := contract(name))}
    numbers = Numbers(table, {read.headers[name]: kind for name, kind in kinds.items() if kind != "text"})
    columns = {}
    for name, header in read.headers.items():
        key: Any = "weights" if name.startswith(WEIGHT) else name
        if kinds[name] == "text":
            table.complain_of_unreadable(header, gaps_allowed=name not in ("obligor_id", "loan_id"))
            columns[name] = table.text(header)
        else:
            dash = None if name in ("pd", "lgd", "recovery") else "zero" if key == "weights" else "missing"
            columns[name] = numbers.read(header, settings.units.get(key), f"portfolio.units.{key}", dash)
    loans = pd.DataFrame(columns, table.cells.index, copy=False)
    if (signs := numbers.currencies.get(read.headers.get("ead", ""))) is not None:
        loans["currency_sign"] = as_text(pd.Series(signs, loans.index))
    for name in ("ead", "obligor_id"):
        if name not in loans:
            loans[name] = np.nan if name == "ead" else ""
    complete = np.ones(len(loans), dtype=bool)
    for name in {"obligor_id", "pd", "lgd", "rating", "sector"} & set(read.headers) - set(settings.fill):
        if name not in ("pd", "rating") or not {"pd", "rating"} <= set(read.headers):
            complete &= (loans[name] != "" if kinds[name] == "text" else loans[name].notna()).to_numpy(bool)
    labelled = {table.headers[0], *(read.headers[n] for n in ("obligor_id", "loan_id", "sector") if n in read.headers)}
    stays = skip_totals(table, loans, complete, sorted(labelled), settings.not_totals)
    totals = set(loans.index[~stays])
    table.problems = [problem for problem in table.problems if problem.row not in totals]
    read.loans = loans[stays] if totals else loans
    excluded = np.zeros(len(read.loans), dtype=bool)
    for wanted, values in settings.exclude.items():
        if found := find_header(table.headers, read.headers.get(wanted, wanted), "portfolio.exclude", table.problems):
            codes, distinct = pd.factorize(table.text(found))
            keys = [name_key(value) for value in distinct]
            excluded |= np.isin(keys, [name_key(value) for value in values])[codes]
            table.readings += [
                reading(
                    "nothing_to_exclude",
                    f"No row has '{value}' in '{found}' to exclude{suggestion(value, distinct[:1000])}.",
                )
                for value in values
                if name_key(value) not in keys
            ]
    return excluded


def _convert_currencies(read: LoanTable, excluded: np.ndarray) -> None:
    settings, loans = read.settings, read.loans
    in_header = amount_unit(read.headers.get("ead", "")).currency
    read.currency = settings.currency or in_header or None
    signs = loans.pop("currency_sign") if "currency_sign" in loans else None
    stated = None if settings.amounts_converted else loans.get("currency")
    if signs is not None:
        stated = signs if stated is None else stated.where(stated != "", signs)
    if stated is None:
        return
    codes, distinct = pd.factorize(stated)
    names = np.array([SIGNS.get(name, name.upper()) for name in distinct], dtype=object)
    used = sorted(set(names[np.unique(codes[~excluded & (loans["ead"].abs() > 0).to_numpy()])]) - {""})
    target = (read.currency or "").upper()
    if not used or (
        len(used) == 1 and not settings.fx_rates and target in ("", used[0], *SHARED_SIGNS.get(used[0], ()))
    ):
        read.currency = read.currency or "".join(used) or None
        return
    rates = {**{SIGNS.get(name, name.upper()): rate for name, rate in settings.fx_rates.items()}, target or "?": 1.0}
    if missing := [name for name in used if name not in rates] or (used if not settings.currency else []):
        read.table.problems.append(
            Problem(
                f"amounts in {', '.join(missing)} need a reporting currency and rates",
                "Set portfolio.currency and portfolio.fx_rates, or portfolio.amounts_converted if they are "
                "converted already",
            )
        )
        return
    read.complain((names == "")[codes], "currency", "the currency is blank", "Fill it in")
    loans["ead"] = loans["ead"] * np.array([rates.get(name, np.nan) for name in names])[codes]
    read.table.readings += [
        reading("currency_converted", f"{name} is converted to {target} at {rates[name]:g}.")
        for name in used
        if name != target
    ]


def _fill(read: LoanTable) -> None:
    loans, fill = read.loans, dict(read.settings.fill)
    faulty = {(problem.row, problem.column) for problem in read.table.problems}
    if "recovery" in fill and "lgd" not in loans:
        loans["recovery"] = loans.get("recovery", np.nan)
    for name, value in sorted(fill.items(), key=lambda item: item[0] == "lgd"):
        if name == "lgd":
            _derive_lgd(read)
        text = LOAN_COLUMNS[name].kind == "text"
        if not text and isinstance(value, str):
            raise read.table.refusal_for(
                f"portfolio.fill.{name} is '{value}', which is not a number", "Give rates as fractions"
            )
        if name not in loans:
            loans[name] = "" if text else np.nan
        blank = loans[name] == "" if text else loans[name].isna()
        blank &= ~loans.index.isin([row for row, column in faulty if column == read.headers.get(name)])
        if name == "pd" and "rating" in loans:
            blank &= (loans["rating"] == "") | (not read.settings.ratings and read.settings.ratings_file is None)
        if blank.any():
            loans.loc[blank, name] = as_text(pd.Series([value]))[0] if text else value
            message = f"{name} is {value} by the setting `fill` in {int(blank.sum()):,} rows."
            read.table.readings.append(reading("filled", message))
    _derive_lgd(read)
    negative = loans["ead"] < 0
    if read.settings.negative_ead == "zero" and negative.any():
        read.negative_ead = float(loans["ead"][negative].sum())
        loans.loc[negative, "ead"] = 0.0
        message = f"Negative balances count as no exposure: {row_list(loans.index[negative])}."
        read.table.readings.append(reading("negative_ead_zeroed", message))


def _derive_lgd(read: LoanTable) -> None:
    if "recovery" not in read.loans:
        return
    implied = 1 - read.loans.pop("recovery")
    if "lgd" not in read.headers:
        read.headers["lgd"] = read.headers.get("recovery", "lgd")
    lgd = read.loans.get("lgd", implied)
    read.complain(
        (lgd - implied).abs() > 1e-3, "lgd", "LGD and recovery do not sum to 1", "Keep one of the two columns"
    )
    read.loans["lgd"] = lgd.fillna(implied)


def _derive_pd(read: LoanTable, scale: Mapping[str, float]) -> None:
    loans = read.loans
    if "rating" not in loans:
        return
    _map_ratings(read, scale)
    needed = loans["pd"].isna() if "pd" in loans else pd.Series(True, loans.index)
    if "pd" not in loans and not scale:
        raise read.table.refusal_for(
            "has ratings and no PDs", "Give the scale with the setting portfolio.ratings or ratings_file"
        )
    read.headers.setdefault("pd", read.headers.get("rating", "pd"))
    pds = scale_ratings(loans).map(dict(scale)).astype(np.float64)
    for rating in loans["rating"][needed & pds.isna() & (loans["rating"] != "") & bool(scale)].unique():
        message, remedy = (
            f"the scale lacks the rating '{rating}'",
            "Add it to portfolio.ratings, or map it with portfolio.rating_map",
        )
        read.table.complain(loans.index[needed & (loans["rating"] == rating)], read.headers["pd"], message, remedy)
    loans["pd"] = loans["pd"].fillna(pds) if "pd" in loans else pds


def _map_ratings(read: LoanTable, scale: Mapping[str, float]) -> None:
    """`rating_map` serves a coarser transition matrix, and the scale only for ratings that the scale lacks."""
    loans = read.loans
    rating_map = read.settings.rating_map
    mapped = {rating: mapped_rating(rating, rating_map, scale) for rating in loans["rating"].unique() if rating}
    if rating_map and scale:
        notches = {rating: find_rating(rating, scale) or new for rating, new in mapped.items()}
        loans[SCALE_RATING] = loans["rating"]
        read.relabel(SCALE_RATING, notches.get, lambda _: ("", ""))
        if kept := sorted({notch for rating, notch in notches.items() if notch != mapped[rating]}):
            message = f"The scale has {', '.join(kept)}, so rating_map does not change their PDs."
            read.table.readings.append(reading("rating_map_keeps_pd", message))
    read.relabel("rating", mapped.get, lambda _: ("", ""))


def _name_groups(read: LoanTable, parameters: Parameters, calibration: str) -> None:
    """Give sectors and collateral types the parameters' spelling, or else the file's that sorts first."""
    mapped = {name_key(name): new for name, new in read.settings.sector_map.items()}

    def speller(
        known: Mapping[str, Any], renames: Mapping[str, str], free: Mapping[str, str]
    ) -> Callable[[str], str | None]:
        spelling = {**free, **{name_key(name): name for name in known}}

        def spell(name: str) -> str | None:
            name = renames.get(name_key(name), name)
            return (
                spelling.get(name_key(name)) if known else spelling.setdefault(name_key(name), " ".join(name.split()))
            )

        return spell

    def unknown_sector(name: str) -> tuple[str, str]:
        name = mapped.get(name_key(name), name)
        message = f"{calibration} has no sector '{name}'{suggestion(name, parameters.sectors)}"
        return message, "Correct it, or map it with the setting portfolio.sector_map"

    sector = speller(parameters.sectors, mapped, {SPECIFIC: "Specific"})
    weights = [name for name in read.loans if name.startswith(WEIGHT)]
    if weights:
        summed: dict[str, pd.Series] = {}
        for name in weights:
            values, spelt = read.loans.pop(name), sector(name.removeprefix(WEIGHT))
            if spelt is None and (values > 0).any():
                read.table.problems.append(
                    Problem(*unknown_sector(name.removeprefix(WEIGHT)), column=read.headers[name])
                )
            elif spelt is not None:
                read.headers[WEIGHT + spelt] = read.headers[name]
                summed[WEIGHT + spelt] = summed.get(WEIGHT + spelt, values * 0).add(values, fill_value=0)
        read.loans = pd.concat([read.loans, pd.DataFrame(summed, read.loans.index)], axis=1)
    elif "sector" in read.loans:
        read.relabel("sector", sector, unknown_sector)
    if "collateral" in read.loans:
        listed = {} if ALL_COLLATERAL in map(name_key, parameters.collateral) else parameters.collateral
        read.relabel(
            "collateral",
            speller(listed, {}, dict.fromkeys(NO_COLLATERAL_WORDS if listed else (), "")),
            lambda name: (
                f"the parameters have no collateral type '{name}'{suggestion(name, parameters.collateral)}",
                "Correct it, or add the type with a severity_volatility of 0",
            ),
        )
    for name, column in LOAN_COLUMNS.items():
        if column.choices and name in read.loans:
            read.relabel(name, speller(dict.fromkeys(column.choices), {}, {}), partial(_no_choice, name))


def _no_choice(column: str, text: str) -> tuple[str, str]:
    return f"'{text}' is no {column}", f"Use {', '.join(LOAN_COLUMNS[column].choices)}"


def _date(read: LoanTable) -> None:
    read.as_of = read.settings.as_of
    if "as_of" not in read.loans:
        return
    texts, header = read.loans.pop("as_of"), read.headers.get("as_of")
    if read.as_of is not None:
        return
    days = sorted({moment.day for moment in read_moments(read.table, texts, header, series=False).values()})
    if len(days) > 1:
        remedy = "Give one snapshot a file, or state its date with the setting portfolio.as_of"
        read.table.problems.append(
            Problem(f"holds {len(days)} dates, from {days[0]} to {days[-1]}", remedy, column=header)
        )
    read.as_of = days[0] if days else None


def _hold_to_contract(read: LoanTable) -> None:
    loans = read.loans
    columns = {name: column for name in loans if (column := contract(name))}
    texts = {name: loans[name].where(loans[name] != "") for name in ("obligor_id", "loan_id") if name in loans}
    weights = [name for name in loans if name.startswith(WEIGHT)]
    if weights:
        read.complain(
            loans[weights].isna().all(axis=1),
            weights[0],
            "every sector weight is blank",
            "Write 0 for specific risk alone",
        )
    elif "sector" in loans:
        read.complain(loans["sector"] == "", "sector", "is blank", "Fill it in, or set portfolio.fill.sector")
    known = {(problem.row, problem.column) for problem in read.table.problems}
    for breach in breaches(loans.assign(**texts), columns, unique="loan_id"):
        header = read.headers.get(breach.column, breach.column)
        if (breach.row, header) not in known:
            read.table.complain([breach.row], header, *_explain(breach, header == read.headers.get("recovery")))


def _explain(breach: Breach, recovery: bool) -> tuple[str, str]:
    name, column = "recovery" if recovery else breach.column, contract(breach.column)
    if breach.rule == "blank":
        return "is blank", f"Fill it in, or set portfolio.fill.{name}"
    if breach.rule == "repeated":
        return f"the loan id '{breach.value}' repeats", "Remove the duplicate, or give each loan its own id"
    if breach.rule == "weights" or column is None:
        return (f"the sector weights sum to {breach.value:.6g}", "They may sum to 1 at most; the rest is specific risk")
    value = 1 - breach.value if recovery else breach.value
    if name == "ead" and value < 0:
        return f"{value:,.10g} is negative", "Correct it, or set portfolio.negative_ead to zero"
    remedy = "Correct the cell"
    if not np.isfinite(value):
        return "is infinite", remedy
    if column.kind == "rate" and value > 1:
        key = "weights" if name.startswith(WEIGHT) else name
        remedy += f", or if the whole column is in percent, set portfolio.units.{key}"
    return f"{value:.6g} is not between {column.bounds[0]:g} and {column.bounds[1]:g}", remedy
