"""Joint variation of defaults and severity (Kurth et al. 2002, section 3.3), carried into the parameters.

Under `lgd_follows_defaults` each collateral type gets a `default_dependence`, and its response to the macro drivers.
Without it, the measured link is kept as `omitted_dependence`, by which a run says what it leaves out.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lossflow.calibration.dependence import Downturn, valid_dependences
from lossflow.calibration.macro_severity import fit_macro_severity
from lossflow.calibration.results import SeverityDescription
from lossflow.calibration.states import over_mean
from lossflow.models.core.parameters import Parameters, look_up
from lossflow.notes import Note, warning
from lossflow.schemas.calibration import CalibrationSettings, Override
from lossflow.schemas.history import Evidence, History

# Taking out binomial noise at most doubles a correlation. Where noise is more of the variance, little is known.
LEAST_SIGNAL_SHARE = 0.25
# A model that misses the history's correlation by more than this gets a warning. It is far inside sampling error.
NOTABLE_MISS = 0.05


@dataclass(frozen=True, eq=False)
class LinkedSeverity:
    parameters: Parameters
    descriptions: dict[str, SeverityDescription]
    warnings: list[Note]


def link_severity(
    parameters: Parameters,
    descriptions: Mapping[str, SeverityDescription],
    evidence: Evidence,
    settings: CalibrationSettings,
) -> LinkedSeverity:
    """Complete the parameters, and the `descriptions` that `fit_severity` gave. Overrides of δ are already in."""
    stated = _stated_dependences(parameters, settings.overrides)
    correlations = _correlations(evidence.history, descriptions, settings) if evidence.history else {}
    warnings = list(_unmeasured_warnings(descriptions, correlations)) if settings.lgd_follows_defaults else []
    if not descriptions and not stated:
        return LinkedSeverity(parameters, {}, [])

    downturn = Downturn.of(parameters)
    measured = {name: downturn.dependence(parameters.collateral[name], value) for name, value in correlations.items()}
    linked = valid_dependences(parameters, measured, stated)
    if settings.lgd_follows_defaults:
        parameters = _with_dependences(parameters, linked, {})
        estimated = {name: value for name, value in correlations.items() if name not in stated}
        warnings += _fit_warnings(parameters, downturn, estimated)
    else:
        # An override holds all the same, and the other types stay as near to 0 as their correlation with it allows.
        in_force = valid_dependences(parameters, dict.fromkeys(parameters.collateral, 0.0), stated)
        parameters = _with_dependences(parameters, in_force, {name: linked[name] - in_force[name] for name in linked})

    regressions = {}
    if settings.lgd_follows_defaults and parameters.macro is not None:
        fit = fit_macro_severity(evidence, parameters.macro, settings)
        parameters = parameters.changed(macro=parameters.macro.changed(collateral=fit.responses))
        regressions = fit.regressions
        warnings += fit.warnings
    completed = {
        name: replace(description, default_dependence=measured.get(name, 0.0), regression=regressions.get(name))
        for name, description in descriptions.items()
    }
    return LinkedSeverity(parameters, completed, warnings)


def with_omitted_link(parameters: Parameters, descriptions: Mapping[str, SeverityDescription]) -> Parameters:
    """Give an older calibration its `omitted_dependence`, from the correlations in its diagnostics."""
    was_measured = any(each.default_dependence is not None for each in descriptions.values())
    correlations = {name: each.correlation_with_defaults for name, each in descriptions.items()}
    if was_measured or not any(correlations.values()):
        return parameters
    downturn = Downturn.of(parameters)
    measured = {name: downturn.dependence(parameters.collateral[name], value) for name, value in correlations.items()}
    return _with_dependences(parameters, {}, valid_dependences(parameters, measured, {}))


def _with_dependences(
    parameters: Parameters, in_force: Mapping[str, float], omitted: Mapping[str, float]
) -> Parameters:
    collateral = {
        name: kind.changed(
            default_dependence=in_force.get(name, 0.0), omitted_dependence=float(np.clip(omitted.get(name, 0), -1, 1))
        )
        for name, kind in parameters.collateral.items()
    }
    return parameters.changed(collateral=collateral)


def _stated_dependences(parameters: Parameters, overrides: Sequence[Override]) -> dict[str, float]:
    """By the parameters' own spelling of each type."""
    spellings = {name: name for name in parameters.collateral}
    return {
        look_up(spellings, [override.collateral], "collateral type")[0]: override.default_dependence
        for override in overrides
        if override.collateral is not None and override.default_dependence is not None
    }


def _correlations(
    history: History, descriptions: Mapping[str, SeverityDescription], settings: CalibrationSettings
) -> dict[str, float]:
    """Each type's correlation with the mean default factor itself, for those that share `min_years` with it.

    Binomial noise is independent of LGDs, and so only dilutes a correlation. It is taken out as it is between sectors.
    """
    mean_factor = over_mean(history.rates).mean(axis=1)
    rates = history.rates
    noise_by_sector = rates * (1 - rates) / (history.obligors - 1).clip(lower=1) / rates.mean() ** 2
    noise = noise_by_sector.sum(axis=1) / over_mean(rates).count(axis=1) ** 2
    correlations = {}
    for name, description in descriptions.items():
        shared = history.recovery[name].notna() & mean_factor.notna()
        if shared.sum() < settings.min_years:
            continue
        variance = mean_factor[shared].var()
        signal_share = 1 - noise[shared].mean() / variance if settings.remove_noise and variance > 0 else 1
        undiluted = description.correlation_with_defaults / math.sqrt(max(signal_share, LEAST_SIGNAL_SHARE))
        correlations[name] = float(np.clip(undiluted, -1, 1))
    return correlations


def _unmeasured_warnings(
    descriptions: Mapping[str, SeverityDescription], correlations: Mapping[str, float]
) -> Iterator[Note]:
    for name in descriptions:
        if name not in correlations:
            yield warning(
                "lgd_link_not_measured",
                f"The LGDs of '{name}' share too few years with the default rates to measure their link. Unless it is "
                "overridden, it is what the other collateral types imply, or 0 if there are none.",
            )


def _fit_warnings(parameters: Parameters, downturn: Downturn, correlations: Mapping[str, float]) -> Iterator[Note]:
    for name, wanted in correlations.items():
        kind = parameters.collateral[name]
        modelled = downturn.correlation(kind, kind.default_dependence)
        if abs(modelled - wanted) > NOTABLE_MISS:
            yield warning(
                "lgd_link_missed",
                f"The LGDs of '{name}' have the correlation {wanted:.2f} with defaults in the history. The model's "
                f"factors cannot have that beside their other parameters, and have {modelled:.2f}.",
            )
        if modelled < -NOTABLE_MISS:
            yield warning(
                "lgd_link_negative",
                f"The LGDs of '{name}' fell as defaults rose (correlation {wanted:.2f}), which lowers capital. That is "
                "unusual, and may be chance: consider an override of its default_dependence.",
            )
