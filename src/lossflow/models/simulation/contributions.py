"""Euler contributions from the losses as drawn, in a second pass over the same scenarios.

Each measure is Σ g·L over the scenarios, and obligor i contributes Σ g·L_i. The coefficients g are known only once
all scenarios are drawn, and the losses by obligor are too many to keep until then. So the scenarios are run again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lossflow.models.core.arrays import Floats
from lossflow.models.core.options import Options
from lossflow.models.core.results import Allocation
from lossflow.models.simulation.execution import in_order
from lossflow.models.simulation.plan import CHUNK, Chunk, Plan, chunks_for, in_pieces
from lossflow.models.simulation.tally import CONTRIBUTION, CROSS_TERM, SQUARE_TERM, SUMS, Tally


def allocate(plan: Plan, coefficients: Floats, expected_losses: Floats, options: Options) -> Allocation:
    """The contributions and their standard errors, in the book's order.

    Parameters
    ----------
    plan
        The one that drew the scenarios.
    coefficients
        Scenarios × measures (UL, each VaR, each ES), from `Sample.coefficients`.
    expected_losses
        By obligor, in the book's order.
    """
    levels = len(options.levels)
    var_rows = slice(1, 1 + levels)
    es_rows = slice(1 + levels, None)
    sums = _replay(plan, coefficients, options.threads)
    value = sums[..., CONTRIBUTION]
    # The coefficients depend on the estimated mean or VaR. To first order, that centres each obligor's loss:
    # on its expected loss for UL, and on its VaR contribution for both tail measures.
    centre = np.vstack([expected_losses, value[var_rows], value[var_rows]])
    error = _standard_errors(sums, centre, coefficients)
    errors = Allocation(error[0], error[var_rows], error[es_rows])
    return Allocation(value[0], value[var_rows], value[es_rows], errors, expected_losses)


def _replay(plan: Plan, coefficients: Floats, threads: int | None) -> Floats:
    """`Tally.sums` over all scenarios, with obligors in the book's order."""
    scenarios, measures = coefficients.shape
    chunks = []
    for chunk in chunks_for(scenarios):
        first = chunk.index * CHUNK
        chunks.append(replace(chunk, coefficient=coefficients[first : first + chunk.scenarios]))
    parts = in_order(partial(_tally_piece, plan, measures), in_pieces(chunks), threads)
    sums = next(parts)
    for part in parts:
        sums += part
    return sums[:, np.argsort(plan.sampler.order)]


def _tally_piece(plan: Plan, measures: int, chunks: Sequence[Chunk]) -> Floats:
    sums = np.zeros((measures, len(plan.sampler.order), SUMS))
    for chunk in chunks:
        assert chunk.coefficient is not None
        plan.run(chunk, Tally(chunk.coefficient, sums))
    return sums


def _standard_errors(sums: Floats, centre: Floats, coefficients: Floats) -> Floats:
    """The errors of Σ g·(L_i − c) for the centres c, as measures × obligors.

    They treat the n scenarios as independent, and so ignore stratification:

        variance = Σ g²·(L_i − c)² − (Σ g·(L_i − c))² / n.
    """
    coefficient_sum = coefficients.sum(axis=0)[:, None]
    coefficient_squares = (coefficients**2).sum(axis=0)[:, None]
    centred_squares = sums[..., SQUARE_TERM] - 2 * centre * sums[..., CROSS_TERM] + centre**2 * coefficient_squares
    centred_sum = sums[..., CONTRIBUTION] - centre * coefficient_sum
    variance = centred_squares - centred_sum**2 / len(coefficients)
    # Rounding can take a variance of 0 below it.
    return np.asarray(np.sqrt(np.maximum(variance, 0)))
