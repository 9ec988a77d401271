"""Warnings of where the shortcuts of CreditRisk+ may move its figures, or give more than can be lost."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lossflow.models.analytic.defaulted_check import shortfall_excess
from lossflow.models.analytic.shortcut_effects import estimate_effects
from lossflow.models.core import wording
from lossflow.models.core.arrays import Bools, Floats
from lossflow.models.core.job import Job
from lossflow.models.core.results import Result
from lossflow.notes import Note, warning

# A gap of over 5% to the full model should draw a warning. These three limits on its estimate were tuned on
# generated books, and trade misses against false alarms; benchmarks/study_shortcuts.py measures both.
# A figure is in doubt when the shortcuts together move it by more than this share,
NOTABLE_GAP = 0.045
# or when one does by more than this, since the estimates are too rough to trust that another offsets it.
NOTABLE_OFFSET_EFFECT = 0.10
# The shortcut that moves such a figure most is named, and so is any other that moves it by more than this.
NAMED_EFFECT = 0.025
# A figure without shortcuts counts as at least this share of ES with them, since a VaR can be 0.
SMALLEST_SHARE_OF_ES = 0.01

REMEDY = "Use the creditriskplus-mc engine, which is the same model without shortcuts."
MEASURES = ("VaR", "ES")
# By field of `Effects`: the warning's code, and the subject of its sentence.
SHORTCUTS = {
    "matched_gamma": ("shortcut_matched_gamma", "Using one matched gamma factor for all default risk"),
    "poisson_defaults": ("shortcut_poisson_defaults", "Letting an obligor default repeatedly (Poisson defaults)"),
    "gamma_lgd": ("shortcut_gamma_lgd", "Taking an obligor's own LGD as a gamma, which can pass 100%,"),
    "one_severity": ("shortcut_one_severity", "Using one severity factor for all loans, whatever their collateral,"),
}


class _Shift(NamedTuple):
    """By how much figures are too high: as amounts, and as shares of the figures without shortcuts."""

    amount: Floats
    share: Floats


def shortcut_warnings(job: Job, result: Result) -> list[Note]:
    return [*_of_performing_loans(job, result), *defaulted_factor_warnings(job, result)]


def _of_performing_loans(job: Job, result: Result) -> list[Note]:
    """One warning for each shortcut that may matter to VaR or ES, about the figure that it moves most.

    Shares are of the figures less the mean loss on defaulted loans. That loss would dilute a gap in VaR, and leave
    it whole in capital.
    """
    has_defaulted = job.book.pd >= 1
    if has_defaulted.all():
        return []
    defaulted_loss = float(job.book.exposure[has_defaulted].sum())
    risks = [risk.shifted(-defaulted_loss) for risk in result.levels]
    severity_variance = result.details["severity_volatility"] ** 2
    effects = estimate_effects(job.book.select(~has_defaulted), job.parameters, risks, severity_variance)
    figures = np.array([[risk.var for risk in risks], [risk.es for risk in risks]])
    amounts = np.array(effects)  # shortcuts × measures × levels
    total = amounts.sum(axis=0)
    without_shortcuts = np.maximum(figures - total, SMALLEST_SHARE_OF_ES * figures[-1])
    gap = _Shift(total, total / without_shortcuts)

    sizes = np.abs(amounts) / without_shortcuts
    largest = sizes.max(axis=0)
    in_doubt = (np.abs(gap.share) > NOTABLE_GAP) | (largest > NOTABLE_OFFSET_EFFECT)
    is_named = in_doubt & ((sizes == largest) | (sizes > NAMED_EFFECT))
    return [
        _shortcut_warning(shortcut, _Shift(amount, amount / without_shortcuts), gap, named, result)
        for shortcut, amount, named in zip(effects._fields, amounts, is_named, strict=True)
        if named.any()
    ]


def defaulted_factor_warnings(job: Job, result: Result) -> list[Note]:
    """For an analytic engine, which reduces the defaulted loans' collateral to one factor.

    The gap in their own ES reaches the book's by their share of its tail. The highest level has the widest gap.
    """
    has_defaulted = job.book.pd >= 1
    if not has_defaulted.any():
        return []
    defaulted = job.book.select(has_defaulted)
    highest = result.levels[-1]
    excess = shortfall_excess(defaulted, job.parameters, highest.level)
    if excess is None:
        return []
    figure = highest.es - float(defaulted.exposure.sum())
    larger = max(excess)
    if larger <= 0:
        return []
    amount = (excess.reduced - excess.full) * larger / max(figure, larger)
    without_shortcut = max(figure - amount, SMALLEST_SHARE_OF_ES * highest.es)
    if abs(amount) <= NOTABLE_GAP * without_shortcut:
        return []
    message = (
        f"Using one factor for all the defaulted loans' collateral may put ES at {wording.level(highest.level)} "
        f"{_in_words(amount, amount / without_shortcut)}. {REMEDY}"
    )
    return [warning("shortcut_one_defaulted_factor", message)]


def _shortcut_warning(shortcut: str, effect: _Shift, gap: _Shift, named: Bools, result: Result) -> Note:
    code, subject = SHORTCUTS[shortcut]
    measure, level = divmod(int(np.where(named, np.abs(effect.share), 0).argmax()), len(result.levels))
    figure = f"{MEASURES[measure]} at {wording.level(result.levels[level].level)}"
    alone = _in_words(effect.amount[measure, level], effect.share[measure, level])
    message = f"{subject} may put {figure} {alone}"
    if abs(gap.share - effect.share)[measure, level] > NAMED_EFFECT:
        message += f"; all shortcuts together, {_in_words(gap.amount[measure, level], gap.share[measure, level])}"
    return warning(code, f"{message}. {REMEDY}")


def _in_words(amount: float, share: float) -> str:
    """Two digits of the amount are all that a rough estimate has. A share of several times says nothing more."""
    rounded = wording.about(float(f"{abs(amount):.2g}"))
    percent = f"{abs(share):.0%}" if abs(share) <= 1 else "over 100%"
    return f"about {rounded} ({percent}) too {'high' if amount > 0 else 'low'}"
