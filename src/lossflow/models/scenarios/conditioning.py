"""The model given the values of some factors. The method is lossflow's own.

In every model the factors are increasing functions of jointly normal scores: the latent factors Θ are their own
scores, and gamma sectors have those of their copula. Fixing factors fixes their scores, and the other scores are
then normal again. Nothing else about the model changes.

An engine's `given_factors` is one of three functions. A simulation takes `left_to_the_sampler`, and is exact.
An analytic engine is handed another book and other parameters, by `gaussian_model_given` or `gamma_moments_given`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from lossflow.errors import InputError
from lossflow.models.core.arrays import TINY, Bools, Floats, Ints, distinct_rows
from lossflow.models.core.book import Book, quadratic_forms
from lossflow.models.core.correlation import EIGENVALUE_TOLERANCE, to_correlation, without_negative_eigenvalues
from lossflow.models.core.job import Job
from lossflow.models.core.parameters import Sector, look_up, nested_map
from lossflow.models.formulas import marginals
from lossflow.models.formulas.gamma_copula import GammaCopula, normal_score
from lossflow.models.formulas.loadings import FactorModel, factor_model
from lossflow.models.formulas.marginals import NEGLIGIBLE_VARIANCE, Marginals, Mixing
from lossflow.models.formulas.migration import Outcomes

# In standard deviations: how far the scores of fully correlated factors may disagree. The values that
# `likely_states` gives come from tables that are good to about 1e-6, and must pass.
SCORE_TOLERANCE = 1e-4
# The highest that a parameter file allows.
HIGHEST_DEFAULT_VOLATILITY = 20
# With less deviation than this left in its latent variable, an obligor's PD is nearly a step in the scale S.
# The integral over S then takes every entry of the scale's table.
STEEP_DEVIATION = 0.2
# Bounds the memory of a table of obligors × values of S, at 16 MB.
CELLS_A_CHUNK = 2_000_000


@dataclass(frozen=True, eq=False)
class GivenScores:
    """The normal distribution of the factors' scores, given some of them.

    Attributes
    ----------
    fixed : ndarray of shape (fixed factors,)
        Their indices.
    mean : ndarray of shape (factors,)
    covariance : ndarray of shape (factors, factors)
        Exactly 0 for a factor that is fixed, or that the fixed ones determine.
    """

    fixed: Ints
    mean: Floats
    covariance: Floats

    @property
    def deviation(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    @property
    def is_free(self) -> Bools:
        """By factor: whether it is still random."""
        return np.diag(self.covariance) > 0

    def negated(self) -> GivenScores:
        """The same for the scores with their signs turned."""
        return replace(self, mean=-self.mean)


def _given_scores(correlation: Floats, fixed: Ints, scores: Floats) -> GivenScores:
    """With F for the fixed scores, the mean is Ω_·F·Ω_FF⁻¹·z_F and the covariance Ω − Ω_·F·Ω_FF⁻¹·Ω_F·."""
    inverse = np.linalg.pinv(correlation[np.ix_(fixed, fixed)], rcond=EIGENVALUE_TOLERANCE, hermitian=True)
    slopes = correlation[:, fixed] @ inverse
    mean = slopes @ scores
    if np.abs(mean[fixed] - scores).max(initial=0) > SCORE_TOLERANCE:
        raise InputError(
            "the factors cannot take these values together: they are fully correlated", "Fix fewer of them"
        )
    covariance = without_negative_eigenvalues(correlation - slopes @ correlation[fixed])
    is_free = np.diag(covariance) > EIGENVALUE_TOLERANCE
    is_free[fixed] = False
    return GivenScores(fixed, mean, covariance * np.outer(is_free, is_free))


def _indices_and_values(fixed: Mapping[str, float], names: Sequence[str]) -> tuple[Ints, Floats]:
    indices = look_up({name: index for index, name in enumerate(names)}, fixed, "sector")
    return np.array(indices, dtype=np.int64), np.array(list(fixed.values()), dtype=np.float64)


def left_to_the_sampler(job: Job, fixed: Mapping[str, float]) -> Job:
    """The book and parameters stay, since thresholds, recoveries and collateral are set in the unconditional model."""
    return replace(job, fixed_factors=fixed)


# Latent variables


def latent_factors_given(model: FactorModel, fixed: Mapping[str, float]) -> GivenScores:
    """The distribution of the factors Θ. `fixed` is in standard deviations, of which negative is bad."""
    return _given_scores(model.correlation, *_indices_and_values(fixed, model.names))


class _AssetsGiven(NamedTuple):
    """By obligor: the mean and deviation of Σ_k a_k·Θ_k + √(1 − ρ)·ε, which is normal given the fixed factors."""

    mean: Floats
    deviation: Floats


def _assets_given(model: FactorModel, factors: GivenScores) -> _AssetsGiven:
    variance = quadratic_forms(model.loadings, factors.covariance) + 1 - model.asset_correlation
    return _AssetsGiven(model.loadings @ factors.mean, np.sqrt(variance))


def latent_pds_given(pd: Floats, model: FactorModel, factors: GivenScores, mixing: Mixing) -> Floats:
    """P(default | the fixed factors) = E[Φ((D / S − m) / s)], over the scale S, which stays random.

    D is the obligor's threshold. m and s are the conditional mean and deviation of its latent variable before S.

    Parameters
    ----------
    pd : ndarray of shape (obligors,)
        The unconditional PDs, as fractions. A PD of 0 or 1 stays.
    model : FactorModel
    factors : GivenScores
        From `latent_factors_given`.
    mixing : Mixing
        The distribution of S.

    Returns
    -------
    ndarray of shape (obligors,)
    """
    assets = _assets_given(model, factors)
    first, grade = distinct_rows(pd, assets.mean, assets.deviation)
    threshold = mixing.threshold(pd[first])
    mean = assets.mean[first]
    deviation = assets.deviation[first]

    conditional = np.empty(len(first))
    is_steep = deviation < STEEP_DEVIATION
    for is_chosen, nodes in ((~is_steep, mixing.nodes()), (is_steep, mixing.nodes(stride=1))):
        chosen = np.flatnonzero(is_chosen)
        rows_a_chunk = CELLS_A_CHUNK // len(nodes.values)
        for start in range(0, len(chosen), rows_a_chunk):
            rows = chosen[start : start + rows_a_chunk]
            score = (threshold[rows, None] / nodes.values - mean[rows, None]) / deviation[rows, None]
            conditional[rows] = (special.ndtr(score) * nodes.probabilities).sum(axis=1)
    # The probabilities of S may sum to just over 1.
    return np.where((pd > 0) & (pd < 1), np.minimum(conditional[grade], 1), pd)


def outcomes_given(outcomes: Outcomes, model: FactorModel, factors: GivenScores) -> Outcomes:
    """Each obligor's probability of each rating in the Gaussian model, given the fixed factors. Its losses stay.

    Ending in a rating or a worse one is falling below a threshold, as default is.
    """
    # The best rating is left out: that or worse is certain.
    or_worse = np.cumsum(outcomes.probability[:, :0:-1], axis=1)[:, ::-1]
    or_worse = np.where(np.cumsum(outcomes.probability[:, :-1], axis=1) > 0, np.minimum(or_worse, 1), 1)
    given = np.column_stack([latent_pds_given(column, model, factors, marginals.GAUSSIAN) for column in or_worse.T])
    return replace(outcomes, probability=-np.diff(given, axis=1, prepend=1, append=0))


def gaussian_model_given(job: Job, fixed: Mapping[str, float]) -> Job:
    """The defaults of a Gaussian model, given some factors, are those of another, with other PDs and loadings."""
    model = factor_model(job.book, job.parameters)
    factors = latent_factors_given(model, fixed)
    pd = latent_pds_given(job.book.pd, model, factors, marginals.GAUSSIAN)
    loadings = model.loadings.toarray() * factors.deviation / _assets_given(model, factors).deviation[:, None]
    correlation = nested_map(to_correlation(factors.covariance), model.names)
    return replace(
        job,
        book=replace(job.book, pd=pd, loadings=loadings, factors=model.names, asset_correlation=None),
        parameters=job.parameters.changed(factor_correlation=correlation),
    )


# Gamma sectors


@dataclass(frozen=True, eq=False)
class GivenGammas:
    """The gammas of a copula, given some of them. They are no longer gammas, and their means are not 1.

    Attributes
    ----------
    scores : GivenScores
        The distribution of their normal scores.
    marginals : Marginals
        Each sector's γ as a function of its score, standardised by the conditional mean and deviation.
    mean : ndarray of shape (sectors,)
        E[γ_k | the fixed ones].
    """

    scores: GivenScores
    marginals: Marginals
    mean: Floats

    def pds(self, book: Book) -> Floats:
        """min(p_i·(w_i0 + Σ_k w_ik·mean_k), 1) by obligor. A PD of 1 stays."""
        return np.where(book.pd < 1, np.minimum(book.pd * self.multipliers(book), 1), 1)

    def multipliers(self, book: Book) -> Floats:
        return np.asarray(book.weights @ self.mean + book.specific_weight)


def gammas_given(copula: GammaCopula, sectors: Sequence[str], fixed: Mapping[str, float]) -> GivenGammas:
    """The distribution of the sectors' γ. `fixed` gives some as multiples of their mean default rate."""
    indices, values = _indices_and_values(fixed, sectors)
    if values.min() < 0:
        raise InputError(
            "a default-rate factor γ cannot be negative", "Give it as a multiple of the mean rate, such as 3"
        )
    variance = np.array([copula.gammas[index].variance for index in indices])
    varies = variance > NEGLIGIBLE_VARIANCE
    for index in indices[~varies & (values != 1)]:
        raise InputError(
            f"sector '{sectors[index]}' has no default volatility, so its factor γ is always 1", "Shock its PDs instead"
        )
    scores = _given_scores(copula.correlation, indices[varies], normal_score(values[varies], variance[varies]))
    _refuse_unbounded_gammas(copula, sectors, scores.fixed, is_zero=values[varies] == 0)

    logs = Marginals.of_scores(copula.gammas, scores.mean, scores.deviation).logs
    # The way to a score and back would round these values, and would not reach 0.
    logs[indices] = np.log(np.maximum(values, TINY))[:, None]
    conditional = Marginals(logs)
    mean = conditional.means()
    mean[~copula.correlation[scores.fixed].any(axis=0)] = 1
    mean[indices] = values
    return GivenGammas(scores, conditional, mean)


