"""A CreditRisk+ loss as sums of compound Poisson and negative binomial streams of defaults."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from lossflow.models.core.arrays import Floats, Ints, deposit, split_between
from lossflow.models.core.book import Book
from lossflow.models.formulas.severity import SeverityFactor

# Sizes this close to a grid point are on it: 0.3 / 0.1 must not become 2.9999999999999996 units.
ON_GRID = 1e-9
LOG_STEP = 4e-4
VARIATION_NODES = 24


@dataclass(frozen=True, eq=False)
class Stream:
    """The defaults driven by one gamma factor of mean 1; a variance of 0 makes them Poisson.

    Losses of each `size` occur at the rate `intensity`. `collect` takes a value for each size, and gives
    each of the `members` (obligors) the sum of its own intensities times those values.
    """

    variance: float
    members: Ints | slice
    size: Floats
    intensity: Floats
    collect: Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class LossModel:
    """A mixture over states, each a sum of independent streams, scaled by an independent severity factor.

    `states` yields (probability, streams) anew on each call, so that only one state is in memory.
    `mean` and `variance` are closed forms before that scaling; the grid is checked against them.
    """

    states: Callable[[], Iterable[tuple[float, list[Stream]]]]
    mean: float
    variance: float
    severity: SeverityFactor | None = None


def make_stream(
    variance: float, members: Ints | slice, intensity: Floats, exposure: Floats, own_variance: Floats
) -> Stream:
    """`intensity` is given for the members; `exposure` and its variance at default for all obligors."""
    size, own = exposure[members], own_variance[members]
    if not own.any():
        return Stream(variance, members, size, intensity, lambda values: intensity * values)
    spread = _RandomSizes(size, own)
    return Stream(
        variance,
        members,
        spread.sizes,
        spread.intensities(intensity),
        lambda values: intensity * spread.mean_of(values),
    )


class _RandomSizes:
    """Losses at default that are gamma distributed about each obligor's exposure.

    On a logarithmic grid a product is a convolution, so the cost does not grow with the obligors. Every
    step keeps the mean; each adds at most LOG_STEP² / 4 to the relative variance. Obligors of fixed size
    keep their own exact entries at the front.
    """

    def __init__(self, size: Floats, variance: Floats) -> None:
        self.random = variance > 0
        self.fixed = int((~self.random).sum())
        mean = size[self.random]
        relative = np.round(variance[self.random] / mean**2, 12)
        nodes = np.unique(relative)
        if len(nodes) > VARIATION_NODES:
            nodes = np.linspace(np.sqrt(nodes[0]), np.sqrt(nodes[-1]), VARIATION_NODES) ** 2
        lower, share = split_between(np.append(nodes, nodes[-1] + 1), np.clip(relative, nodes[0], nodes[-1]))
        self.shares = [
            np.where(lower == k, 1 - share, 0) + np.where(lower == k - 1, share, 0) for k in range(len(nodes))
        ]
        highest = float(SeverityFactor(max(nodes[-1], 1e-12), "gamma").from_normal(np.array(7.5)))
        # Draws below a ten-thousandth of the mean are split between that point and no loss.
        ratios = np.exp(LOG_STEP * np.arange(int(np.log(1e-4) / LOG_STEP), np.log(highest) / LOG_STEP + 2))
        self.kernels = [_gamma_on(ratios, float(node)) for node in nodes]
        steps = int(np.log(mean.max() / mean.min()) / LOG_STEP) + 2
        self.base = mean.min() * np.exp(LOG_STEP * np.arange(steps))
        self.lower, self.upper_share = split_between(self.base, mean)
        products = self.base[0] * ratios[0] * np.exp(LOG_STEP * np.arange(steps + len(ratios) - 1))
        self.sizes = np.concatenate([size[~self.random], products])

    def intensities(self, intensity: Floats) -> Floats:
        total = np.zeros(len(self.sizes) - self.fixed)
        for share, kernel in zip(self.shares, self.kernels, strict=True):
            mass = deposit(self.lower, self.upper_share, intensity[self.random] * share, len(self.base))
            # Convolving expected losses, not counts, keeps the FFT's rounding off the largest sizes.
            total += convolve(mass * self.base, kernel)
        total[total < 1e-14 * total.max()] = 0
        return np.concatenate([intensity[~self.random], total / self.sizes[self.fixed :]])

    def mean_of(self, values: Floats) -> Floats:
        per_loss = (values / self.sizes.clip(1e-300))[self.fixed :]
        mixed = np.zeros(len(self.lower))
        for share, kernel in zip(self.shares, self.kernels, strict=True):
            node = self.base * convolve(per_loss, kernel[::-1])[len(kernel) - 1 : len(per_loss)]
            mixed += share * (node[self.lower] * (1 - self.upper_share) + node[self.lower + 1] * self.upper_share)
        result = np.empty(len(self.random))
        result[self.random], result[~self.random] = mixed, values[: self.fixed]
        return result


def _gamma_on(ratios: Floats, variance: float) -> Floats:
    """A gamma of mean 1 on the points `ratios`, as each point's share of that mean."""
    factor = SeverityFactor(max(variance, 1e-12), "gamma")
    edges = np.append(0, ratios)
    mass, mean = (np.diff(factor.partial_moment(edges, order)) for order in (0, 1))
    upper = np.clip((mean - edges[:-1] * mass) / np.diff(edges), 0, mass)
    share = (upper + np.append((mass - upper)[1:], 0)) * ratios
    return np.asarray(share / share.sum())


def convolve(first: Floats, second: Floats) -> Floats:
    length = len(first) + len(second) - 1
    padded = fft.next_fast_len(length, real=True)
    return np.asarray(fft.irfft(fft.rfft(first, padded) * fft.rfft(second, padded), padded)[:length])


def grid_position(size: Floats, unit: float, points: int) -> tuple[Ints, Floats]:
    """The grid point below each size and the share for the next one. Larger sizes sit at the grid's end."""
    position = np.minimum(size / unit, points)
    lower = (position * (1 + ON_GRID / points)).astype(np.int64)
    position -= lower
    return lower, np.maximum(position, 0, out=position)


def round_to_grid(book: Book, unit: float, banding: str) -> Book:
    """Round exposures to whole units as the 1997 manual does, and rescale PDs to keep expected loss."""
    units = book.exposure / unit
    whole = np.maximum(np.ceil(units - ON_GRID) if banding == "up" else np.round(units), 1)
    ratio = whole / units
    return replace(book.with_ead(book.loans.ead * ratio[book.loans.obligor]), pd=book.pd / ratio)
