"""Lists what a user's program can rely on, one fact a line.

`python tests/interface.py FILE` writes the list. It is run once for each release, on that release's commit.
"""

import dataclasses
import inspect
import json
import os
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import get_args

import pandas as pd
import typer
import yaml
from helpers import COLLATERAL, MIXED, ROOT, mixed_book, yearly_rates
from pydantic import BaseModel
from pydantic_core import to_jsonable_python
from typer.testing import CliRunner

import lossflow
from lossflow.cli import commands

ENGINES = (
    "creditriskplus", "creditriskplus-independent", "creditriskplus-factors", "creditriskplus-mc", "scenario-mixture",
    "vasicek", "gaussian", "student-t", "hyperbolic", "migration", "migration-analytic",
)  # fmt: skip
MIGRATION = {
    "ratings": ["A", "B", "D"],
    "transitions": {"A": {"A": 0.9, "B": 0.09, "D": 0.01}, "B": {"A": 0.1, "B": 0.85, "D": 0.05}},
    "values": {"A": 1.0, "B": 0.93},
}
SETTINGS = {
    "engines": ["creditriskplus", "gaussian"],
    "options": {"scenarios": 2000},
    "history": {"recovery": {"land": "land", "plant": "plant"}},
    "calibration": {
        "bootstrap": 20,
        "macro": {"history_file": "macro.csv", "drivers": {"jobless": "level"}},
        "overrides": [{"sector": "a", "default_volatility": 0.7, "reason": "Thin data"}],
    },
    "scenarios": [{"name": "Up", "pd_multiplier": 2}],
    "deals": [{"name": "Exit", "sell_sectors": ["a"]}],
    "limits": [{"by": "sector", "capital_share": 0.1}],
    "report": {"model_risk_df": [50]},
}
BOOK = "book.csv --params params.yaml --scenarios 2000"
QUICK_COMMANDS = [
    *(f"calc {BOOK} --engine {engine}" for engine in ENGINES),
    f"calc {BOOK} --by region --cross-check",
    "calc missing.csv --params params.yaml",
    "estimate history.csv --config settings.yaml",
    *(f"validate {name}" for name in ("book.csv", "history.csv", "params.yaml", "settings.yaml", "missing.csv")),
    f"stress {BOOK} --pd-multiplier 2",
    f"stress {BOOK} --target 400000 --measure expected_loss",
    f"stress {BOOK} --loss 300000",
    f"stress {BOOK} --firm asset_mean=130 --firm asset_variance=170 --firm rate=0.05 --firm debt=100",
    f"whatif {BOOK} --sell o1",
    f"whatif {BOOK} --sell o1 --engine gaussian",
    f"compare later.csv {BOOK}",
    f"limits {BOOK} --config settings.yaml",
    f"diversification {BOOK}",
    f"model-risk {BOOK} --df 50 --df 2",
    "selftest",
    "init --workspace new",
]
RECORDED_COMMANDS = [
    "calibrate history.csv --config settings.yaml",
    "run book.csv --config settings.yaml --as-of 2026-01-31",
    "run book.csv --config settings.yaml --as-of 2026-02-28",
    "stress latest --macro outlook.csv",
    "calibrate revised.csv --config settings.yaml",
    "calibration list",
    "calibration show",
    "calibration reject latest --reason Revised",
    "calibration approve latest --reason Checked",
    "audit list",
    "audit show",
    "audit show cal-0001",
    "audit verify",
    "audit replay",
    "audit export latest --out bundle.zip",
    "report",
    "export --out run.xlsx",
    "sql",
]


