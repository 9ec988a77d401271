"""Runs a model whose drivers are conditional on fixed factors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lossflow.models.core.arrays import Floats
from lossflow.models.core.job import Job
from lossflow.models.core.results import Result
from lossflow.models.engines.certain import run_on, without_risk
from lossflow.models.simulation.default_model import DefaultModel
from lossflow.models.simulation.runner import simulate

# A deviation below this share of the expected loss is the rounding of one loss that every scenario has.
ROUNDING = 1e-12


def simulate_given(job: Job, model: DefaultModel, pd: Floats) -> Result:
    """`pd` is each obligor's conditional PD. It gives the expected loss, and tells which defaults are rare."""
    given = replace(job, book=replace(job.book, pd=pd))
    if _loss_is_certain(model, pd):
        # A simulation would look in vain for a tail.
        result = run_on(np.zeros(len(pd), dtype=bool), without_risk, given)
        allocation = result.allocation and replace(result.allocation, expected_loss=given.book.expected_loss)
        return replace(result, allocation=allocation)
    result = simulate(given, model, model.warnings)
    if result.allocation is None or result.unexpected_loss > ROUNDING * result.expected_loss:
        return result
    # Contributions to UL are divided by it, so they would be rounding over rounding.
    nothing = np.zeros(len(pd))
    errors = result.allocation.errors and replace(result.allocation.errors, unexpected_loss=nothing)
    return replace(result, allocation=replace(result.allocation, unexpected_loss=nothing, errors=errors))


def _loss_is_certain(model: DefaultModel, pd: Floats) -> bool:
    """Either nobody defaults, or the fixed factors settle who does and each default has a fixed cost."""
    if not pd.any():
        return True
    drivers = model.drivers
    # A capped gamma PD can be 1 at the factors' means, and less in a good year.
    economy_is_settled = drivers.scale is None and not drivers.root[drivers.importance != 0].any()
    costs_are_fixed = model.collateral is None and model.asset_costs is None
    return economy_is_settled and costs_are_fixed and bool(np.isin(pd, (0, 1)).all())
