"""Joins the columns of a second table to a portfolio's rows, by key."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from lossflow.errors import InputError, Problem
from lossflow.frames import TEXT
from lossflow.ingest.formats.headers import find_header, header_key, known_headers
from lossflow.ingest.formats.table import Table, read_table, row_list
from lossflow.ingest.sources.opening import Sources
from lossflow.ingest.tables.ids import refuse_rounded
from lossflow.models.core import wording
from lossflow.models.core.arrays import Ints
from lossflow.models.core.names import name_key
from lossflow.notes import Note, reading, warning
from lossflow.schemas.inputs import JoinedTable, PortfolioSettings
from lossflow.schemas.loans import LOAN_COLUMNS

SETTING = "portfolio.join"
KEYS_LISTED = 3
CROSS = " / "


@dataclass(frozen=True, eq=False)
class Lookup:
    """A second table as it was read. A portfolio keeps it, so that a deal is joined to the same rows.

    `taken` are the headers that the portfolio got from it.
    """

    settings: JoinedTable
    table: Table
    taken: Sequence[str] = ()

    def reading_like(self, portfolio: Table) -> Table:
        """The portfolio's cells, to be read by this table's own decimal mark and separator."""
        return replace(portfolio, reading=self.settings, separator=self.table.separator)


@dataclass(frozen=True, eq=False)
class Join:
    """A lookup matched to a portfolio. By the portfolio's rows: their `keys`, and their `rows` in it, or 0 for none."""

    lookup: Lookup
    keys: pd.Series
    their_keys: pd.Series
    rows: pd.Series

    @property
    def name(self) -> str:
        return self.lookup.table.name

    @property
    def headers(self) -> list[str]:
        return list(self.lookup.taken)

    def repeats_a_key(self, loans: pd.DataFrame) -> bool:
        """Whether some key of these loans stands twice, in either table."""
        keys = self.keys.loc[loans.index][self.rows.loc[loans.index] > 0]
        return bool(keys.duplicated().any() or self.their_keys[self.their_keys.duplicated()].isin(keys).any())

    def notes(self, loans: pd.DataFrame, role: str) -> Iterator[Note]:
        """What matched and what did not, among the rows that are loans."""
        keys = self.keys.loc[loans.index]
        is_unmatched = (self.rows.loc[loans.index] == 0).to_numpy()
        taken = ", ".join(f"'{header}'" for header in self.headers)
        message = f"Joined from {self.name} to {int((~is_unmatched).sum()):,} of {len(keys):,} loans: {taken}."
        yield reading("table_joined", message)
        unused = self.their_keys[~self.their_keys.isin(self.keys.unique()) & (self.their_keys != "")]
        if is_unmatched.any():
            hints = (f" {hint}." for hint in map(self._near_miss, sorted(keys[is_unmatched].unique())) if hint)
            exposure = wording.about(loans["ead"][is_unmatched].sum())
            yield warning(
                "loans_unmatched",
                f"{int(is_unmatched.sum()):,} loans with exposure of {exposure} have no row in {self.name}, so its "
                f"columns are blank for them: {_examples(keys[is_unmatched])}.{next(hints, '')}",
            )
        if len(unused) and role == "portfolio":
            yield reading(
                "keys_unused", f"{unused.nunique():,} keys of {self.name} match no loan: {_examples(unused)}."
            )
        repeated = self.their_keys[self.their_keys.duplicated() & (self.their_keys != "")]
        if len(repeated):
            message = f"{repeated.nunique():,} keys repeat in {self.name}, and no loan's rows differ"
            yield reading("keys_repeated", f"{message}: {_examples(repeated)}.")

    def conflicts(self, loans: pd.DataFrame) -> list[Problem]:
        """A loan's key may repeat only with the same cells, since nothing says which row would hold."""
        is_repeated = self.their_keys.duplicated(keep=False) & self.their_keys.isin(self.keys.loc[loans.index].unique())
        keys = self.their_keys[is_repeated & (self.their_keys != "")]
        cells = pd.DataFrame({header: self.lookup.table.text(header)[keys.index] for header in self.headers})
        versions = keys[~pd.concat([keys, cells], axis=1, ignore_index=True).duplicated()]
        torn = versions[versions.duplicated()]
        if torn.empty:
            return []
        rows = row_list(keys.index[keys == torn.iloc[0]])
        message = f"{torn.nunique():,} keys repeat with different cells, such as '{torn.iloc[0]}' in {rows}"
        remedy = f"Keep one row a key, or in {SETTING} add a column to `key`, or `take` only columns that agree"
        return [Problem(message, remedy, self.name)]

    def located(self, problem: Problem) -> Problem:
        """A fault in a joined cell stays with its loan's row, for quarantine, and says where the cell is."""
        if problem.column not in self.headers:
            return problem
        if problem.row is None:
            return replace(problem, source=self.name, remedy=_in_own_terms(problem.remedy))
        if row := self.rows[problem.row]:
            message = f"{problem.message} (in {self.name}, row {row})"
            return replace(problem, message=message, remedy=_in_own_terms(problem.remedy))
        key = self.keys[problem.row]
        message = ". ".join(filter(None, (f"{self.name} has no row for '{key}'", self._near_miss(key))))
        return replace(problem, message=message, remedy="Add its row, or correct the key", column=None)

    @cached_property
    def _folded_keys(self) -> dict[str, str]:
        return {_folded(key): key for key in self.their_keys.unique() if key}

    def _near_miss(self, key: str) -> str | None:
        """Keys are ids, so they are never matched by guess. But lost zeros or another case are the usual cause."""
        other = self._folded_keys.get(_folded(key)) if key else None
        return other and f"Keys must match exactly, and '{key}' is not '{other}'"


