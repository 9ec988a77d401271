"""Each table, declared once: the SQL, the hashing and the data dictionary all come from here.

Every row also has `record` (the chain's entry that wrote it), `position` (its place in that entry) and
`row_check` (which tells a changed row from its neighbours). Nothing is ever updated or deleted.
"""

from __future__ import annotations

from dataclasses import dataclass

import pyarrow as pa

ARROW_TYPES = {
    "VARCHAR": pa.large_string(),
    "DOUBLE": pa.float64(),
    "BIGINT": pa.int64(),
    "BOOLEAN": pa.bool_(),
    "BLOB": pa.large_binary(),
}


@dataclass(frozen=True)
class Table:
    """`declared` lists columns as `name` for text, or `name:TYPE`. JSON and ISO dates are text."""

    meaning: str
    declared: str

    @property
    def columns(self) -> dict[str, str]:
        parts = (column.partition(":") for column in self.declared.split())
        return {name: kind or "VARCHAR" for name, _, kind in parts}

    @property
    def schema(self) -> pa.Schema:
        return pa.schema({name: ARROW_TYPES[kind] for name, kind in self.columns.items()})


_RISK = "expected_loss:DOUBLE unexpected_loss:DOUBLE var:DOUBLE es:DOUBLE"
TABLES = {
    "attempts": Table(
        "Each start of a flow: who or what, the settings in full, and the versions of code and libraries",
        "attempt_id flow started_at started_by trigger prefect_run arguments settings environment",
    ),
    "outcomes": Table(
        "How each attempt ended: completed, refused, failed or interrupted",
        "attempt_id status subject_id message ended_at",
    ),
    "inputs": Table(
        "Each file that an attempt read, archived under its checksum", "attempt_id role location sha256 size:BIGINT"
    ),
    "checks": Table(
        "Each Great Expectations outcome",
        "attempt_id name description passed:BOOLEAN observed:DOUBLE low:DOUBLE high:DOUBLE failing",
    ),
    "calibrations": Table(
        "Each version of the parameters",
        "calibration_id attempt_id name version:BIGINT data_end fingerprint compared_with parameters warnings "
        "diagnostics changes resamples:BLOB",
    ),
    "history": Table(
        "The yearly rates behind a calibration", "calibration_id year:BIGINT sector default_rate:DOUBLE obligors:DOUBLE"
    ),
    "decisions": Table(
        "Each change of a calibration's status: approved, held or rejected",
        "calibration_id status decided_by decided_at reason",
    ),
    "runs": Table(
        "Each portfolio run, with the parameters that it used",
        "run_id attempt_id portfolio as_of calibration_id currency ead:DOUBLE engine level:DOUBLE capital:DOUBLE "
        "parameters summary warnings",
    ),
    "results": Table(
        "Each engine's result", "run_id engine expected_loss:DOUBLE unexpected_loss:DOUBLE document curve"
    ),
    "levels": Table(
        "Each engine's tail",
        "run_id engine level:DOUBLE var:DOUBLE es:DOUBLE capital:DOUBLE var_se:DOUBLE es_se:DOUBLE",
    ),
    "loans": Table(
        "The loans as modelled", "run_id file_row:BIGINT obligor_id loan_id sector ead:DOUBLE lgd:DOUBLE pd:DOUBLE"
    ),
    "contributions": Table(
        "Euler contributions by obligor",
        f"run_id engine level:DOUBLE obligor_id sector {_RISK} unexpected_loss_se:DOUBLE var_se:DOUBLE es_se:DOUBLE",
    ),
    "group_contributions": Table(
        "The same, summed by sector and other columns", f"run_id engine level:DOUBLE grouping name ead:DOUBLE {_RISK}"
    ),
    "rejected_rows": Table("Quarantined rows, as they stood in the file", "run_id file_row:BIGINT reason cells"),
    "sections": Table(
        "A run's further analyses, as JSON: stress, limits, what moved, uncertainty", "run_id name content"
    ),
    "reports": Table("Each report written", "subject_id path sha256"),
    "excerpts": Table("In an exported bundle: the records whose rows it holds", "kept:BIGINT"),
}

VIEWS = {
    "attempt_log": (
        "Attempts with their outcome",
        """SELECT a.attempt_id, a.flow, a.started_at, a.started_by, a.trigger, a.prefect_run,
                  coalesce(o.status, 'running') AS status, o.subject_id, o.message, o.ended_at, a.record
           FROM attempts a LEFT JOIN outcomes o USING (attempt_id)""",
    ),
    "calibration_status": (
        "Calibrations with their latest decision",
        """SELECT c.calibration_id, c.name, c.version, c.data_end, d.status, d.decided_by, d.decided_at, d.reason,
                  c.attempt_id, c.record, d.record AS decision_record
           FROM calibrations c JOIN decisions d USING (calibration_id)
           QUALIFY row_number() OVER (PARTITION BY c.calibration_id ORDER BY d.record DESC) = 1""",
    ),
    "run_figures": (
        "Every run's figures by engine and level",
        """SELECT r.run_id, r.portfolio, r.as_of, r.calibration_id, r.currency, r.ead, l.engine, l.level,
                  e.expected_loss, e.unexpected_loss, l.var, l.es, l.capital, l.var_se, l.es_se
           FROM runs r JOIN levels l USING (run_id) JOIN results e ON e.run_id = r.run_id AND e.engine = l.engine""",
    ),
}


def create_statements() -> list[str]:
    statements = [
        "CREATE TABLE store_format (version BIGINT)",
        "CREATE TABLE records (record BIGINT, kind VARCHAR, subject VARCHAR, recorded_at VARCHAR, "
        "manifest VARCHAR, previous_hash VARCHAR, hash VARCHAR)",
    ]
    for name, table in TABLES.items():
        columns = ", ".join(f'"{column}" {kind}' for column, kind in table.columns.items())
        statements.append(f"CREATE TABLE {name} ({columns}, record BIGINT, position BIGINT, row_check UINTEGER)")
    return statements + [f"CREATE VIEW {name} AS {sql}" for name, (_, sql) in VIEWS.items()]
