"""Stress tests, forwards and in reverse."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from lossflow.analysis.calculation import Position
from lossflow.analysis.scenarios import Shocked, shock
from lossflow.errors import InputError
from lossflow.ingest.documents import anchored, validated
from lossflow.ingest.sources.opening import Sources
from lossflow.models.core import wording
from lossflow.models.core.job import Job
from lossflow.models.core.results import Result
from lossflow.models.engines import compute, find_engine
from lossflow.models.formulas.loadings import factor_model
from lossflow.models.scenarios.correlation_effect import correlation_effect
from lossflow.models.simulation.likely_state import most_likely_economy
from lossflow.notes import as_notes
from lossflow.schemas.scenarios import Measure, Reverse, Scenario

# Each shock's neutral value, and how far the search goes.
SEARCHED = {
    "pd_multiplier": (1, 1000),
    "threshold_shift": (0, 6),
    "lgd_multiplier": (1, 20),
    "volatility_multiplier": (1, 8),
    "asset_correlation_multiplier": (1, 20),
    "correlation_uplift": (0, 1),
}


def make_scenario(shocks: dict[str, Any]) -> Scenario:
    return validated(Scenario, anchored(shocks, Path.cwd()), None)


def stress(position: Position, **shocks: Any) -> dict[str, Any]:
    """The figures before and after a scenario, whose keys are those of the settings' `scenarios`.

    `correlation_effect` is the share of the rise in UL that is due to higher default correlations.
    """
    return apply_scenario(position, make_scenario(shocks), Sources(position.settings.input_limits))


def apply_scenario(position: Position, scenario: Scenario, sources: Sources) -> dict[str, Any]:
    engine = scenario.engine or position.settings.engines[0]
    found = {}
    if search := scenario.reverse:
        size = _smallest_shock(position, scenario, search, engine, sources)
        scenario = scenario.changed(**{search.vary: size}, reverse=None)
        found = {**search.model_dump(), "size": size, "level": position.settings.headline_level}
    state = shock(position, scenario, engine, sources)
    base, stressed = (position.calc(engine), compute(engine, state.book, state.parameters, position.settings.options))
    state.warnings += _surprises(scenario, base, stressed)
    # Fixing factors takes risk away by assumption, so there is no rise to explain.
    split = None if scenario.factors else _split(position, state, engine)
    return {
        "name": scenario.name,
        "scenario": scenario.model_dump(mode="json", exclude_defaults=True),
        "base": base.to_dict(),
        "stressed": replace(stressed, warnings=(*as_notes(state.warnings, "warning"), *stressed.warnings)).to_dict(),
        "correlation_effect": split and (split["granular"] if engine == "vasicek" else split)["effect"],
        "unexpected_loss_split": split,
        **state.details,
        **found,
    }


def _surprises(scenario: Scenario, base: Result, stressed: Result) -> list[str]:
    """Results that are right for the model, and easily taken for something else."""
    if scenario.factors and stressed.expected_loss < base.expected_loss:
        bad = "negative" if find_engine(base.engine).family == "latent" else "above 1"
        return [f"These factors describe a good year: for the {base.engine} engine, bad values are {bad}."]
    if scenario.default and stressed.levels[-1].var < base.levels[-1].var and not find_engine(base.engine).simulated:
        return [
            "VaR falls because the base case lets these obligors default more than once, and the stress only once. "
            "Use a simulation engine for this scenario."
        ]
    return []


def _split(position: Position, state: Shocked, engine: str) -> dict[str, Any] | None:
    """In the engine's own model where it is the t. Else the paper's Gaussian, or gamma sectors where it must."""
    before, after = (position.book, position.parameters), (state.book, state.parameters)
    if engine == "vasicek" and position.book.loadings is None:
        before, after = ((book, parameters.changed(factor_correlation=1.0)) for book, parameters in (before, after))
    df: float | None = position.settings.options.df if engine == "student-t" else math.inf
    if find_engine(engine).family == "actuarial" and state.parameters != position.parameters:
        df = None
    for model in dict.fromkeys((df, None)):
        try:
            return correlation_effect(before, after, df=model)
        except InputError:
            continue
    return None


def reverse_stress(
    position: Position, target: float, *, vary: str = "pd_multiplier", measure: Measure = "capital", **shocks: Any
) -> dict[str, Any]:
    """The smallest size of the shock `vary` that takes `measure` to `target`, on top of any other `shocks`."""
    return stress(position, **shocks | {"reverse": {"target": target, "vary": vary, "measure": measure}})


def _smallest_shock(position: Position, scenario: Scenario, search: Reverse, engine: str, sources: Sources) -> float:
    """Capital and UL fall again once defaults become certain, so the search walks up to the first crossing."""
    from scipy.optimize import brentq

    def gap(size: float) -> float:
        state = shock(position, scenario.changed(**{search.vary: size}), engine, sources)
        result = compute(engine, state.book, state.parameters, position.settings.options)
        holder = result if search.measure.endswith("_loss") else result.at(position.settings.headline_level)
        return float(getattr(holder, search.measure)) - search.target

    neutral, furthest = SEARCHED[search.vary]
    below, best = float(neutral), gap(neutral)
    if best >= 0:
        return below
    for above in (neutral + np.geomspace(0.05, furthest - neutral, 24)).tolist():
        if (best := max(best, gap(above))) >= 0:
            break
        below = above
    else:
        raise InputError(
            f"no {search.vary} up to {furthest:g} takes {search.measure} to {wording.about(search.target)}; "
            f"the most is {wording.about(search.target + best)}",
            "Vary another shock",
        )
    size = brentq(gap, below, above, xtol=1e-6, rtol=1e-3 if find_engine(engine).simulated else 1e-7)
    # VaR moves in steps, and the answer must lie on the far side of one.
    nudged = (size + 2e-6 * 4**step * max(size, 1) for step in range(10))
    return float(next((x for x in nudged if x < above and gap(x) >= 0), above))


def likely_states(position: Position, loss: float, *, engine: str | None = None) -> dict[str, Any]:
    """The most likely state of the sector factors in which the book's mean loss is `loss`.

    Actuarial engines use the correlated gammas of `creditriskplus-mc`. `distance` is in standard deviations,
    and `probability` is its first-order tail probability, without the obligors' own risk.
    """
    engine, book = engine or position.settings.engines[0], position.book
    actuarial, parameters = find_engine(engine).family == "actuarial", position.parameters
    if engine in ("vasicek", "creditriskplus-independent"):
        parameters = parameters.changed(factor_correlation=1.0, sector_correlation=0.0)
    certain, performing = float(book.exposure[book.pd >= 1].sum()), book.select(book.at_risk)
    if not certain < loss < certain + performing.exposure.sum():
        raise InputError(
            f"the book's loss lies between {wording.about(certain)} and "
            f"{wording.about(certain + performing.exposure.sum())}",
            "Choose an amount there",
        )
    job = Job(engine, performing, parameters.changed(collateral={}), position.settings.options, allocate=False)
    sampler = find_engine(engine).economy(job)  # type: ignore[misc]
    normals, economy, pds = most_likely_economy(sampler, performing.exposure, loss - certain)
    names = book.sectors if actuarial else factor_model(performing, parameters).names
    distance = float(np.linalg.norm(normals)) * (1 if normals @ sampler.drivers.directions().sum(axis=0) >= 0 else -1)
    losses, usual = (performing.by_sector(pds * performing.exposure), performing.by_sector(performing.expected_loss))
    return {
        "loss": loss,
        "model": "gamma" if actuarial else "latent",
        "distance": distance,
        "probability": float(special.ndtr(-distance)),
        "scale": float(1 / economy.shock[0]),
        # As in a scenario's `factors`: γ, or standard deviations of which negative is bad.
        "factors": {
            name: float(value if actuarial else -value) for name, value in zip(names, economy.factor[0], strict=False)
        },
        "sectors": [
            {"sector": name, "loss": float(x), "times_expected": float(x / mean) if mean else None}
            for name, x, mean in zip(book.sectors, losses, usual, strict=True)
        ],
    }
