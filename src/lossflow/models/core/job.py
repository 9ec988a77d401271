"""What an engine is asked to do."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.options import Options
from lossflow.models.core.parameters import Parameters


@dataclass(frozen=True)
class Job:
    """What an engine is given. Every obligor of `book` is at risk: it neither is safe nor has defaulted.

    `variants` (obligors × variants) asks a simulation for other sizes of the same obligors as well.
    `fixed_factors` are the values of sector factors on which its figures must be conditional.
    """

    engine: str
    book: Book
    parameters: Parameters
    options: Options
    allocate: bool
    variants: Floats | None = None
    fixed_factors: Mapping[str, float] | None = None
