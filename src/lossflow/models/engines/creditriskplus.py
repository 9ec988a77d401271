"""CreditRisk+ on a grid: the 1997 model, and two ways of giving it correlated sectors.

Each engine names independent gamma factors and the sectors' loadings on them. Their variances are then
scaled so that UL equals Bürgisser et al.'s eq. 12; with a single factor this is their eq. 13.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from lossflow.models.analytic import euler, outcome
from lossflow.models.analytic.background import GammaFactors, fit_gamma_factors
from lossflow.models.analytic.claims import LossModel, Stream, make_stream
from lossflow.models.analytic.moments import exposure_by_collateral, loss_variance, matched_severity, own_lgd_variance
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.correlation import to_correlation
from lossflow.models.core.job import Job
from lossflow.models.core.parameters import Parameters
from lossflow.models.core.results import Allocation, Result
from lossflow.models.formulas.severity import SeverityFactor, has_collateral_risk
from lossflow.notes import Note, warning


def correlated(job: Job) -> Result:
    """Bürgisser et al. 1999, with the severity risk of Kurth et al. 2002."""
    return _run(job, job.parameters.sector_covariance(job.book.sectors), None)


def independent(job: Job) -> Result:
    """Credit Suisse 1997: independent sectors, and no collateral risk."""
    variance = job.parameters.sector_values("default_volatility", job.book.sectors) ** 2
    plain = replace(job, parameters=job.parameters.model_copy(update={"collateral": {}}))
    return _run(plain, np.diag(variance), GammaFactors(np.eye(len(variance)), variance))


def with_independent_sectors(book: Book, parameters: Parameters) -> tuple[Book, Parameters]:
    return book, parameters.model_copy(update={"sector_correlation": 0.0})


def fitted_factors(job: Job) -> Result:
    """Several gamma factors fitted to the sector covariance, which keeps the sectors' own tails."""
    covariance = job.parameters.sector_covariance(job.book.sectors)
    sector_loss = job.book.by_sector(job.book.expected_loss)
    factors = fit_gamma_factors(covariance, sector_loss)
    result = _run(job, covariance, factors)
    held = np.ix_(sector_loss > 0, sector_loss > 0)
    misfit = np.abs(to_correlation(factors.covariance) - to_correlation(covariance))[held]
    largest, scale = float(misfit.max(initial=0)), result.details["variance_scale"]
    fit = {
        "factors": len(factors.variance),
        "largest_correlation_misfit": largest,
        "rms_correlation_misfit": math.sqrt((misfit**2).sum() / max(misfit.size - len(misfit), 1)),
    }
    warnings = result.warnings
    if largest > 0.1 or abs(scale - 1) > 0.05:
        message = (
            f"Non-negative loadings miss a sector correlation by up to {largest:.2f}; "
            f"the factors' variances were scaled by {scale:.3f} to keep UL."
        )
        warnings += (warning("factors_misfit", message),)
    return replace(result, details={**result.details, **fit}, warnings=warnings)


