"""Typed results, and the JSON documents that they become when they are printed or stored.

A result is a frozen dataclass, and its document has a key for each field. Two rules shape it further:
a field whose default is None is left out while it is None, and the field `notes` gives three keys.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache
from typing import Annotated, Any, Self, TypeVar, cast

import numpy as np
from pydantic import PlainValidator, TypeAdapter

from lossflow.notes import Note, Notes, notes_document, notes_from, of_weight

Document = dict[str, Any]
T = TypeVar("T")


def plain(value: Any) -> Any:
    """A value in JSON's own types."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if is_dataclass(value):
        return _fields_of(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _fields_of(instance: Any) -> Document:
    document = {}
    for item in fields(instance):
        value = getattr(instance, item.name)
        if item.name != "notes" and not (value is None and item.default is None):
            document[item.name] = plain(value)
    return document


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def typed(kind: type[T], document: Any) -> T:
    """The reverse of `plain`, for what comes back from the store. Keys that `kind` lacks are passed over."""
    value: T = _adapter(cast(Hashable, kind)).validate_python(document)
    return value


@dataclass(frozen=True, eq=False)
class Record(Document):
    """A typed result that is also the dict of its JSON document, for programs that index it.

    `record.level` and `record["level"]` give the same figure. The attributes are frozen, and the items are
    a plain copy of them. Subclasses must pass `eq=False`, so that records compare as dicts do.
    """

    def __post_init__(self) -> None:
        self.update(self.to_dict())

    def to_dict(self) -> Document:
        """The JSON document, as a new dict."""
        return _fields_of(self)

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        return typed(cls, dict(document))


@dataclass(frozen=True, eq=False)
class NotedRecord(Record):
    """A result that carries the readings and warnings of all that it was made from."""

    notes: Annotated[tuple[Note, ...], PlainValidator(tuple)] = field(default=(), kw_only=True, repr=False)

    @property
    def warnings(self) -> Notes:
        return of_weight(self.notes, "warning")

    @property
    def readings(self) -> Notes:
        return of_weight(self.notes, "reading")

    def to_dict(self) -> Document:
        return {**super().to_dict(), **notes_document(self.notes)}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        return super().from_dict({**document, "notes": notes_from(document)})
