"""The application, and what every command shares: common options, output and exit status."""

import inspect
import json
import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated, Any, Literal, NoReturn, TypeVar

import typer

import lossflow
from lossflow.cli.terminal import say
from lossflow.errors import InputError, LossflowError
from lossflow.reports.formats import printable
from lossflow.reports.summaries import Block, Summary

EngineOptions = dict[str, Any]
Command = TypeVar("Command", bound=Callable[..., Any])
FAILED, REFUSED = 1, 2

app = typer.Typer(
    help="Portfolio credit risk, from default history to an audited report. Start with `lossflow demo`.",
    no_args_is_help=True,
    add_completion=False,
    # Rich's tracebacks print local variables, which may hold a password.
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Workspace = Annotated[
    Path | None,
    typer.Option(
        "--workspace", metavar="DIR", help="Holds all state [default: $LOSSFLOW_WORKSPACE or ./lossflow-workspace]"
    ),
]
COMMON = {
    "config": (
        Annotated[Path | None, typer.Option(metavar="FILE", help="Settings [default: the workspace's lossflow.yaml]")],
        None,
    ),
    "workspace": (Workspace, None),
    "as_json": (Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else")], False),
}
ENGINE_OPTIONS = {
    "levels": Annotated[
        list[float] | None, typer.Option("--level", help="Confidence level; repeatable [default: 0.99 0.999 0.9997]")
    ],
    "loss_unit": Annotated[float | None, typer.Option(help="Grid step of analytic engines [default: automatic]")],
    "banding": Annotated[Literal["split", "nearest", "up"] | None, typer.Option(help="How exposures meet the grid")],
    "cross_check": Annotated[
        bool | None, typer.Option("--cross-check", help="Check the FFT against the Panjer recursion")
    ],
    "scenarios": Annotated[int | None, typer.Option(help="A fixed number of scenarios, in place of a precision")],
    "precision": Annotated[float | None, typer.Option(help="Relative standard error of ES to reach [default: 0.005]")],
    "seed": Annotated[int | None, typer.Option(help="Seed of the simulation [default: 1]")],
    "threads": Annotated[int | None, typer.Option(help="[default: all cores]")],
    "df": Annotated[float | None, typer.Option(help="Degrees of freedom of student-t [default: 10]")],
    "importance_sampling": Annotated[
        bool | None, typer.Option("--importance-sampling/--no-importance-sampling", help="[default: on]")
    ],
    "simulation": Annotated[
        Literal["conditional", "drawn"] | None,
        typer.Option(help="Tabulate the small obligors, or draw every default [default: conditional]"),
    ],
}


@app.callback(invoke_without_command=True)
def _before(
    workspace: Workspace = None, version: Annotated[bool, typer.Option("--version", help="Print the version")] = False
) -> None:
    if version:
        typer.echo(lossflow.__version__)
        raise typer.Exit
    if workspace:
        os.environ["LOSSFLOW_WORKSPACE"] = str(workspace)


def command(
    show: Callable[[Any], Iterable[Block]] | None = None, group: typer.Typer = app, name: str | None = None
) -> Callable[[Command], Command]:
    """Register a function that returns a result, whose summary is printed, or with --json its document.

    A function that returns a bare document gives `show`, which says how it reads. The command gains the common
    options, and if it has the parameter `options`, the engine options in that dict. A document with `ok` or
    `valid` false sets the exit status.
    """

    def register(function: Command) -> Command:
        own = dict(inspect.signature(function).parameters)
        engine = {key: (kind, None) for key, kind in ENGINE_OPTIONS.items() if "options" in own and key not in own}

        def run(workspace: Path | None, as_json: bool, config: Path | None, **given: Any) -> None:
            if workspace:
                os.environ["LOSSFLOW_WORKSPACE"] = str(workspace)
            options = {key: value for key in engine if (value := given.pop(key)) not in (None, [])}
            given |= {key: value for key, value in (("config", config), ("options", options)) if key in own}
            try:
                with _progress(), redirect_stdout(sys.stderr):
                    result = function(**given)
            except (LossflowError, OSError) as error:
                _fail(error, as_json)
            document = result if isinstance(result, dict) else result.to_dict()
            if as_json:
                _print_json(document)
            else:
                say(result.summary() if show is None else Summary.of(show(result)))
            raise typer.Exit(_exit_status(document))

        keyword = inspect.Parameter.KEYWORD_ONLY
        added = [
            inspect.Parameter(key, keyword, default=default, annotation=kind)
            for key, (kind, default) in (engine | COMMON).items()
        ]
        kept = [parameter for key, parameter in own.items() if key not in ("config", "options")]
        vars(run)["__signature__"] = inspect.Signature([*kept, *added])
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*kept, *added)}
        group.command(name or function.__name__.replace("_", "-"), help=inspect.getdoc(function))(run)
        return function

    return register


def _exit_status(document: Mapping[str, object]) -> int:
    if document.get("valid") is False:
        return REFUSED
    return FAILED if document.get("ok") is False else 0


def _print_json(document: Mapping[str, object]) -> None:
    typer.echo(json.dumps(document, indent=2, allow_nan=False))


def _fail(error: Exception, as_json: bool) -> NoReturn:
    problems = error.problems if isinstance(error, InputError) else ()
    if as_json:
        _print_json({"error": str(error), "problems": [problem.to_dict() for problem in problems]})
    typer.echo(printable(f"{'Refused' if problems else 'Failed'}: {error}"), err=True)
    raise typer.Exit(REFUSED if problems else FAILED)


class _Progress(logging.Handler):
    """A spinner on a terminal. In a log, a plain line now and then once the work has proved long."""

    SECONDS_BETWEEN_LINES = 5

    def __init__(self, update: Callable[[str], None] | None) -> None:
        super().__init__()
        self.update, self.last = update, 0.0

    def emit(self, record: logging.LogRecord) -> None:
        message = printable(record.getMessage())
        self.last = self.last or record.created
        if self.update:
            self.update(message)
        elif record.created - self.last > self.SECONDS_BETWEEN_LINES:
            self.last = record.created
            typer.echo(f"{message} ...", err=True)


@contextmanager
def _progress() -> Iterator[None]:
    logger, status = logging.getLogger("lossflow.progress"), None
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        status = Console(stderr=True).status("Working")
        status.start()
    handler = _Progress((lambda message: status.update(Text(message))) if status else None)
    logger.setLevel(logging.INFO)
    logger.propagate, logger.handlers = False, [handler]
    try:
        yield
    finally:
        logger.handlers = []
        if status:
            status.stop()


def pairs(given: Sequence[str] | None, option: str) -> dict[str, float]:
    """Repeated NAME=NUMBER options as a map."""
    parsed = {}
    for item in given or ():
        name, _, number = item.rpartition("=")
        try:
            parsed[name] = float(number if name else "")
        except ValueError:
            raise InputError(f"{option} takes NAME=NUMBER, and got '{item}'") from None
    return parsed
