"""Finds and reads the settings."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from lossflow.ingest.documents import anchored, parse_document, validated
from lossflow.ingest.sources.opening import Location, Sources
from lossflow.schemas.settings import Settings
from lossflow.workspace import Workspace

Config = Settings | Mapping[str, Any] | Location | None


def load_settings(
    config: Config,
    workspace: Location | None = None,
    overrides: Mapping[str, Any] | None = None,
    sources: Sources | None = None,
) -> Settings:
    """From `config`, or else from the workspace's lossflow.yaml if there is one. `overrides` go on top."""
    if config is None and Workspace.at(workspace).settings.exists():
        config = Workspace.at(workspace).settings
    name, folder = None, Path.cwd()
    if isinstance(config, Settings):
        config = config.model_dump(mode="json", exclude_unset=True)
    elif isinstance(config, str | os.PathLike):
        source = (sources or Sources()).open(config, "settings")
        config, name, folder = parse_document(source), source.name, Path(source.location).parent
    document = anchored(_without_empty_sections(config or {}, Settings), folder)
    if not overrides:
        return validated(Settings, document, name)
    validated(Settings, document, name)
    return validated(Settings, _merged(document, anchored(overrides, Path.cwd())), None)


def _without_empty_sections(document: Mapping[str, Any], model: type[BaseModel]) -> dict[str, Any]:
    """A heading with nothing under it, as in the commented template, is no setting."""
    kept = dict(document)
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel) and isinstance(section := kept.get(name, ()), Mapping | None):
            kept[name] = _without_empty_sections(section or {}, type(field.default))
    return kept


def _merged(base: Mapping[str, Any], top: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in top.items():
        below = merged.get(key)
        merged[key] = _merged(below, value) if isinstance(value, Mapping) and isinstance(below, Mapping) else value
    return merged


def option_overrides(options: Mapping[str, Any]) -> dict[str, Any]:
    """Engine options as overrides. Asking for a precision sets aside a scenario count in the settings."""
    given = {name: value for name, value in options.items() if value is not None}
    if "precision" in given:
        given.setdefault("scenarios", None)
    return {"options": given} if given else {}
