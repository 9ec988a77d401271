"""What a default costs: a fixed amount, a random LGD for each loan, or the debt less a share of the assets left."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from lossflow.models.core.arrays import Floats, Ints, distinct_rows, sum_by
from lossflow.models.core.book import Book
from lossflow.models.formulas.marginals import Mixing
from lossflow.models.simulation.buckets import Buckets, Indices
from lossflow.models.simulation.compiled import compiled
from lossflow.models.simulation.draws import depth_below
from lossflow.models.simulation.quantiles import quantile_tables, tabled_quantile
from lossflow.notes import Note, warning

# A smaller lgd_volatility counts as none. The shapes grow with its inverse square, and the draw would be the mean.
NEGLIGIBLE_LGD_VOLATILITY = 1e-8
# A beta needs a + b > 0. The margin keeps rounding from deciding a loan that lies on the boundary.
SMALLEST_CONCENTRATION = 1e-9
# With more distinct thresholds than this, the mean assets are interpolated. It bounds the time and memory of
# a table of thresholds × values of S.
MOST_THRESHOLDS = 2000
# erfcx overflows far below zero, where the factor beside it underflows. The cap keeps ∞ · 0 from giving NaN.
LARGEST_ERFCX = 1e300
# In place of a row of `Costs.quantiles`.
NOT_TABLED = -1
# In place of the number of a draw that no other loan shares, and that need not be kept.
UNSHARED = -1

_NO_FLOATS = np.zeros(0)
_NO_TABLES = np.zeros((0, 0))
_NO_INTS = np.zeros(0, dtype=np.int64)


class Costs(NamedTuple):
    """Obligors are in the sampler's order, and loans in that of their obligors. Unused arrays are empty.

    Attributes
    ----------
    exposure
        By obligor: what a default loses, unless `first_loan` is given.
    first_loan
        Obligor i has the loans from `first_loan[i]` up to, but not including, `first_loan[i + 1]`.
    amount, shape_a, shape_b, collateral
        By loan. It loses `amount` × the severity factor numbered `collateral` × a variate. The variate is
        beta(a, b), or gamma(a) where b is 0, or 1 where a is 0 too.
    draw
        By loan. Loans with the same number take their variates at the same probability, unless it is UNSHARED.
    table, quantiles
        By loan, its row of `quantiles`, which come from `quantile_tables`. It is NOT_TABLED where all loans of
        the draw have the same shapes, so that one variate serves them all.
    recoverable, asset_slope
        By obligor, for `asset_value_costs`: the recovery if the assets just equal the debt, and v·√(1 − ρ).
    """

    exposure: Floats
    first_loan: Ints = _NO_INTS
    amount: Floats = _NO_FLOATS
    shape_a: Floats = _NO_FLOATS
    shape_b: Floats = _NO_FLOATS
    collateral: Ints = _NO_INTS
    draw: Ints = _NO_INTS
    table: Ints = _NO_INTS
    quantiles: Floats = _NO_TABLES
    recoverable: Floats = _NO_FLOATS
    asset_slope: Floats = _NO_FLOATS


class _Variates(NamedTuple):
    """By loan in the book's order, as in `Costs`."""

    amount: Floats
    shape_a: Floats
    shape_b: Floats


class Drawn(NamedTuple):
    """By draw: its latest value, and the scenario that it belongs to. A draw is made when a loan first needs it."""

    value: Floats
    scenario: Ints


def costs_by_loan(book: Book, collateral: Ints, draw: Ints, order: Ints, *, keep_draws: bool) -> Costs:
    """Each loan has a random LGD, and a severity factor.

    Parameters
    ----------
    collateral, draw
        By loan in the book's order: its column of `Economy.severity`, and the number of its draw.
    order
        The book's index of each obligor in the sampler.
    keep_draws
        Whether the kernel will value a scenario's defaults more than once.
    """
    loans = book.loans
    variates = _variates(book)
    table, quantiles = _tables(variates, draw)
    place_of_obligor = np.argsort(order)[loans.obligor]
    # Sorted by what the loans are, so that the file's row order does not decide their random numbers.
    loan_order = np.lexsort((collateral, variates.shape_a, loans.lgd, loans.ead, place_of_obligor))
    return Costs(
        exposure=book.exposure[order],
        first_loan=np.searchsorted(place_of_obligor[loan_order], np.arange(len(book) + 1)),
        amount=variates.amount[loan_order],
        shape_a=variates.shape_a[loan_order],
        shape_b=variates.shape_b[loan_order],
        collateral=collateral[loan_order],
        draw=_renumbered(draw[loan_order], keep_draws),
        table=table[loan_order],
        quantiles=quantiles,
    )


