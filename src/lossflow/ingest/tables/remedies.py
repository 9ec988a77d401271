"""Gives a remedy the full path of its setting, which the reader of a table does not know."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from lossflow.errors import InputError
from lossflow.schemas.inputs import TableFile

# A reader writes a setting of its table in backticks, as `decimal` or `columns.period`.
_SETTING = re.compile(rf"`((?:{'|'.join(TableFile.model_fields)})(?:\.\w+)?)`")


@contextmanager
def settings_under(path: str | None) -> Iterator[None]:
    """In a refusal from within, `decimal` becomes history.decimal if `path` is "history"."""
    try:
        yield
    except InputError as error:
        if path is None:
            raise
        raise InputError(
            replace(problem, remedy=problem.remedy and _SETTING.sub(lambda found: f"{path}.{found[1]}", problem.remedy))
            for problem in error.problems
        ) from None
