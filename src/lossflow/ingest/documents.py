"""YAML and JSON documents: settings, parameters and scenarios."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import yaml
from pydantic import BaseModel, ValidationError

from lossflow.errors import InputError, Problem
from lossflow.ingest.formats.text import as_utf8
from lossflow.ingest.sources.opening import Location, Source, Sources, absolute
from lossflow.ingest.sources.secrets import masked_webhook, scrubbed
from lossflow.ingest.tables.matrices import read_correlations, read_transitions
from lossflow.models.core.correlation import is_valid, nearest_correlation
from lossflow.models.core.fields import fault_in, without_url
from lossflow.models.core.names import name_key, suggestion
from lossflow.models.core.parameters import MATRIX_KEYS, Parameters, expand_correlation, nested_map
from lossflow.notes import Note, notes_from, reading, warning
from lossflow.records import Document
from lossflow.schemas.inputs import MEGABYTE, TableFile

CALIBRATION = "calibration"  # the part of a result that its parameters' notes are about
Model = TypeVar("Model", bound=BaseModel)
DEEPEST, MOST_VALUES, LARGEST_MB = 30, 20_000_000, 256
# What `estimate --json` and `calibrate --json` print beside the parameters.
ANNOTATIONS = (
    "calibration_id",
    "status",
    "report",
    "warnings",
    "readings",
    "notes",
    "diagnostics",
    "checks",
    "changes",
    "unchanged",
)


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Keys stay as typed (NO, 007), only true and false are booleans, 1e-4 is a number, and no key repeats."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key '{without_url(str(key.value))}' repeats or is not text",
                    problem_mark=key.start_mark,
                )
            seen.add(key.value)
        self.flatten_mapping(node)
        return {key.value: self.construct_object(value, deep=deep) for key, value in node.value}


_Loader.yaml_implicit_resolvers = {}
for _tag, _pattern in {
    "null": r"(~|null|)$",
    "bool": r"(true|True|false|False)$",
    "int": r"[-+]?(0|[1-9][0-9_]*)$",
    "float": r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)$",
    "merge": r"<<$",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(_pattern), None)


def parse_document(source: Source, notes: list[Note]) -> Document:
    """`notes` receives how its bytes were decoded."""
    if len(source.content) > LARGEST_MB * MEGABYTE:
        raise InputError(f"exceeds the limit of {LARGEST_MB} MB for YAML and JSON", source=source.name)
    readings: list[Note] = []
    text = as_utf8(source.content, None, source.name, readings)
    notes += [note.prefixed(source.name) for note in readings]
    if text.lstrip().startswith(b"{"):
        # JSON may be indented with tabs, which YAML forbids.
        text = text.replace(b"\t", b" ")
    try:
        _measure(text, source.name)
        document = yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        mark = getattr(error, "problem_mark", None)
        fault = getattr(error, "problem", None) or "it is not text"
        raise InputError(
            f"is not valid YAML or JSON: {fault}", "Correct it", source=source.name, row=mark and mark.line + 1
        ) from None
    if not isinstance(document, dict | None):
        raise InputError("must hold keys and values", "Run `lossflow init` for an example", source=source.name)
    return document or {}


def _measure(text: bytes, name: str) -> None:
    """Refuse deep nesting, and aliases that multiply, before anything is built."""
    opened: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    values = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            sizes[event.anchor] = MOST_VALUES + 1  # an alias inside its own anchor has no end
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = values - start
        values += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > DEEPEST or values > MOST_VALUES:
            raise InputError(
                f"exceeds the limit of {DEEPEST} levels or {MOST_VALUES:,} values", "Flatten it", source=name
            )


def validated(model: type[Model], document: Mapping[str, Any], name: str | None) -> Model:
    try:
        return model.model_validate(document)
    except ValidationError as failure:
        problems = []
        for error in failure.errors():
            key = ".".join(without_url(str(part)) for part in error["loc"] if not re.search(r"[(\[]", str(part)))
            if error["type"] == "extra_forbidden":
                unknown = str(error["loc"][-1])
                hint = suggestion(unknown, [key for key in _keys_beside(model, error["loc"]) if key != unknown])
                problems.append(Problem(f"there is no key '{key}'{hint}", "Correct or remove it", name))
            elif error["type"] != "too_short" or not error["input"]:
                message = fault_in(error["msg"], error["input"])
                in_percent = error["type"].startswith("less_than") and 0.9 < next(iter(error["ctx"].values())) <= 1
                remedy = "Give it as a fraction: 0.999 for 99.9%" if in_percent else None
                problems.append(Problem(scrubbed(f"{key}: {message}".removeprefix(": ")), remedy, name))
        raise InputError(dict.fromkeys(problems)) from None


def _keys_beside(model: type[BaseModel], path: Sequence[str | int]) -> Collection[str]:
    """The keys of the section that holds `path`, or of all sections if it lies in a list or a map."""
    section = model
    for name in map(str, path[:-1]):
        inner = section.model_fields[name].default if name in section.model_fields else None
        if not isinstance(inner, BaseModel):
            return _field_names(model)
        section = type(inner)
    return section.model_fields


def _field_names(model: type[BaseModel]) -> set[str]:
    schema = model.model_json_schema()
    return {name for part in (schema, *schema.get("$defs", {}).values()) for name in part.get("properties", {})}


def anchored(value: Any, folder: Path, key: str = "") -> Any:
    """Make a document's paths start at its own folder, and mask the secrets in its URLs."""
    if isinstance(value, Mapping):
        return {name: anchored(item, folder, str(name)) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [anchored(item, folder, key) for item in value]
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, str) and key.endswith("_file"):
        return {"path": absolute(value, folder)}
    if isinstance(value, str) and key == "webhook":
        return masked_webhook(value)
    return absolute(value, folder) if isinstance(value, str) and key in ("path", "sources") else value


