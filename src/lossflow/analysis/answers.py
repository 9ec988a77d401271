"""What the results of all analyses have in common."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import pandas as pd
import yaml
from pydantic import PlainValidator

from lossflow.models.core.results import Result, Risk
from lossflow.notes import Note
from lossflow.records import Document, NotedRecord, Record, plain
from lossflow.reports.formats import amount, level, percent
from lossflow.reports.summaries import Summarised, Table

# An engine's result inside another result: a `Calculation`, or its figures alone if it was read from the store.
EngineResult = Annotated[Result, PlainValidator(Result.from_dict)]

# Results and notes stand where plain dicts and strings did, and PyYAML refuses a subclass unless told.
for _dumper in (yaml.SafeDumper, yaml.Dumper, *((yaml.CSafeDumper, yaml.CDumper) if yaml.__with_libyaml__ else ())):
    _dumper.add_multi_representer(Record, lambda dumper, record: dumper.represent_dict(record))
    _dumper.add_representer(Note, lambda dumper, note: dumper.represent_str(note.message))


@dataclass(frozen=True, eq=False)
class Answer(NotedRecord, Summarised):
    """A typed result with its notes. It is also the dict that its command prints with `--json`."""

    def to_frame(self) -> pd.DataFrame:
        """The main table, with the figures unrounded."""
        raise NotImplementedError


def frame_of(rows: Iterable[Any], columns: Iterable[str] | None = None) -> pd.DataFrame:
    """Typed rows as a DataFrame. `columns` keeps its headers even when there is no row."""
    return pd.DataFrame([plain(row) for row in rows], columns=None if columns is None else list(columns))


def rows_of(frame: pd.DataFrame) -> list[Document]:
    """Rows for JSON, in which NaN is null."""
    return list(frame.astype(object).where(frame.notna(), None).to_dict("records"))


def figures_frame(result: Result) -> pd.DataFrame:
    """A row for each level. The standard errors are NaN for an analytic engine."""
    tail = frame_of(result.levels, ["level", "var", "es", "capital", "var_se", "es_se"]).astype(float)
    tail.insert(0, "engine", result.engine)
    tail.insert(2, "expected_loss", result.expected_loss)
    tail.insert(3, "unexpected_loss", result.unexpected_loss)
    return tail


def figures_table(results: Mapping[str, Result], title: str = "Engine") -> Table:
    """Results by name, with a row for each level."""
    rows = [
        [name, level(risk.level), amount(result.expected_loss), amount(result.unexpected_loss), *_tail_cells(risk)]
        for name, result in results.items()
        for risk in result.levels
    ]
    return Table([title, "Level", "Expected loss", "Unexpected loss", "VaR", "ES", "Capital"], rows)


def _tail_cells(risk: Risk) -> list[str]:
    def with_error(figure: float, error: float | None) -> str:
        return amount(figure) + (f" ± {percent(error / abs(figure), 2)}" if error and figure else "")

    return [with_error(risk.var, risk.var_se), with_error(risk.es, risk.es_se), amount(risk.capital)]
