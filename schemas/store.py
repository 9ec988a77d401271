"""The settings of what a run stores."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from lossflow.models.core.parameters import Strict


class StoreSettings(Strict):
    contributions: Literal["all", "exact", "headline"] = Field(
        "all",
        description="By obligor: `all`, rounded to seven digits beyond 100,000 obligors; `exact`, never rounded; or "
        "only the `headline` engine's at the headline level, with large inputs archived compressed",
    )
