"""The order in which waiting snapshots run. The last run of a portfolio and date gives the official figure."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from lossflow.ingest.tables.naming import default_name

_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)(?:[-_ .]?(?:q([1-4])|(\d\d)(?:[-_ .]?(\d\d))?))?(?!\d)")
_ENDINGS = re.compile(r"(\.(?!v\d)[a-z]\w{1,6})+$")
UNDATED = (9999, 12, 31)


@dataclass(frozen=True)
class Version:
    """What a file's name says. `words` and `numbers` are those of its version marks, as in `v2` or `final (1)`."""

    portfolio: str
    date: tuple[int, int, int]
    words: tuple[str, ...]
    numbers: tuple[int, ...]

    @classmethod
    def of(cls, path: Path) -> Version:
        portfolio = default_name(path.name).lower()
        stem = _ENDINGS.sub("", path.name.lower())
        marks = _DATE.sub("", stem)
        for word in re.findall(r"[^\W_]+", portfolio):
            marks = marks.replace(word, "", 1)
        words = tuple(re.findall(r"[a-z]+", marks))
        return cls(portfolio, _date_in(stem), words, tuple(map(int, re.findall(r"\d+", marks))))

    @property
    def snapshot(self) -> tuple[str, tuple[int, int, int]]:
        """What all versions of one snapshot share."""
        return self.portfolio, self.date

    @property
    def stage(self) -> int:
        """A draft comes before the original, and any other marked version after it."""
        return -1 if "draft" in self.words else int(bool(self.words or self.numbers))


def _date_in(stem: str) -> tuple[int, int, int]:
    """A year, quarter or month counts as its end."""
    found = _DATE.search(stem)
    if found is None:
        return UNDATED
    year, quarter, month, day = found.groups()
    return int(year), 3 * int(quarter) if quarter else int(month or 12), int(day or 31)


def in_running_order(modified: Mapping[Path, int]) -> list[Path]:
    """By the date in the name, then by version marks, and where those do not tell, by modification time."""
    versions = {path: Version.of(path) for path in modified}
    order = sorted(modified, key=lambda path: (versions[path].date, modified[path], path.name))
    snapshots = {path: version.snapshot for path, version in versions.items()}
    order = _sorted_within(order, snapshots, {path: (version.stage,) for path, version in versions.items()})
    # Numbers compare only among like marks: v10 follows v9, but nothing says that v2 follows `restated`.
    series = {path: (version.snapshot, version.words) for path, version in versions.items()}
    return _sorted_within(order, series, {path: version.numbers for path, version in versions.items()})


def _sorted_within(order: list[Path], group: Mapping[Path, object], rank: Mapping[Path, tuple[int, ...]]) -> list[Path]:
    """The files of each group change places only among themselves."""
    queues: dict[object, list[Path]] = defaultdict(list)
    for path in sorted(order, key=lambda path: rank[path]):
        queues[group[path]].append(path)
    return [queues[group[path]].pop(0) for path in order]
