"""Control totals: what the sender of a table says that it holds."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from lossflow.models.core.parameters import NonNegative, Strict


class Totals(Strict):
    """What a control file or a control query states."""

    rows: Annotated[int, Field(ge=0)] | None = Field(
        None, description="Rows under the header; of a portfolio or deal, its loans before exclusions"
    )
    exposure: float | None = Field(None, description="Sum of EAD as written, before exclusions and conversion")
    sha256: Annotated[str, Field(pattern=r"^[0-9a-fA-F]{64}$")] | None = Field(
        None, description="Checksum of the file or download"
    )


class Control(Totals):
    """Totals that a table must match, and where to find more. A control file beside a file always counts."""

    path: str | None = Field(None, description="File or URL of a control file that lies elsewhere")
    query: str | None = Field(None, description="SELECT that gives `rows`, `exposure` or both, on the table's database")
    required: bool = Field(False, description="Refuse a table for which no total is stated")
    tolerance: NonNegative = Field(0.005, description="Amount by which the exposure may differ")