def _in_own_terms(remedy: str | None) -> str | None:
    """A setting in backquotes is one of a table's reading, and the second table has its own."""
    return remedy and remedy.replace("the setting `", f"the setting, under {SETTING}, `")


def _examples(keys: pd.Series) -> str:
    names = sorted(keys.unique())
    return ", ".join(f"'{name}'" for name in names[:KEYS_LISTED]) + (" and others" if names[KEYS_LISTED:] else "")


def _folded(key: str) -> str:
    return name_key(key).lstrip("0")


def read_lookups(settings: PortfolioSettings, sources: Sources) -> tuple[Lookup, ...]:
    def read(file: JoinedTable) -> Lookup:
        known = known_headers(LOAN_COLUMNS, [*settings.columns.values(), file.their_key or file.key, file.take])
        table = read_table(file.path, "joined", file, sources, known)
        table.refuse_if_faulty()
        return Lookup(file, table)

    return tuple(map(read, settings.join))


def join_tables(
    table: Table, lookups: Sequence[Lookup], own_names: Mapping[str, str], *, is_optional: bool, exact_ids: bool
) -> list[Join]:
    """Add each lookup's columns to the table. `own_names` gives the table's headers for lossflow's names.

    If joins are optional, as for a deal, one is passed over where the table lacks its key or has all its columns.
    """
    joins = []
    for lookup in lookups:
        other = replace(lookup.table, problems=[])
        faults: list[Problem] = []
        wanted = _as_list(lookup.settings.key)
        keys = [_key_header(table, name, own_names, faults) for name in wanted]
        if faults and is_optional:
            continue
        their_wanted = _as_list(lookup.settings.their_key or lookup.settings.key)
        their_keys = [
            find_header(other.headers, name, f"{SETTING}.their_key", other.problems) or "" for name in their_wanted
        ]
        named = [
            find_header(other.headers, name, f"{SETTING}.take", other.problems) or "" for name in lookup.settings.take
        ]
        table.problems += faults
        if faults:
            raise table.refusal()
        other.refuse_if_faulty()
        offered = named or [header for header in other.headers if header not in their_keys]
        headers = _new_columns(table, other, offered, must_be_new=bool(named) and not is_optional)
        if not headers and is_optional:
            continue
        if not headers:
            raise other.refusal_for(
                "has no column that the portfolio lacks", "Leave the portfolio's own out with portfolio.ignore"
            )
        for owner, key_headers in ((table, keys), (other, their_keys)):
            for header in key_headers:
                refuse_rounded(owner, header, zeros_are_real=exact_ids)
        joins.append(_join(table, lookup, headers, _keys(table, keys), _keys(other, their_keys)))
        table.readings += other.named_readings
    return joins


def _as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _key_header(table: Table, wanted: str, own_names: Mapping[str, str], faults: list[Problem]) -> str:
    found = find_header(table.headers, wanted, "", []) or own_names.get(wanted)
    return found or find_header(table.headers, wanted, f"{SETTING}.key", faults) or ""


def _new_columns(table: Table, other: Table, offered: Sequence[str], *, must_be_new: bool) -> list[str]:
    """Where both tables have a column, the portfolio's stands."""
    known = known_headers(LOAN_COLUMNS)
    held = {*map(name_key, table.headers), *(key for key in map(header_key, table.headers) if key in known)}
    shared = [header for header in offered if held & {name_key(header), header_key(header)}]
    names = ", ".join(f"'{header}'" for header in shared)
    if shared and must_be_new:
        remedy = "Leave the portfolio's out with portfolio.ignore, or drop it from `take`"
        raise InputError(f"the portfolio has {names} too", remedy, source=other.name)
    if shared:
        message = f"{other.name} has {names} too, and the portfolio's own is used."
        bears_on_figures = any(header_key(header) in known_headers(_RISK_COLUMNS) for header in shared)
        table.readings.append((warning if bears_on_figures else reading)("joined_column_unused", message))
    return [header for header in offered if header not in shared]


_RISK_COLUMNS = {name: column for name, column in LOAN_COLUMNS.items() if not column.own}


def _keys(table: Table, headers: Sequence[str]) -> pd.Series:
    return crossed([table.text(header) for header in headers])


def crossed(parts: Sequence[pd.Series]) -> pd.Series:
    """Several columns as one text, which is blank where any of them is."""
    if len(parts) == 1:
        return parts[0]
    joined = parts[0].str.cat(parts[1:], sep=CROSS)
    return joined.where(np.all([part != "" for part in parts], axis=0), "")


def _join(table: Table, lookup: Lookup, headers: list[str], keys: pd.Series, their_keys: pd.Series) -> Join:
    first = their_keys[~their_keys.duplicated() & (their_keys != "")]
    place: Ints = pd.Index(first).get_indexer(keys)
    rows = pd.Series(np.append(first.index, 0)[place], keys.index)
    cells = lookup.table.cells[headers]
    # Whole numbers would turn into floats beside the blanks of unmatched rows, and long ones lose digits.
    cells = cells.astype({header: object for header in headers if pd.api.types.is_integer_dtype(cells[header].dtype)})
    matched = cells.reindex(rows.to_numpy()).set_axis(keys.index)
    texts = {header: "" for header in headers if matched[header].dtype == TEXT}
    table.cells = pd.concat([table.cells, matched.fillna(texts)], axis=1)
    return Join(replace(lookup, taken=headers), keys, their_keys, rows)
