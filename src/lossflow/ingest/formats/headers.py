"""What a column's header says: which column it is, and in what unit."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

from lossflow.errors import Problem
from lossflow.ingest.formats.money import CURRENCY
from lossflow.models.core.names import name_key, suggestion
from lossflow.schemas.inputs import Unit
from lossflow.schemas.loans import Column

_PERCENT = r"%|(?<![a-z])(?:pct|per[ _]?cent(?:age)?|prozent|pourcent(?:age)?)(?![a-z])"
_BASIS_POINTS = r"(?<![a-z])(?:bps?|basis[ _]points)(?![a-z])"
_PER_MILLE = r"‰|(?<![a-z])(?:per[ _]?mille|promille)(?![a-z])"
_SCALE = r"(?:[\s_]+(?:k|m|mn|bn|thousands|millions))?"
_SUFFIX = re.compile(
    rf"\s*[(\[][^)\]]*[)\]]\s*$|[\s_,]*(?:(?<![a-z])in[\s_]+)?(?:{_PERCENT}|{_PER_MILLE}|{_BASIS_POINTS}|(?<![a-z])(?:{CURRENCY}){_SCALE})\s*$",
    re.IGNORECASE,
)


def header_unit(header: str) -> Unit | None:
    if re.search(_PERCENT, header, re.IGNORECASE):
        return "percent"
    if re.search(_PER_MILLE, header, re.IGNORECASE):
        return "per_mille"
    return "basis_points" if re.search(_BASIS_POINTS, header, re.IGNORECASE) else None


def without_unit(header: str) -> str:
    """A series' name without a closing `(%)` or `bp`. Other brackets are part of the name."""
    found = _SUFFIX.search(header)
    return header[: found.start()] or header if found and header_unit(found[0]) else header


def header_key(header: str) -> str:
    return re.sub(r"[-.:*#]", "", name_key(_SUFFIX.sub("", header) or header))


def known_headers(columns: Mapping[str, Column], named: Iterable[str | Sequence[str]] = ()) -> set[str]:
    names = [*columns, *(alias for column in columns.values() for tier in column.aliases for alias in tier.split(", "))]
    names += [name for given in named for name in ([given] if isinstance(given, str) else given)]
    return {header_key(name) for name in names}


def find_header(headers: Sequence[str], wanted: str, setting: str, problems: list[Problem]) -> str | None:
    """The header that a setting names, in any case and spacing."""
    for key in (str, name_key, header_key):
        found = [header for header in headers if key(header) == key(wanted)]
        if len(found) == 1:
            return found[0]
    fault = "more than one column" if found else "no column"
    problems.append(
        Problem(f"there is {fault} '{wanted}'{suggestion(wanted, headers)}", f"Correct the setting {setting}")
    )
    return None


def match_headers(
    headers: Sequence[str],
    columns: Mapping[str, Column],
    given: Mapping[str, str],
    setting: str,
    problems: list[Problem],
) -> dict[str, str]:
    """Each known column's header: from the settings, else its own name, else the best tier of aliases."""
    matched = {name: find_header(headers, wanted, f"{setting}.{name}", problems) for name, wanted in given.items()}
    free = {header: header_key(header) for header in headers if header not in matched.values()}
    for name, column in columns.items():
        for tier in () if name in matched else (name, *column.aliases):
            keys = {header_key(alias) for alias in tier.split(", ")}
            found = [header for header, key in free.items() if key in keys]
            if len(found) > 1:
                choices = " and ".join(f"'{header}'" for header in found)
                problems.append(Problem(f"{choices} could each be {name}", f"Choose with the setting {setting}.{name}"))
            if found:
                matched[name] = found[0]
                break
    return {name: header for name, header in matched.items() if header is not None}
