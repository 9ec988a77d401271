"""Commands that make a calibration's inputs from the obligors' own history."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import lossflow
from lossflow.cli.analysis import write_output
from lossflow.cli.app import command
from lossflow.cli.pipeline import FromStore, Portfolios
from lossflow.errors import InputError

if TYPE_CHECKING:
    from lossflow import Cohorts, Generator


def _set(**settings: object) -> dict[str, object]:
    return {name: value for name, value in settings.items() if value not in (None, False, [])}


@command()
def cohorts(
    config: Path | None,
    records: Annotated[
        list[str] | None, typer.Argument(metavar="RECORDS...", help="Files, folders or URLs [default: history.sources]")
    ] = None,
    from_store: FromStore = False,
    portfolio: Portfolios = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the rates, as `calibrate` reads them")] = None,
    matrix: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the matrix, for migration.transitions_file")
    ] = None,
    method: Annotated[Literal["cohort", "duration", "aalen-johansen"], typer.Option(help="Of the matrix")] = "cohort",
    withdrawals: Annotated[
        Literal["stay", "half", "leave"] | None, typer.Option(help="How they count in a cohort [default: stay]")
    ] = None,
    form: Annotated[Literal["changes", "snapshots"] | None, typer.Option(help="[default: inferred, and said]")] = None,
    default_label: Annotated[list[str] | None, typer.Option(metavar="LABEL", help="Repeatable [default: D]")] = None,
    withdrawn_label: Annotated[list[str] | None, typer.Option(metavar="LABEL", help="Repeatable [default: NR]")] = None,
    start: Annotated[int | None, typer.Option(metavar="YEAR", help="The first year to count")] = None,
    as_of: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="Count only years that ended by then")] = None,
    until: Annotated[
        str | None, typer.Option(metavar="DATE", help="To when the records are complete [default: their last]")
    ] = None,
    year_end_month: Annotated[int | None, typer.Option(min=1, max=12, help="[default: 12]")] = None,
) -> "Cohorts":
    """Rating and default records, or snapshots, to sector default rates and a transition matrix."""
    from lossflow.analysis.settings import load_settings
    from lossflow.ingest.sources.opening import expand_folders
    from lossflow.pipeline.cohorts import cohorts_under
    from lossflow.reports.exports import table_bytes

    if out and matrix and out.resolve() == matrix.resolve():
        raise InputError("--out and --matrix name the same file", "Give each its own")
    of_records = _set(
        from_store=from_store or bool(portfolio),
        portfolios=portfolio,
        withdrawals=withdrawals,
        form=form,
        default_labels=default_label,
        withdrawn_labels=withdrawn_label,
        until=until,
    )
    overrides = _set(start=start, as_of=as_of, year_end_month=year_end_month) | {"records": of_records}
    found = cohorts_under([*(records or [])], method, config, None, overrides)
    tables = {out: found.to_frame()} if out else {}
    if matrix:
        tables[matrix] = found.matrix().reset_index()
    inputs = [*expand_folders(records or load_settings(config).history.sources), config]
    for path, table in tables.items():
        write_output(path, table_bytes(table, path.suffix), inputs)
    return found


@command()
def generator(
    config: Path | None,
    matrix: Annotated[str, typer.Argument(help="A one-year transition matrix")],
    repair: Annotated[
        Literal["diagonal", "proportional"], typer.Option(help="Where the logarithm's negative rates go")
    ] = "diagonal",
) -> "Generator":
    """The generator of a transition matrix: its rates of moving in continuous time."""
    return lossflow.generator(matrix, repair=repair, config=config)
