"""What parameters, options and settings are built from: a strict base class, and bounded kinds of number."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag, ValidationError

from lossflow.errors import InputError, Problem

Model = TypeVar("Model", bound=BaseModel)

# Thousands of times a float's rounding error, and far below any digit that a person would type.
ROUNDING_NOISE = 1e-12
# The two forms of a value that may be one number or a map. They appear in the paths of pydantic's errors.
NUMBER = "(number)"
MAP = "(map)"
HELP_WIDTH = 100
# What follows a scheme, or a host that was typed without one.
_REST_OF_URL = re.compile(r"(://|^[\w.-]+(?:\.[a-z]{2,}|:\d+)/).+", re.DOTALL)


def _without_rounding_noise(value: object) -> object:
    """A computed matrix often has 1.0000000000000002 on its diagonal."""
    if isinstance(value, float) and 1 < abs(value) < 1 + ROUNDING_NOISE:
        return float(round(value))
    return value


def _form_of(value: object) -> str:
    """Choosing the form first gives one error for a bad value, not one for each form."""
    return MAP if isinstance(value, dict) else NUMBER


Coefficient = Annotated[float, Field(ge=-1, le=1), BeforeValidator(_without_rounding_noise)]
Fraction = Annotated[float, Field(ge=0, le=1)]
NonNegative = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
# One coefficient for all pairs, or a map from name to name to coefficient.
Correlation = Annotated[
    Annotated[Coefficient, Tag(NUMBER)] | Annotated[dict[str, dict[str, Coefficient]], Tag(MAP)],
    Discriminator(_form_of),
]
# One multiplier for all names, or a map from name to multiplier.
Scaling = Annotated[
    Annotated[NonNegative, Tag(NUMBER)] | Annotated[dict[str, NonNegative], Tag(MAP)], Discriminator(_form_of)
]


class Strict(BaseModel):
    """Frozen, and refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    def changed(self, **changes: Any) -> Self:
        """A validated copy with other values."""
        return self.model_validate({**dict(self), **changes})


def without_url(text: str) -> str:
    """A URL in the wrong place may be a database's or a webhook's, so any part of it may be secret."""
    return _REST_OF_URL.sub(r"\1***", text)


def fault_in(message: str, given: object) -> str:
    """One of pydantic's messages, with the value that it is about."""
    message = message.removeprefix("Value error, ")
    if isinstance(given, str):
        return f"{message.replace(given, without_url(given))} (it is {without_url(given)!r})"
    return f"{message} (it is {given!r})" if isinstance(given, int | float) else message


def problems_of(failure: ValidationError) -> Iterator[Problem]:
    """Each of pydantic's errors, under the dotted path of its key."""
    for error in failure.errors():
        path = ".".join(without_url(str(part)) for part in error["loc"] if part not in (NUMBER, MAP))
        message = fault_in(error["msg"], error["input"])
        yield Problem(f"{path}: {message}" if path else message)


def with_fields_in_help(model: type[Model]) -> type[Model]:
    """Add each field's description to the class's docstring, since `help()` does not show it otherwise."""
    summary = inspect.cleandoc(model.__doc__ or "")
    model.__doc__ = "\n".join([summary, "", "Attributes", "----------", *_field_help(model)])
    return model


def _field_help(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """The lines for each field, followed by those for the fields of its section."""
    for name, field in model.model_fields.items():
        yield prefix + name
        yield textwrap.indent(textwrap.fill(field.description or "", HELP_WIDTH), "    ")
        for section in _sections_in(field.annotation):
            yield from _field_help(section, f"{prefix}{name}.")


def _sections_in(annotation: object) -> Iterator[type[BaseModel]]:
    """The models that a type holds, such as Sector in dict[str, Sector]."""
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections_in(argument)


class UserMade(Strict):
    """A model that users construct themselves, so that a bad value must raise `InputError` as any argument does."""

    if not TYPE_CHECKING:  # Type checkers derive a better signature from the fields.

        def __init__(self, /, **fields: Any) -> None:
            """Validate the fields, and raise InputError with every fault."""
            try:
                super().__init__(**fields)
            except ValidationError as failure:
                raise InputError(problems_of(failure)) from None

        # Otherwise `model_validate` would call this too, and merge all of a file's faults into one error.
        __init__.__pydantic_base_init__ = True