def _renumbered(draw: Ints, keep_draws: bool) -> Ints:
    """`Costs.draw`. A draw takes the number of its first loan, so that the kernel runs through memory in order."""
    _, first_loan, index, loans = np.unique(draw, return_index=True, return_inverse=True, return_counts=True)
    return np.where(keep_draws | (loans > 1), first_loan, UNSHARED)[index]


def _tables(variates: _Variates, draw: Ints) -> tuple[Ints, Floats]:
    """`Costs.table` and `Costs.quantiles`: a row for each distribution that shares a draw with another."""
    _, shape_a, shape_b = variates
    random = np.flatnonzero(shape_a > 0)
    one_of_each, _ = distinct_rows(shape_a[random], shape_b[random], draw[random])
    distributions_of_draw = np.bincount(draw[random[one_of_each]])
    tabled = random[distributions_of_draw[draw[random]] > 1]
    first, row = distinct_rows(shape_a[tabled], shape_b[tabled])
    table = np.full(len(draw), NOT_TABLED)
    table[tabled] = row
    return table, quantile_tables(shape_a[tabled[first]], shape_b[tabled[first]])


def with_ties_broken(book: Book, collateral: Ints, buckets: Buckets, order: Ints) -> Ints:
    """`order`, with obligors of equal risk and exposure sorted by their kinds of loan, and not by the file's rows.

    Each kind gets an irrational mark, and an obligor the sum of exposure × mark, which splitting a loan keeps.
    """
    loans = book.loans
    _, shape_a, shape_b = _variates(book)
    _, kind = distinct_rows(shape_a, shape_b, collateral)
    # Summed in a fixed order, so that not even rounding depends on the rows.
    rows = np.lexsort((kind, loans.exposure))
    exposure = sum_by(loans.obligor[rows], loans.exposure[rows], len(book))
    marks = sum_by(loans.obligor[rows], loans.exposure[rows] * np.log(np.pi + kind[rows]), len(book))
    bucket = np.repeat(np.arange(len(buckets.start) - 1), np.diff(buckets.start))
    return order[np.lexsort((marks[order], exposure[order], *buckets.slope, buckets.threshold, bucket))]


def _variates(book: Book) -> _Variates:
    """Match the mean m of a loan's LGD and its deviation m·σ, where σ is its `lgd_volatility`.

    A beta does so with a = m·c and b = (1 − m)·c, where c = (1 − m) / (m·σ²) − 1. If c is not positive, no beta
    has those moments. The LGD is then a gamma of shape 1/σ² and scale m·σ².
    """
    loans = book.loans
    amount = loans.exposure.copy()
    shape_a = np.zeros(len(amount))
    shape_b = np.zeros(len(amount))
    if loans.lgd_volatility is None:
        return _Variates(amount, shape_a, shape_b)
    random = np.flatnonzero((loans.lgd_volatility > NEGLIGIBLE_LGD_VOLATILITY) & (amount > 0))
    mean = loans.lgd[random]
    relative_variance = loans.lgd_volatility[random] ** 2
    concentration = (1 - mean) / (mean * relative_variance) - 1
    is_beta = concentration > SMALLEST_CONCENTRATION
    amount[random] = np.where(is_beta, loans.ead[random], amount[random] * relative_variance)
    shape_a[random] = np.where(is_beta, mean * concentration, 1 / relative_variance)
    shape_b[random] = np.where(is_beta, (1 - mean) * concentration, 0)
    return _Variates(amount, shape_a, shape_b)


def gamma_lgd_warnings(book: Book, loan_key: Ints) -> list[Note]:
    """Say how many loans draw their LGD from a gamma, which has no upper bound. Loans of one key count once."""
    _, shape_a, shape_b = _variates(book)
    gamma_loans = len(np.unique(loan_key[(shape_a > 0) & (shape_b == 0)]))
    if not gamma_loans:
        return []
    message = (
        f"No LGD between 0 and 1 has the mean and lgd_volatility of {gamma_loans:,} loans. "
        "They draw from a gamma, and can lose more than their EAD."
    )
    return [warning("lgd_beyond_ead", message)]


@compiled
def nothing_drawn(costs: Costs) -> Drawn:
    draws = costs.draw.max() + 1 if len(costs.draw) else 0
    return Drawn(np.empty(draws), np.full(draws, -1))


