"""Whose each record is, and in which sector. An id that is spelt in two ways parts an obligor from its default."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from lossflow.errors import InputError
from lossflow.ingest.formats.cells import all_bytes
from lossflow.ingest.sources.limits import too_large
from lossflow.ingest.tables.contents import quoted
from lossflow.ingest.tables.ids import PLACEHOLDERS, SPREADSHEET_DIGITS, refuse_rounded
from lossflow.ingest.tables.observations import is_listed, renamed
from lossflow.ingest.tables.records import SETTING
from lossflow.ingest.tables.records.stack import Coded, Stack, counted
from lossflow.models.core.names import name_key, suggestion
from lossflow.schemas.inputs import HistorySettings, Limits, RecordSettings
from lossflow.schemas.records import Codes

ONE_SECTOR = "All"
# A few ids may look alike by chance. So many show that a program has rewritten some of them.
MANY_LOOKALIKES = 10


def read_ids(stack: Stack, settings: RecordSettings) -> Coded:
    ids = stack.coded("obligor_id")
    lengths = ids.texts.str.len()
    content = all_bytes(ids.texts)
    may_be_rounded = lengths.max() > SPREADSHEET_DIGITS or b"+" in content or b"###" in content
    for part in stack.parts:
        header = part.headers["obligor_id"]
        if may_be_rounded or pd.api.types.is_float_dtype(part.table.cells[header].dtype):
            setting = f"{SETTING}.ids to exact"
            refuse_rounded(replace(part.table), header, zeros_are_real=settings.ids == "exact", setting=setting)
    _complain_of_placeholders(stack, ids, ids.texts[lengths <= max(map(len, PLACEHOLDERS))])
    is_of_one_form = lengths.min() == lengths.max() and b" " not in content and content == content.upper()
    if settings.ids == "exact" or is_of_one_form:
        return ids
    return _with_lookalikes_settled(stack, ids, settings)


def _complain_of_placeholders(stack: Stack, ids: Coded, short: pd.Series) -> None:
    # Ids are often counted from 0.
    for text in short[short.str.lower().isin(["", *PLACEHOLDERS]) & (short != "0")]:
        message = f"'{text}' is no id" if text else "the id is blank"
        stack.complain(ids.among([text]), "obligor_id", message, "Give each record its obligor's id")


def _with_lookalikes_settled(stack: Stack, ids: Coded, settings: RecordSettings) -> Coded:
    """Ids are never merged by guess."""
    folded = ids.texts.str.lower().str.replace(" ", "").str.removesuffix(".0").str.lstrip("0")
    if (folded == ids.texts).sum() >= len(folded) - 1 and not folded[folded != ids.texts].isin(ids.texts).any():
        return ids
    group, distinct = pd.factorize(folded)
    if not (surplus := len(folded) - len(distinct)):
        return ids
    is_repeat = folded.duplicated().to_numpy()
    example = " and ".join(f"'{text}'" for text in ids.texts[group == group[is_repeat][0]][:2])
    found = f"differ from another only in leading zeros, case or spacing, such as {example}"
    remedy = f"Set {SETTING}.ids to loose if they are the same obligors, or to exact if they are not"
    if settings.ids == "loose":
        stack.note("ids_merged", f"Ids are merged that {found}: {surplus:,} of them.")
        return Coded(ids.each(group, np.int32), ids.texts[~is_repeat].reset_index(drop=True))
    if surplus >= MANY_LOOKALIKES:
        stack.fault(f"{counted(surplus, 'id')} {found}", remedy)
    else:
        stack.warn("lookalike_ids", f"Ids are kept apart that {found}. {remedy}.")
    return ids


def read_sectors(stack: Stack, settings: HistorySettings, limits: Limits) -> tuple[Codes, tuple[str, ...]]:
    """Each row's place among the sectors plus 1, or 0 for a blank; and the sectors, after `sector_map`."""
    if not stack.has("sector"):
        name = renamed(ONE_SECTOR, settings)
        stack.note("one_sector", f"No column names a sector, so all obligors are in one, called '{name}'.")
        return np.ones(len(stack), dtype=np.int16), (name,)
    column = stack.coded("sector")
    if len(column.texts) > limits.sectors + 1:
        raise too_large(stack.name, "sectors", limits)
    new_names = [renamed(text, settings) if text else "" for text in column.texts]
    spelling: dict[str, str] = {}
    for name in sorted(filter(None, new_names)):
        spelling.setdefault(name_key(name), name)
    if others := sorted({*filter(None, new_names)} - {*spelling.values()}):
        stack.note("sector_spellings", f"Sectors that differ only in case or spacing are one: {quoted(others)}.")
    place = {key: number for number, key in enumerate(spelling, start=1)}
    return column.each([place.get(name_key(name), 0) for name in new_names], np.int16), tuple(spelling.values())


def listed_sectors(sectors: tuple[str, ...], settings: HistorySettings) -> list[str]:
    """Those that `history.sectors` names, by their new name or an old one."""
    wanted = settings.changed(sectors=[renamed(name, settings) for name in settings.sectors], sector_map={})
    listed = [name for name in sectors if not settings.sectors or is_listed(name, wanted)]
    if not listed and settings.sectors:
        name = settings.sectors[0]
        raise InputError(f"the records have no sector '{name}'{suggestion(name, sectors)}", "Correct history.sectors")
    return listed


def loan_tracks(stack: Stack, obligor: Codes) -> Codes | None:
    """A number for each row's loan, or None if rows are obligors. Without ids, exit dates tell loans apart."""
    if not stack.has("loan_id") and not stack.has("exit_date"):
        return None
    loan = stack.coded("loan_id" if stack.has("loan_id") else "exit_date")
    pairs = obligor.astype(np.int64) * len(loan.texts) + loan.codes
    return np.asarray(pd.factorize(pairs)[0], dtype=np.int32)
