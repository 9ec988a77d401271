"""The number of obligors behind each sector's default rates."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import pandas as pd

from lossflow.errors import InputError
from lossflow.ingest.formats.money import SIZES, amount_unit
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.ingest.tables.contents import SUMMARY, quoted
from lossflow.ingest.tables.series import Series, read_series
from lossflow.models.core.names import name_key, suggestion
from lossflow.notes import Note, reading, warning
from lossflow.schemas.inputs import HistorySettings, TableFile

SCALE_WORDS = {"k": "thousands", "m": "millions", "bn": "billions"}
# A mean over a year may be no whole number, but one below this is more likely in thousands.
FEW_OBLIGORS = 10
_SCALE_SUFFIX = re.compile(r"\s*[(\[][^)\]]*[)\]]$|[\s_,]+(in[\s_]+)?\S+$", re.IGNORECASE)
_SCALE_IN_TITLE = re.compile(r"(\bin |\()(thousands|millions|'?000s?)\b", re.IGNORECASE)


def read_cohorts(
    file: TableFile, sources: Sources, is_sector: Callable[[str], bool], given: TableInput | None = None
) -> Series:
    """Numbers of obligors, by the series' names without their units. `Sector K` may be a name, and no unit."""
    series = read_series(file, "cohorts", sources, kind="amount", setting="history.cohorts_file", given=given)
    in_title = _SCALE_IN_TITLE.search(series.titles)
    sizes = {}
    scaled: dict[str, list[str]] = {}
    for header, values in series.values.items():
        suffix = None if is_sector(header) else _SCALE_SUFFIX.search(header)
        own_scale = amount_unit(suffix[0]).scale if suffix else ""
        name = header[: suffix.start()] if suffix and own_scale else header
        scale = own_scale or (amount_unit(in_title[2]).scale if in_title else "")
        sizes[name] = values * SIZES[scale]
        if scale:
            scaled.setdefault(f"In {SCALE_WORDS[scale]}, by the {'header' if own_scale else 'title'}", []).append(name)
    notes = [reading("counts_scaled", f"{how}: {quoted(names)}.") for how, names in scaled.items()]
    frame = pd.DataFrame(sizes)
    if unknown := list(frame.columns[(frame <= 0).any()]):
        message = f"A cohort size of zero or less is taken as unknown: {quoted(unknown)}."
        notes.append(reading("cohort_sizes_unknown", message))
    return replace(series, values=frame, readings=(*series.readings, *notes))


def with_cohorts(
    obligors: pd.DataFrame,
    settings: HistorySettings,
    sources: Sources,
    month: int,
    renamed: Callable[[str], str],
    readings: list[Note],
) -> pd.DataFrame:
    """Fill in the sizes that the history lacks, from `cohorts` and else from `cohorts_file`."""
    sectors = {name_key(name): name for name in obligors}

    def sector_of(name: str) -> str | None:
        return sectors.get(name_key(renamed(name)))

    given = {"history.cohorts": pd.DataFrame(settings.cohorts, obligors.index)}
    if settings.cohorts_file is not None:
        cohorts = read_cohorts(settings.cohorts_file, sources, lambda name: sector_of(name) is not None)
        readings += [*cohorts.readings, *cohorts.averaging_readings("cohort sizes", month)]
        yearly = cohorts.yearly_mean(month)
        given["history.cohorts_file"] = yearly.where(yearly > 0).reindex(obligors.index)
    for setting, sizes in given.items():
        _account_for([name for name in sizes if sector_of(name) is None], sectors.values(), setting, settings, readings)
        passed_over = []
        for name in sizes:
            if (sector := sector_of(name)) is not None:
                if ((obligors[sector] - sizes[name]).abs() > 0).any():
                    passed_over.append(sector)
                obligors[sector] = obligors[sector].fillna(sizes[name])
        if passed_over:
            message = f"{setting} only fills gaps for {quoted(passed_over)}, whose sizes are given already."
            readings.append(reading("cohort_sizes_passed_over", message))
    return obligors


def size_notes(rates: pd.DataFrame, obligors: pd.DataFrame, exact: Collection[str] = ()) -> Iterator[Note]:
    lacks_size = (rates.notna() & obligors.isna()).any()
    if obligors.notna().any().any() and lacks_size.any():
        message = f"Cohort sizes are lacking, in some years or in all, for {quoted(rates.columns[lacks_size])}."
        yield reading("cohort_sizes_missing", message)
    is_small = (obligors.max() < FEW_OBLIGORS) & (obligors % 1 > 0).any()
    if doubtful := [name for name in obligors.columns[is_small] if name not in exact]:
        message = (
            f"Cohort sizes are small and not whole for {quoted(doubtful)}. "
            "If they are in thousands, end their header with (thousands)."
        )
        yield warning("cohort_sizes_in_doubt", message)


def _account_for(
    strangers: list[str], sectors: Collection[str], setting: str, settings: HistorySettings, readings: list[Note]
) -> None:
    """A name without rates is a slip, unless it is a total or `sectors` has left its rates out."""
    for name in strangers:
        if not settings.sectors and not SUMMARY.search(name):
            raise InputError(
                f"cohort sizes are given for '{name}', which has no rates{suggestion(name, sectors)}",
                f"Correct the name in {setting}",
            )
    if strangers:
        message = f"{setting} has sizes that no sector uses: {quoted(strangers)}."
        readings.append(reading("cohort_sizes_not_used", message))
