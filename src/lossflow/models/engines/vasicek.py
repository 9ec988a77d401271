"""The asymptotic one-factor model (Malz), with the granularity adjustment and IRB capital beside it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from lossflow.models.analytic.moments import own_lgd_variance
from lossflow.models.core.arrays import Floats, distinct_rows, sum_by
from lossflow.models.core.book import Book
from lossflow.models.core.job import Job
from lossflow.models.core.parameters import Parameters
from lossflow.models.core.results import Allocation, Curve, Result, Risk
from lossflow.models.formulas import latent
from lossflow.models.formulas.irb import IRB_CLASSES, irb_capital
from lossflow.models.formulas.loadings import factor_model
from lossflow.notes import warning


def with_one_factor(book: Book, parameters: Parameters) -> tuple[Book, Parameters]:
    """All factors move as one. A book's own loadings still give each obligor the ρ that they imply."""
    if book.loadings is not None:
        loadings = np.zeros_like(book.loadings)
        loadings[:, 0] = np.sqrt(factor_model(book, parameters).asset_correlation)
        book = replace(book, loadings=loadings)
    return book, parameters.model_copy(update={"factor_correlation": 1.0})


def run(job: Job) -> Result:
    book, levels = job.book, job.options.levels
    correlation = factor_model(*with_one_factor(book, job.parameters)).asset_correlation
    first, grade = distinct_rows(book.pd, correlation)
    pd, rho = book.pd[first], correlation[first]
    exposure = sum_by(grade, book.exposure, len(first))
    squares = [sum_by(grade, x, len(first)) for x in (book.exposure**2, own_lgd_variance(book))]
    expected_loss = float(book.expected_loss.sum())

    var_rate = np.array([latent.vasicek_quantile(level, pd, rho) for level in levels])
    es_rate = np.array([latent.joint_default_probability(pd, 1 - a, np.sqrt(rho)) / (1 - a) for a in levels])
    covariance_rate, curve = _along_the_factor(pd, rho, exposure, levels[-1])
    unexpected_loss = math.sqrt(max(float(covariance_rate @ exposure), 0.0))
    risks = tuple(
        Risk(level, float(var), float(max(es, var)), float(var) - expected_loss)
        for level, var, es in zip(levels, var_rate @ exposure, es_rate @ exposure, strict=True)
    )
    adjustments = [_granularity_adjustment(level, pd, rho, exposure, *squares) for level in levels]
    warnings = []
    if adjustments[-1] is None or abs(adjustments[-1]) > 0.05 * risks[-1].var:
        size = "cannot be given" if adjustments[-1] is None else f"is {adjustments[-1] / risks[-1].var:+.0%} of VaR"
        message = f"The book is far from infinitely granular: the granularity adjustment {size}."
        warnings.append(warning("not_granular", message))
    details = {
        "granularity_adjustment": [{"level": a, "var": x} for a, x in zip(levels, adjustments, strict=True)],
        "irb_capital": _irb_capital(book),
    }
    allocation = None
    if job.allocate:
        rates = (covariance_rate / (unexpected_loss or 1), var_rate, es_rate)
        by_unexpected_loss, var, es = (rate[..., grade] * book.exposure for rate in rates)
        allocation = Allocation(by_unexpected_loss, var, es)
    return Result(job.engine, expected_loss, unexpected_loss, risks, curve, tuple(warnings), details, allocation)


def _along_the_factor(pd: Floats, rho: Floats, exposure: Floats, level: float) -> tuple[Floats, Curve]:
    """Each grade's covariance with the loss, and the loss curve, from one pass over the factor.

    The integrand is as smooth as a normal density of deviation `width`, so the trapezoid rule at 0.8 of
    it errs by exp(−2π² / 0.8²) = 4e-14. The floor on the step serves ρ near 1, to 0.1%.
    """
    width = math.sqrt((1 - rho.max()) / (1 + rho.max()))
    step = max(min(0.8 * width, 0.1 if len(pd) < 10_000 else 0.4), 5e-4)
    factors = np.arange(-9, 9, step)
    slope, offset = np.sqrt(rho / (1 - rho)), latent.threshold(pd) / np.sqrt(1 - rho)
    covariance, losses = np.zeros(len(pd)), np.empty(len(factors))
    mean = float(exposure @ pd)
    for index, factor in enumerate(factors):
        surprise = np.where(rho > 0, special.ndtr(offset + slope * factor) - pd, 0)
        excess = float(exposure @ surprise)
        covariance += step * math.exp(-(factor**2) / 2) / math.sqrt(2 * math.pi) * excess * surprise
        losses[index] = mean + excess
    shown = np.flatnonzero((factors > -4) & (factors < special.ndtri(level) + 0.6))
    shown = shown[:: max(len(shown) // 160, 1)]
    return covariance, Curve(losses[shown], special.ndtr(-factors[shown]))


def _granularity_adjustment(
    level: float, pd: Floats, rho: Floats, exposure: Floats, square: Floats, own: Floats
) -> float | None:
    """The first-order term −(φ·s²/μ′)′ / 2φ, with μ and s² the loss's mean and variance given the factor."""
    factor, slope = float(special.ndtri(level)), np.sqrt(rho / (1 - rho))
    probit = latent.threshold(pd) / np.sqrt(1 - rho) + slope * factor
    rate = special.ndtr(probit)
    rise = slope * np.exp(-(probit**2) / 2) / math.sqrt(2 * math.pi)
    mean_rise, mean_bend = float(exposure @ rise), float(exposure @ (-probit * slope * rise))
    if mean_rise < 1e-12 * exposure.sum():
        return None
    variance = float(rate @ (square * (1 - rate) + own))
    variance_rise = float(rise @ (square * (1 - 2 * rate) + own))
    return (variance * (factor + mean_bend / mean_rise) - variance_rise) / (2 * mean_rise)


def _irb_capital(book: Book) -> float:
    loans = book.loans

    def term(name: str, default: float) -> Floats:
        return np.nan_to_num(loans.terms.get(name, np.array(default)), nan=default)

    kind = np.array(IRB_CLASSES)[term("irb_class", 0).astype(np.int64)]
    rate = irb_capital(book.pd[loans.obligor], loans.lgd, kind, term("maturity_years", 2.5), term("annual_sales", 50))
    return float(rate @ loans.ead)
