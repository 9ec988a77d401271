"""Finds and reads the settings."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from lossflow.ingest.documents import anchored, parse_document, validated
from lossflow.ingest.sources.opening import Location, Sources
from lossflow.notes import Note, Notes, reading, warning
from lossflow.records import Document
from lossflow.schemas.settings import Settings
from lossflow.workspace import Workspace

Config = Settings | Mapping[str, Any] | Location | None
KEYS_NAMED = 8


@dataclass(frozen=True)
class FoundSettings:
    """Settings, and the file that they came from, if any. `picked_up` says that nobody named that file."""

    settings: Settings
    file: str | None = None
    keys: tuple[str, ...] = ()
    picked_up: bool = False
    readings: Notes = ()

    def notes(self, *, for_frame: bool = False) -> Notes:
        """A file that was written for the workspace's inputs can misread a notebook's DataFrame, so that warns."""
        if self.file is None:
            return ()
        others = len(self.keys) - KEYS_NAMED
        keys = ", ".join(self.keys[:KEYS_NAMED]) + (f" and {others} more" if others > 0 else "")
        message = f"Settings are read from {self.file}, which sets {keys or 'nothing'}."
        if for_frame and self.picked_up and self.keys:
            return (warning("settings_picked_up", f"{message} Pass config={{}} to do without them."), *self.readings)
        return (reading("settings_file", message), *self.readings)


def find_settings(
    config: Config,
    workspace: Location | None = None,
    overrides: Mapping[str, Any] | None = None,
    sources: Sources | None = None,
) -> FoundSettings:
    """From `config`, or else from the workspace's lossflow.yaml if there is one. `overrides` go on top."""
    from_workspace = config is None and Workspace.at(workspace).settings.exists()
    if from_workspace:
        config = Workspace.at(workspace).settings
    name = None
    readings: list[Note] = []
    folder = Path.cwd()
    if isinstance(config, Settings):
        config = config.model_dump(mode="json", exclude_unset=True)
    elif isinstance(config, str | os.PathLike):
        source = (sources or Sources()).open(config, "settings")
        config = parse_document(source, readings)
        name = source.name
        folder = Path(source.location).parent
    document = anchored(_without_empty_sections(config or {}, Settings), folder)
    # The file is validated alone first, so that its faults are reported under its name.
    settings = validated(Settings, document, name)
    if overrides:
        settings = validated(Settings, _merged(document, anchored(overrides, Path.cwd())), None)
    file = str(Workspace.at(workspace).settings) if from_workspace else name
    picked_up = from_workspace and workspace is None
    return FoundSettings(settings, file, tuple(_keys_set(document, Settings)), picked_up, tuple(readings))


def load_settings(
    config: Config, workspace: Location | None = None, overrides: Mapping[str, Any] | None = None
) -> Settings:
    return find_settings(config, workspace, overrides).settings


def _keys_set(document: Mapping[str, Any], model: type[BaseModel]) -> Iterator[str]:
    for name, value in document.items():
        section = model.model_fields[name].default
        if isinstance(section, BaseModel) and isinstance(value, Mapping):
            yield from (f"{name}.{key}" for key in _keys_set(value, type(section)))
        else:
            yield name


def _without_empty_sections(document: Mapping[str, Any], model: type[BaseModel]) -> Document:
    """A heading with nothing under it, as in the commented template, is no setting."""
    kept = dict(document)
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel) and isinstance(section := kept.get(name, ()), Mapping | None):
            kept[name] = _without_empty_sections(section or {}, type(field.default))
        elif field.default_factory is dict and name in kept and kept[name] is None:
            del kept[name]
    return kept


def _merged(base: Mapping[str, Any], top: Mapping[str, Any]) -> Document:
    merged = dict(base)
    for key, value in top.items():
        below = merged.get(key)
        merged[key] = _merged(below, value) if isinstance(value, Mapping) and isinstance(below, Mapping) else value
    return merged


def option_overrides(options: Mapping[str, Any]) -> Document:
    """Engine options as overrides. Asking for a precision sets aside a scenario count in the settings."""
    given = {name: value for name, value in options.items() if value is not None}
    if "precision" in given:
        given.setdefault("scenarios", None)
    return {"options": given} if given else {}
