"""How the store's own documents read in the terminal. A result says that itself, in its `summary`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from lossflow.reports.formats import amount, level
from lossflow.reports.summaries import Block, Table, note_lines

if TYPE_CHECKING:
    from lossflow.records import Document
    from lossflow.store.standing import ListedRun

VERSION_CHARACTERS = 40


def calibrations(document: Document) -> Iterator[Block]:
    listed = [{**row, "status": "in force" if row["in_force"] else row["status"]} for row in document["calibrations"]]
    yield Table.of(listed, ["calibration_id", "name", "data_end", "status", "decided_by", "decided_at"])


def calibration(document: Document) -> Iterator[Block]:
    from lossflow.pipeline.calibrating import stored_calibration
    from lossflow.pipeline.results import parameters_in

    stored = stored_calibration({**document, "parameters": parameters_in(document)}, checks=())
    yield from (*stored.blocks(), *note_lines(stored.notes), *stored.closing())
    breaches = [change for change in document["changes"] if change["breach"]]
    yield Table.of(breaches, ["parameter", "name", "before", "after"])
    yield Table.of(document["decisions"])


def runs(document: Document) -> Iterator[Block]:
    from lossflow.records import typed
    from lossflow.store.standing import ListedRun

    listed = [typed(ListedRun, row) for row in document["runs"]]
    yield _runs_table(listed) if listed else "No runs."


def _runs_table(listed: Sequence[ListedRun]) -> Table:
    rows = [
        [run.run_id, run.portfolio, run.as_of, run.label, run.engine, level(run.level), run.spoken(run.capital)]
        for run in listed
    ]
    return Table(["Run", "Portfolio", "As of", "Status", "Engine", "Level", "Capital"], rows)


def attempts(document: Document) -> Iterator[Block]:
    listed = [
        {
            **row,
            "id": row["subject_id"] or row["attempt_id"],
            "started": row["started_at"][:19],
            "capital": amount(row["capital"]),
            "standing": "signed off" if row["run_status"] == "official" and row["signed_off"] else row["run_status"],
        }
        for row in document["attempts"]
    ]
    yield Table.of(listed, ["id", "flow", "status", "started", "trigger", "portfolio", "as_of", "capital", "standing"])


def attempt(document: Document) -> Iterator[Block]:
    if "results" in document:
        yield from _stored_figures(document)
    record = document.get("attempt", document)
    outcome = record["outcome"]
    yield f"{record['attempt_id']} ({record['flow']}) is {outcome['status']}. {outcome.get('message') or ''}".strip()
    yield (
        f"Started {record['started_at']} by {record['started_by']} through '{record['trigger']}', "
        f"Prefect run {record['prefect_run']}"
    )
    yield f"Versions: {_versions(record['environment'])}"
    inputs = [*record["inputs"], *document.get("calibration_inputs", [])]
    selection = ["selection"] if any(given["selection"] for given in inputs) else []
    yield Table.of(inputs, ["role", "location", *selection, "sha256"])
    yield Table.of(record["checks"], ["description", "passed", "observed", "low", "high"])
    yield Table.of(document.get("reports", []))
    if "hash" in document:
        yield f"Record {document['record']} of the chain, hash {document['hash']}"
    yield "--json adds the settings and parameters in full."


def _stored_figures(run: Document) -> Iterator[Block]:
    from lossflow.analysis.answers import figures_table
    from lossflow.models.core.results import Result
    from lossflow.notes import as_notes, distinct, gathered
    from lossflow.pipeline.standing import banner
    from lossflow.store.standing import Standing

    results = {stored["engine"]: Result.from_dict(stored) for stored in run["results"]}
    yield (
        f"{run['run_id']}: {run['portfolio']} at {run['as_of'] or 'no stated date'}, "
        f"calibration {run['calibration_id'] or 'none'}"
    )
    standing = banner(Standing.from_dict(run["standing"]))
    yield f"Status: {standing.label}."
    yield from standing.sentences
    yield _runs_table(standing.runs)
    yield figures_table(results)
    of_engines = gathered({name: result.notes for name, result in results.items()})
    yield from note_lines(distinct(of_engines, as_notes(run["warnings"], "warning")))


def _versions(environment: dict[str, str]) -> str:
    return ", ".join(f"{name} {version[:VERSION_CHARACTERS]}" for name, version in environment.items())


def files(document: Document) -> Iterator[Block]:
    from lossflow.notes import notes_from

    yield from document["files"]
    yield from note_lines(notes_from(document))


def rows(document: Document) -> Iterator[Block]:
    cells = [[f"{x:.12g}" if isinstance(x, float) else x for x in row.values()] for row in document["rows"]]
    yield Table(document["columns"], cells) if cells else "No rows."


def selftest(document: Document) -> Iterator[Block]:
    figures = document["figures"]
    lines = [
        [
            row["source"],
            row["figure"],
            *(f"{row[key]:.6g}" for key in ("published", "computed", "tolerance")),
            "ok" if row["passed"] else "DIFFERS",
        ]
        for row in figures
    ]
    yield Table(["Source", "Figure", "Published", "Computed", "Tolerance", ""], lines)
    yield from document["notes"]
    yield _versions(document["environment"])
    yield f"{sum(row['passed'] for row in figures)} of {len(figures)} figures agree."
