"""The loop over scenarios of the default models: who defaults, and what that costs."""

from __future__ import annotations

import numpy as np

from lossflow.models.core.arrays import Floats
from lossflow.models.simulation.buckets import Buckets
from lossflow.models.simulation.compiled import compiled
from lossflow.models.simulation.costs import Costs, draw_loan_losses, nothing_drawn, subtract_asset_recoveries
from lossflow.models.simulation.drivers import Economy
from lossflow.models.simulation.rare import SMALLEST_PD, Forcing
from lossflow.models.simulation.tally import Tally, record
from lossflow.models.simulation.thinning import (
    Workspace,
    bound_buckets,
    draw_candidates,
    new_workspace,
    normal_cdf,
    thin,
)


@compiled
def default_losses(
    rng: np.random.Generator, buckets: Buckets, costs: Costs, economy: Economy, tally: Tally, forcing: Forcing
) -> Floats:
    """Each scenario's loss, as scenarios × (the book, then its variants). It also fills `tally` and `forcing`."""
    work = new_workspace(buckets)
    drawn = nothing_drawn(costs)
    exposure = costs.exposure
    defaulted = work.obligor
    losses = np.empty(len(defaulted))
    totals = np.zeros((len(economy.inverse_scale), 1 + tally.variant_size.shape[1]))
    for scenario, inverse_scale in enumerate(economy.inverse_scale):
        factor = economy.factor[scenario]
        bound_buckets(buckets, factor, inverse_scale, work)
        candidates = draw_candidates(rng, buckets.start, work)
        defaults = thin(rng, buckets, factor, inverse_scale, work, candidates)
        if len(forcing.forced):
            defaults = _force_default(buckets, factor, inverse_scale, work, defaults, forcing, scenario)

        if len(costs.first_loan):
            draw_loan_losses(rng, costs, drawn, scenario, economy.severity[scenario], defaulted[:defaults], losses)
        else:
            for entry in range(defaults):
                losses[entry] = exposure[defaulted[entry]]
        if len(costs.recoverable):
            subtract_asset_recoveries(rng, costs, inverse_scale, defaulted[:defaults], work.score, losses)
        record(tally, scenario, defaulted[:defaults], losses[:defaults], totals[scenario])
    return totals


@compiled
def _force_default(
    buckets: Buckets,
    factor: Floats,
    inverse_scale: float,
    work: Workspace,
    defaults: int,
    forcing: Forcing,
    scenario: int,
) -> int:
    """Add the scenario's forced obligor, if it has not defaulted anyway, and sum the ratio that `rare` defines.

    Returns the new number of defaults.
    """
    defaulted = work.obligor
    scores = work.score
    forced = forcing.forced[scenario]
    if forced >= 0 and not (defaulted[:defaults] == forced).any():
        bucket = np.searchsorted(buckets.start, forced, side="right") - 1
        score = buckets.threshold[forced] * inverse_scale
        for term in range(buckets.factor_index.shape[0]):
            score += buckets.slope[term, forced] * factor[buckets.factor_index[term, bucket]]
        defaulted[defaults] = forced
        scores[defaults] = score
        defaults += 1
    for entry in range(defaults):
        chance = forcing.chance[defaulted[entry]]
        if chance > 0:
            conditional_pd = min(scores[entry], 1.0) if buckets.linear else normal_cdf(scores[entry])
            forcing.density_ratio[scenario] += chance / max(conditional_pd, SMALLEST_PD)
    return defaults