def read_parameters(
    given: Location | Mapping[str, Any] | Parameters,
    sources: Sources,
    notes: list[Note],
    migration: Mapping[str, Any] | None = None,
) -> Parameters:
    """A matrix may be the path of a table. With `repair_correlations`, an invalid one is repaired, and said so.

    `migration` serves where the parameters have no such section. `notes` receives what is said of the reading, and
    the notes of the estimate that a file was printed from.
    """
    if isinstance(given, Parameters):
        given = dict(given)
    name, folder = "parameters", Path.cwd()
    if not isinstance(given, Mapping):
        source = sources.open(given, "parameters")
        given, name, folder = parse_document(source, notes), source.name, Path(source.location).parent
    notes += _notes_of_estimate(given, name)
    document = {key: value for key, value in given.items() if key not in ANNOTATIONS}
    repair = document.pop("repair_correlations", False)
    for key in MATRIX_KEYS:
        value = document.get(key)
        if (isinstance(value, str) and not re.fullmatch(r"[-+.,\d%]+", value)) or (
            isinstance(value, Mapping) and isinstance(value.get("path"), str)
        ):
            document[key] = read_correlations(table_file(value, folder, name), sources, notes, setting=key)
        elif hasattr(value, "columns"):
            document[key] = {str(column): series.dropna().to_dict() for column, series in document[key].items()}
    if migration and document.get("migration"):
        message = "The parameters have a migration section of their own, so that of the settings is not used."
        notes.append(warning("migration_settings_unused", message))
    if isinstance(section := document.get("migration") or migration, Mapping):
        document["migration"] = _with_transitions(anchored(section, folder), sources, notes, name)
    parameters = validated(Parameters, document, name)
    return _repaired(parameters, notes) if repair else parameters


def _notes_of_estimate(document: Mapping[str, Any], name: str) -> list[Note]:
    try:
        return [note if note.part else note.about(CALIBRATION) for note in notes_from(document)]
    except TypeError:
        raise InputError("its warnings or notes are not as lossflow prints them", "Remove them", source=name) from None


def _with_transitions(section: Document, sources: Sources, notes: list[Note], name: str) -> Document:
    if (file := section.pop("transitions_file", None)) is None:
        return section
    matrix = read_transitions(validated(TableFile, file, name), sources, notes)
    if stated := [f"migration.{key}" for key in ("ratings", "transitions") if key in section]:
        message = f"{' and '.join(stated)} take the place of what migration.transitions_file gives."
        notes.append(reading("transitions_file_overruled", message))
    return {"ratings": list(matrix.columns), "transitions": matrix.to_dict("index"), **section}


def table_file(value: str | Mapping[str, Any], folder: Path, name: str) -> TableFile:
    return validated(TableFile, anchored({"path": value} if isinstance(value, str) else value, folder), name)


def _repaired(parameters: Parameters, notes: list[Note]) -> Parameters:
    for key in MATRIX_KEYS:
        if isinstance(given := getattr(parameters, key), dict):
            names = list({name_key(name): name for first, row in given.items() for name in (first, *row)}.values())
            matrix = expand_correlation(given, names, key)
            if not is_valid(matrix):
                nearest = nearest_correlation(matrix)
                change = np.abs(nearest - matrix).max()
                message = f"{key} was not valid; its repair moved an entry by up to {change:.3g}."
                notes.append(warning("correlations_repaired", message))
                parameters = parameters.changed(**{key: nested_map(nearest, names)})
    return parameters