def _run(job: Job, covariance: Floats, factors: GammaFactors | None) -> Result:
    """`factors` of None stands for the one matched factor, which drives specific risk too."""
    book = outcome.banded(job.book, job.options)
    expected_loss = float(book.expected_loss.sum())
    defaults = loss_variance(book, covariance)
    systematic = max(float(defaults.systematic.sum()), 0.0)
    if factors is None:
        fitted = book.expected_loss * expected_loss
    else:
        fitted = book.expected_loss * (book.weights @ (factors.covariance @ book.by_sector(book.expected_loss)))
    scale = systematic / float(fitted.sum()) if systematic > 0 else 0.0

    warnings: list[Note] = []
    collateral, variance, severity, severity_pull = None, defaults, None, None
    if has_collateral_risk(book, job.parameters):
        collateral = job.parameters.collateral_covariance(book.collateral_types)
        variance = loss_variance(book, covariance, collateral)
        severity_variance, severity_pull = matched_severity(book.expected_loss, defaults, variance)
        if severity_variance > 1e-12:
            severity = _severity_factor(job, severity_variance, warnings)

    streams = _streams(book, factors, scale)
    model = LossModel(lambda: [(1.0, streams)], expected_loss, defaults.total, severity)
    solution, checks = outcome.solved(model, job.options)
    unexpected_loss = math.sqrt(variance.total)
    unbanded = variance if book is job.book else loss_variance(job.book, covariance, collateral)
    split = unbanded.split()
    warnings += outcome.banding_warnings(solution, job.options, variance.total, unbanded.total)
    warnings += outcome.poisson_warnings(job.book, solution, split["poisson"]["total"], split["bernoulli"]["total"])

    allocation = None
    if job.allocate:
        var, es = euler.tail_contributions(solution, book.expected_loss)
        # An exposure also moves the matched σ and δ. These terms sum to zero, and carry the difference
        # between a volatile sector and a calm one.
        pulls = []
        if systematic > 0:
            pull = 2 * (defaults.systematic - scale * fitted) / systematic
            if np.abs(pull).sum() > 1e-12:
                pulls.append((euler.default_variance_slopes(solution), pull))
        if severity is not None and severity_pull is not None:
            pulls.append((euler.severity_variance_slopes(solution), severity_pull))
        for slopes, pull in pulls:
            var += np.outer(slopes[0], pull)
            es += np.outer(slopes[1], pull)
        allocation = Allocation(variance.by_obligor / unexpected_loss, var, es)
        warnings += _negative_contribution_warnings(es[-1])

    details = {
        "default_volatility": math.sqrt(systematic) / expected_loss,
        "severity_volatility": math.sqrt(severity.variance) if severity else 0.0,
        **({} if factors is None else {"variance_scale": scale if systematic > 0 else 1.0}),
        "unexpected_loss_split": split,
        "checks": checks,
    }
    levels = outcome.risks(solution, expected_loss)
    return Result(
        job.engine,
        expected_loss,
        unexpected_loss,
        levels,
        solution.curve,
        tuple(warnings),
        details,
        allocation,
        grids=solution.grids,
    )


def _streams(book: Book, factors: GammaFactors | None, scale: float) -> list[Stream]:
    own = own_lgd_variance(book)
    if factors is None:
        return [make_stream(scale, slice(None), book.pd, book.exposure, own)]
    loadings = sparse.csc_array(book.weights @ sparse.csr_array(factors.loadings))
    specific = 1 - loadings @ np.ones(loadings.shape[1])
    rest = np.flatnonzero(specific > 1e-12)
    columns = [(0.0, rest, specific[rest])]
    for variance, start, end in zip(factors.variance, loadings.indptr, loadings.indptr[1:], strict=False):
        columns.append((scale * float(variance), loadings.indices[start:end], loadings.data[start:end]))
    return [
        make_stream(variance, members, book.pd[members] * weight, book.exposure, own)
        for variance, members, weight in columns
        if len(members)
    ]


def _severity_factor(job: Job, variance: float, warnings: list[Note]) -> SeverityFactor:
    """The reduced factor takes the family of the collateral type that carries the most risk."""
    types = job.parameters.collateral_factors(job.book.collateral_types)
    risk = (job.book.pd @ exposure_by_collateral(job.book))[:-1] * [t.severity_volatility for t in types]
    main = types[int(risk.argmax())]
    if any(other.family != main.family for other, weight in zip(types, risk, strict=True) if weight > 0):
        message = f"The collateral types name several families; the one reduced factor is {main.family}."
        warnings.append(warning("severity_families_merged", message))
    return SeverityFactor(variance, main.family, main.maximum)


def _negative_contribution_warnings(es: Floats) -> list[Note]:
    negative = -float(es[es < 0].sum()) / float(es.sum())
    if negative < 1e-3:
        return []
    message = (
        f"Negative contributions come to {negative:.1%} of ES: growing a calm sector lowers the matched "
        "volatility of the whole book. Compare them with those of creditriskplus-factors."
    )
    return [warning("negative_contributions", message)]
