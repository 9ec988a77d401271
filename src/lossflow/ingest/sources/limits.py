"""The refusal of an input that exceeds one of the settings' `input_limits`."""

from __future__ import annotations

from lossflow.errors import InputError
from lossflow.schemas.inputs import Limits


def too_large(name: str, limit: str, limits: Limits) -> InputError:
    size = f"{getattr(limits, limit):,.10g} {'MB' if limit.endswith('_mb') else limit}"
    return InputError(
        f"exceeds the limit of {size}", f"If that is right, raise the setting input_limits.{limit}", source=name
    )