@compiled
def draw_loan_losses(
    rng: np.random.Generator,
    costs: Costs,
    drawn: Drawn,
    scenario: int,
    severity: Floats,
    defaulted: Indices,
    losses: Floats,
) -> None:
    """Write into `losses` what each obligor of `defaulted` loses on its loans, given the scenario's `severity`.

    A draw is the variate itself, or for tabled loans a normal score at which each takes its own quantile.
    """
    _, first_loan, amount, shape_a, shape_b, collateral, draw_of, table, quantiles, _, _ = costs
    value, drawn_in = drawn
    for entry, obligor in enumerate(defaulted):
        total = 0.0
        for loan in range(first_loan[obligor], first_loan[obligor + 1]):
            loss = amount[loan] * severity[collateral[loan]]
            a = shape_a[loan]
            b = shape_b[loan]
            draw = draw_of[loan]
            if a > 0 and draw == UNSHARED:
                loss *= rng.beta(a, b) if b > 0 else rng.standard_gamma(a)
            elif a > 0:
                is_tabled = table[loan] != NOT_TABLED
                if drawn_in[draw] != scenario:
                    drawn_in[draw] = scenario
                    if is_tabled:
                        value[draw] = rng.standard_normal()
                    else:
                        value[draw] = rng.beta(a, b) if b > 0 else rng.standard_gamma(a)
                loss *= tabled_quantile(quantiles, table[loan], b > 0, value[draw]) if is_tabled else value[draw]
            total += loss
        losses[entry] = total


def asset_value_costs(book: Book, mixing: Mixing, asset_correlation: Floats, volatility: float) -> Costs:
    """Recovery in proportion to the assets left, by obligor in the book's order.

    Gersbach and Lipponer mention the idea in footnote 6, and give no formula. Here assets over debt are
    exp(v·(X − D)), for the latent variable X and its default threshold D. A loan recovers EAD × that × a share,

        share = min((1 − LGD) / E[exp(v·(X − D)) | X < D], 1),

    so its mean LGD stays its own, as far as a share of 1 allows.

    Parameters
    ----------
    mixing
        The distribution of X.
    asset_correlation
        ρ by obligor, in the book's order.
    volatility
        v: the change in log assets for one unit of X.
    """
    loans = book.loans
    threshold = mixing.threshold(book.pd)
    grid = np.unique(threshold)
    if len(grid) > MOST_THRESHOLDS:
        grid = np.linspace(grid[0], grid[-1], MOST_THRESHOLDS)
    mean_assets = np.interp(threshold, grid, _mean_assets_in_default(grid, mixing, volatility))
    share = np.minimum((1 - loans.lgd) / mean_assets[loans.obligor], 1)
    return Costs(
        exposure=book.by_obligor(loans.ead),
        recoverable=book.by_obligor(loans.ead * share),
        asset_slope=volatility * np.sqrt(1 - asset_correlation),
    )


def _mean_assets_in_default(threshold: Floats, mixing: Mixing, volatility: float) -> Floats:
    """E[exp(v·(X − D)) | X < D] for each threshold D, where X = S·Z.

    Given S, with c = D / S and s = v·S,

        E[exp(v·(X − D)); X < D] = exp(s²/2 − s·c)·Φ(c − s) = erfcx((s − c) / √2)·exp(−c²/2) / 2.

    The last form is used, because the exponential of the other overflows for a large S.
    """
    scale, probability = mixing.nodes()
    normal_threshold = threshold[:, None] / scale
    log_deviation = volatility * scale
    scaled_tail = special.erfcx((log_deviation - normal_threshold) / np.sqrt(2)).clip(max=LARGEST_ERFCX)
    assets_given_scale = scaled_tail * np.exp(-(normal_threshold**2) / 2) / 2
    pd = (special.ndtr(normal_threshold) * probability).sum(axis=1)
    return np.asarray((assets_given_scale * probability).sum(axis=1) / pd)


@compiled
def subtract_asset_recoveries(
    rng: np.random.Generator,
    costs: Costs,
    inverse_scale: float,
    defaulted: Indices,
    scores: Floats,
    own_normal: Floats,
    losses: Floats,
) -> None:
    """Take each defaulted obligor's recovery off `losses`.

    Thinning does not draw the obligor's own normal ε, so it is drawn here, given the default ε < score.
    The log assets then lie v·(D − X) = v·√(1 − ρ)·S·(score − ε) below the debt.
    `own_normal` is by obligor, or empty. Where it is a number, it is the ε that has been drawn already.
    """
    recoverable = costs.recoverable
    asset_slope = costs.asset_slope
    for entry, obligor in enumerate(defaulted):
        is_drawn = len(own_normal) > 0 and not math.isnan(own_normal[obligor])
        depth = scores[entry] - own_normal[obligor] if is_drawn else depth_below(rng, scores[entry])
        log_shortfall = asset_slope[obligor] * depth / inverse_scale
        losses[entry] -= recoverable[obligor] * math.exp(-log_shortfall)
