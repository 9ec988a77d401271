"""What can be made of the inputs that lossflow 0.1 archived, which it told apart by their masked location alone."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from lossflow.analysis.calculation import Position
from lossflow.analysis.trades import make_trade
from lossflow.errors import InputError
from lossflow.ingest.sources.opening import HISTORY, Source, Sources, selection_of
from lossflow.ingest.sources.secrets import MASK, is_url
from lossflow.notes import Notes, warning
from lossflow.records import Document
from lossflow.schemas.scenarios import Deal

# The last release that fetched one URL for all that had the same mask.
CONFUSING_RELEASE = "0.1.0"
# Two sums of the same amounts differ by no more than this share of the book.
ROUNDING = 1e-12


def with_deals_told_apart(archived: Sequence[Source], position: Position, stored: Sequence[Document]) -> list[Source]:
    """The archived inputs, and for deals in tables of one database, the table that was each deal's.

    Deals were read side by side, so the order of their rows says nothing. The exposure that each added does.
    """
    found = []
    for deal, result in zip(position.settings.deals, stored, strict=False):
        if deal.add_file is None or (selection := selection_of(deal.add_file.path, deal.add_file)) is None:
            continue
        candidates = [source for source in archived if source.location == deal.add_file.path]
        if any(source.selection for source in candidates):
            continue
        as_this_deal = (replace(source, role="deal", selection=selection) for source in candidates)
        fitting = [source for source in as_this_deal if _adds(result["ead_change"], position, deal, source)]
        if len(fitting) != 1:
            return list(archived)
        found += fitting
    return [*archived, *{source.request: source for source in found}.values()]


def _adds(ead_change: float, position: Position, deal: Deal, source: Source) -> bool:
    with suppress(InputError):
        trade = make_trade(position, deal, source.location, Sources(position.settings.input_limits, [source]))
        return math.isclose(trade.ead_change, ead_change, abs_tol=ROUNDING * trade.before.ead.sum())
    return False


def history_files(attempt: Document) -> list[str]:
    """The files that a calibration read as history. A folder is replayed as those that it then held.

    One that also served as the cohorts or the macro series was recorded under that role alone.
    """
    named = attempt["arguments"].get("history") or attempt["settings"]["history"]["sources"]
    recorded = [given["location"] for given in attempt["inputs"] if given["role"] == HISTORY]
    in_other_roles = {given["location"] for given in attempt["inputs"]} - set(recorded)
    return [*recorded, *(location for location in named if location in in_other_roles)]


def confused_urls(attempt: Document, subject: str) -> Notes:
    """A warning where the attempt named a masked URL twice, since two URLs may lie behind it."""
    if attempt["environment"]["lossflow"] != CONFUSING_RELEASE:
        return ()
    settings = attempt["settings"]
    if attempt["arguments"].get("history"):
        settings = {**settings, "history": {**settings["history"], "sources": []}}
    read = {given["location"] for given in attempt["inputs"]}
    named = Counter(url for url in _urls([attempt["arguments"], settings]) if url in read and f"={MASK}" in url)
    return tuple(
        warning(
            "masked_urls_confused",
            f"{subject} names {url} {count} times. If these differed in the masked value, lossflow "
            f"{CONFUSING_RELEASE} fetched one for all, and its figures are wrong.",
        )
        for url, count in named.items()
        if count > 1
    )


def _urls(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _urls(item)
    elif isinstance(value, str) and is_url(value):
        yield value