def _refuse_unbounded_gammas(copula: GammaCopula, sectors: Sequence[str], fixed: Ints, is_zero: Bools) -> None:
    """A γ of 0 has the score −∞. Sectors that move with it fall to 0, and those that move against it have no bound."""
    as_they_fall = _given_scores(copula.correlation, fixed, np.where(is_zero, -1.0, 0.0)).mean
    for index in np.flatnonzero(as_they_fall > SCORE_TOLERANCE).tolist():
        raise InputError(
            f"a factor γ of 0 leaves no bound on the default rate of sector '{sectors[index]}', which moves against it",
            "Fix that sector too, or give a γ above 0",
        )


def gamma_moments_given(job: Job, fixed: Mapping[str, float]) -> Job:
    """Gamma sectors with the conditional means and covariances of the copula.

    Sector k's factor becomes γ_k / mean_k, which has the mean 1 again. Its mean goes into the PDs and weights.
    """
    book = job.book
    stated = job.parameters.sector_covariance(book.sectors)
    gammas = gammas_given(GammaCopula.of(stated), book.sectors, fixed)
    covariance = _gamma_covariance(gammas, stated)
    deviation = np.sqrt(np.diag(covariance))
    volatility = np.minimum(deviation / np.maximum(gammas.mean, TINY), HIGHEST_DEFAULT_VOLATILITY)
    inverse_multiplier = 1 / np.maximum(gammas.multipliers(book), TINY)
    weights = sparse.diags_array(inverse_multiplier) @ book.weights @ sparse.diags_array(gammas.mean)
    sectors = {name: Sector(default_volatility=sigma) for name, sigma in zip(book.sectors, volatility, strict=True)}
    correlation = nested_map(to_correlation(covariance), book.sectors)
    return replace(
        job,
        book=replace(book, pd=gammas.pds(book), weights=sparse.csr_array(weights)),
        parameters=job.parameters.changed(sectors=sectors, sector_correlation=correlation),
        fixed_factors=None,
    )


def _gamma_covariance(gammas: GivenGammas, stated: Floats) -> Floats:
    """Cov(γ_k, γ_l | the fixed ones). Where those are independent of all the rest, it stays as `stated`."""
    scores = gammas.scores
    is_random = scores.is_free & (np.diag(stated) > NEGLIGIBLE_VARIANCE)
    is_other = ~np.isin(np.arange(len(stated)), scores.fixed)
    if stated[scores.fixed][:, is_other].any():
        covariance = gammas.marginals.covariance(to_correlation(scores.covariance))
    else:
        covariance = stated
    return np.asarray(covariance * np.outer(is_random, is_random))
