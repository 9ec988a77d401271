"""The name of a portfolio that the settings do not name."""

from __future__ import annotations

import re

UNNAMED = "portfolio"
_ENDINGS = re.compile(r"(\.\w{2,7})+$")
_DATE = re.compile(r"[-_ .]*(?<!\d)(19|20)\d\d([-_ .]?(q[1-4]|\d\d([-_ .]?\d\d)?))?(?!\d)(v\d+$)?", re.IGNORECASE)
# What people and file managers add to another version of one file. Words that could name a book, such as `new`
# and `fixed`, are not among them, nor is a bare number: fund_1 and fund_2 are two portfolios.
_WORDS = "final|draft|restated|restatement|revised|corrected|amended|updated|resubmitted|rerun|copy"
_VERSION_MARKS = re.compile(
    rf"^(copy of )+|([-_ .]*\(\d+\)|(^|[-_ .]+)((v|ver|version|rev)[-_ .]?\d+(\.\d+)*|({_WORDS})([-_ ]?\d+)?))+$",
    re.IGNORECASE,
)


def default_name(location: str) -> str:
    """The file's name without its endings, date and version marks: `loans` for `loans_2026-11-30_v2.csv.gz`."""
    file_name = location.rstrip("/").rsplit("/", 1)[-1].partition("?")[0]
    stem = _ENDINGS.sub("", file_name)
    undated = _DATE.sub("", stem).strip("-_ .")
    return _VERSION_MARKS.sub("", undated) or UNNAMED