def signature_facts(name, function):
    """An argument's place and default are part of the promise. A new one may follow if it has a default."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(parameters):
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            yield f"{name} takes {parameter.kind.description} arguments"
            continue
        yield f"{name} takes {parameter.name}"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {parameter.name} in place {place}"
        if parameter.default is not parameter.empty:
            yield f"{name} has {parameter.name} = {parameter.default!r}"
    required = [p.name for p in parameters if p.default is p.empty and not p.kind.name.startswith("VAR")]
    yield f"{name} requires {', '.join(required) or 'nothing'}"


def class_facts(name, kind):
    yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:] if issubclass(base, Exception))
    if dataclasses.is_dataclass(kind):
        yield from signature_facts(name, kind)
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind))
    for owner in (base for base in kind.__mro__ if base.__module__.startswith("lossflow")):
        for member in (member for member in vars(owner) if not member.startswith(("_", "model_"))):
            yield f"{name}.{member}"
            if inspect.isfunction(method := getattr(kind, member, None)):
                yield from signature_facts(f"{name}.{member}", method)


def python_facts():
    public = {f"lossflow.{name}": getattr(lossflow, name) for name in lossflow.__all__}
    public |= {f"latent.{name}": getattr(lossflow.latent, name) for name in lossflow.latent.__all__}
    for name, value in public.items():
        yield name
        if inspect.isclass(value):
            yield from class_facts(name, value)
        elif callable(value):
            yield from signature_facts(name, value)
    yield from signature_facts("lossflow.InputError", lossflow.InputError.__init__)


def command_facts(command=None, name="lossflow"):
    command = command or typer.main.get_command(commands())
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    yield from (f"{name} takes {argument.name} in place {place}" for place, argument in enumerate(arguments))
    yield f"{name} requires {', '.join(p.name for p in command.params if p.required) or 'nothing'}"
    for option in (parameter for parameter in command.params if parameter not in arguments):
        for flag in (*option.opts, *option.secondary_opts):
            yield f"{name} {flag} = {option.default!r}{', repeatable' * option.multiple}"
            yield from (f"{name} {flag} {x}" for x in _within(option.type_descriptor.annotation) if isinstance(x, str))
    for word, inner in getattr(command, "commands", {}).items():
        yield from command_facts(inner, f"{name} {word}")


def _within(annotation):
    yield annotation
    for argument in get_args(annotation):
        yield from _within(argument)


def key_facts(model, path):
    """The keys of a settings or parameter file, with their defaults and their choices."""
    for name, field in model.model_fields.items():
        parts = list(_within(field.annotation))
        inner = [part for part in parts if inspect.isclass(part) and issubclass(part, BaseModel)]
        yield f"{path}.{name}"
        if not field.is_required() and field.annotation not in inner:
            yield f"{path}.{name} = {json.dumps(to_jsonable_python(field.get_default(call_default_factory=True)))}"
        yield from (f"{path}.{name} may be {part}" for part in parts if isinstance(part, str))
        for section in inner:
            yield from key_facts(section, f"{path}.{name}")


def prefect_facts():
    for deployment in yaml.safe_load((ROOT / "prefect.yaml").read_text())["deployments"]:
        module, _, function = deployment["entrypoint"].rpartition(".")
        flow = getattr(import_module(module), function)
        yield f"{deployment['entrypoint']} is deployed as {flow.name}/{deployment['name']}"
        yield from signature_facts(deployment["entrypoint"], flow.fn)
        yield from (f"{flow.name} starts on {event}" for t in deployment.get("triggers", []) for event in t["expect"])


def declared_facts():
    return {
        *python_facts(),
        *command_facts(),
        *key_facts(lossflow.Settings, "settings"),
        *key_facts(lossflow.Parameters, "parameters"),
        *prefect_facts(),
    }


def document_facts(value, path):
    """Each key of a JSON document with the kind of its value. Of the sectors a, b and c, the first stands for all."""
    if isinstance(value, dict):
        for key, item in value.items():
            if key not in ("b", "c", "settings"):
                yield from document_facts(item, f"{path}.{key}")
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        for item in value:
            yield from document_facts(item, f"{path}[]")
    else:
        kind = {bool: "boolean", int: "number", float: "number", str: "text", list: "list"}.get(type(value))
        yield from [path, f"{path} is {kind}"] if kind else [path]


def write_inputs():
    frame = mixed_book(60, collateral=True).assign(rating="A")
    frame.loc[0, "pd"] = 1
    history = yearly_rates()
    history = history.assign(land=0.6 - 3 * history.a, plant=0.4 - 2 * history.b)
    tables = {
        "book.csv": frame,
        "later.csv": frame.assign(ead=frame.ead * 1.1),
        "history.csv": history,
        "revised.csv": history.assign(b=history.b**0.5 / 5),
        "macro.csv": pd.DataFrame({"year": history.year, "jobless": 3 + 100 * history.c}),
        "outlook.csv": pd.DataFrame({"year": [2025, 2026], "jobless": [8, 9]}),
    }
    for name, table in tables.items():
        table.to_csv(name, index=False)
    states = [{"default_factor": 0.5}, {"default_factor": 1.5}]
    Path("params.yaml").write_text(json.dumps(MIXED | COLLATERAL | {"states": states, "migration": MIGRATION}))
    Path("settings.yaml").write_text(json.dumps(SETTINGS))


def output_facts():
    """Runs every command in the current folder, and lists its exit status, its JSON, and then the store's columns."""
    write_inputs()
    facts = set()
    for line in (*QUICK_COMMANDS, *RECORDED_COMMANDS):
        result = CliRunner().invoke(commands(), [*line.split(), "--json"], catch_exceptions=False)
        facts.add(f"lossflow {line} exits with {result.exit_code}")
        name = " ".join(line.split()[: 2 if line.startswith(("audit", "calibration")) else 1])
        facts |= set(document_facts(json.loads(result.stdout), f"JSON of {name}: "))
    columns = lossflow.sql("SELECT table_name, column_name, data_type FROM information_schema.columns")
    return facts | {f"SQL {table}.{column} is {kind}" for table, column, kind in columns.to_numpy()}


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        listed = {"declared": sorted(declared_facts()), "output": sorted(output_facts())}
    target.write_text(json.dumps(listed, indent=0, ensure_ascii=False) + "\n", encoding="utf-8")
