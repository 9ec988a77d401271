"""The loss distribution on one grid, by FFT of its probability generating function.

A stream's generating function is G(z) = (1 − σ²·(Q(z) − Q(1)))^(−1/σ²), with the portfolio polynomial
Q(z) = Σ p_A·z^ν_A (Kurth et al., eq. 4). Independent streams multiply, and states are averaged. The papers get the
coefficients of G from a recursion. Here G is evaluated on a circle, and an inverse FFT gives them all at once.

Q(z) − Q(1) is called the stream's exponent, since Poisson defaults have G = exp(Q(z) − Q(1)) (Bürgisser et al., eq. 3).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from lossflow.errors import NumericalError
from lossflow.models.analytic.claims import LossModel, Stream
from lossflow.models.analytic.grid import grid_position
from lossflow.models.core.arrays import Floats, deposit

Complexes = NDArray[np.complex128]

# On a grid that ends inside the distribution, mass that wraps round is damped by exp(−12) = 6e-6. The price is
# that rounding grows along the grid: by exp(6) at its middle, and by exp(12) at its end.
DAMPING = 12.0
# Transforms are kept for the contributions up to this many points in all, or 134 MB. Beyond it they are recomputed.
CACHED_POINTS = 2**24

# The limits of the self-check. They leave room for rounding, and lie far below the 0.1% to which figures are given.
NEGATIVE_MASS_LIMIT = 1e-10
MASS_ERROR_LIMIT = 1e-9
MEAN_ERROR_LIMIT = 1e-8
VARIANCE_ERROR_LIMIT = 2e-6  # wider, since random sizes add to the variance in the order of LOG_STEP²
# Rounding leaves about 1e-13 of mass anywhere on the grid. Ten times that at its far end is allowed in the moments.
STRAY_MASS = 1e-12


@dataclass(frozen=True)
class GridErrors:
    """How far a distribution on a grid is from its closed forms.

    `negative_mass` is the size of its most negative probability, and `mass_error` the gap between its total and 1.
    The errors of the mean and the variance are relative, and only a grid that covers the distribution has them.
    """

    negative_mass: float
    mass_error: float
    mean_error: float | None = None
    variance_error: float | None = None


class _StateTransforms(NamedTuple):
    """A state's generating function times its probability, and the exponent of each of its streams."""

    weighted_pgf: Complexes
    exponents: list[Complexes]


class Lattice:
    """P(L = k·unit) for k below `points`, with each size split between its two neighbouring points.

    Parameters
    ----------
    model : LossModel
        Its severity factor is not applied here.
    unit : float
        The loss between two points.
    points : int
    covers : bool
        Whether the grid is long enough for the whole distribution. If not, it holds the exact lower part of it:
        a size beyond the grid's end can only move probability past that end. The circle then has a radius
        below 1, which damps the probability that the FFT wraps round to the start.

    Attributes
    ----------
    pmf : array (points,)
    banding_variance : float
        What splitting the sizes adds to the variance of the loss.
    """

    def __init__(self, model: LossModel, unit: float, points: int, *, covers: bool) -> None:
        self.model = model
        self.unit = unit
        self.points = points
        self.covers = covers
        damping_rate = 0.0 if covers else DAMPING / points
        self._damping = None if covers else np.exp(-damping_rate * np.arange(points))
        # Probabilities are real, so half of the circle is enough.
        self._z_minus_one = np.expm1(-damping_rate - 2j * np.pi / points * np.arange(points // 2 + 1))
        self.banding_variance = 0.0
        self._cache: list[_StateTransforms] = []
        self.pmf = self._invert(self._generating_function())

    @property
    def span(self) -> float:
        return self.unit * self.points

    @cached_property
    def cdf(self) -> Floats:
        return np.cumsum(self.pmf)

    def _generating_function(self) -> Complexes:
        """G on the circle. The same pass over the states adds up `banding_variance`, and fills the cache."""
        pgf = np.zeros_like(self._z_minus_one)
        points_to_cache = 0
        for probability, streams in self.model.states():
            points_to_cache += self.points * (len(streams) + 1)
            fits_in_cache = points_to_cache <= CACHED_POINTS
            log_pgf = np.zeros_like(pgf)
            exponents = []
            certain_pgfs = []
            for stream in streams:
                exponent, banding_variance = self._exponent(stream)
                self.banding_variance += probability * banding_variance
                if stream.is_certain:
                    certain_pgfs.append(1 + exponent)  # it can be 0, and then has no logarithm
                else:
                    log_pgf += _log_pgf(exponent, stream.variance)
                if fits_in_cache:
                    exponents.append(exponent)
            weighted_pgf: Complexes = np.exp(log_pgf + math.log(probability))
            for certain_pgf in certain_pgfs:
                weighted_pgf *= certain_pgf
            pgf += weighted_pgf
            if fits_in_cache:
                self._cache.append(_StateTransforms(weighted_pgf, exponents))
            else:
                self._cache.clear()
        return pgf

    def _exponent(self, stream: Stream) -> tuple[Complexes, float]:
        """Q(z) − Q(1) on the circle, and the variance that splitting the stream's sizes adds.

        It is taken as (z − 1)·Σ_k z^k·(intensity of the sizes above k), which loses no digits near z = 1.
        A size split in the shares s and 1 − s adds unit²·s·(1 − s) to the variance for each expected default.
        """
        lower, upper_share = grid_position(stream.size, self.unit, self.points)
        polynomial = deposit(lower, upper_share, stream.intensity, int(lower.max(initial=0)) + 2)
        intensity_above = np.cumsum(polynomial[:0:-1])[::-1][: self.points]
        if self._damping is not None:
            intensity_above = intensity_above * self._damping[: len(intensity_above)]
        banding_variance = self.unit**2 * float(np.einsum("i,i,i->", stream.intensity, upper_share, 1 - upper_share))
        return self._z_minus_one * fft.rfft(intensity_above, self.points), banding_variance

    def _invert(self, transform: Complexes) -> Floats:
        """The coefficients of a power series, from its values on the circle."""
        damped: Floats = fft.irfft(transform, self.points)
        return damped if self._damping is None else damped / self._damping

    def _stream_transforms(self) -> Iterator[tuple[Stream, Complexes, Complexes]]:
        """Each stream with its exponent, and its state's generating function times the state's probability.

        A certain stream comes with the generating function of the state's other streams.
        """
        for index, (probability, streams) in enumerate(self.model.states()):
            for stream in streams:
                if stream.is_certain:
                    exponent, _ = self._exponent(stream)
                    others = [other for other in streams if other is not stream]
                    yield stream, exponent, self._weighted_pgf(probability, others)
            if self._cache:
                state = self._cache[index]
                for stream, exponent in zip(streams, state.exponents, strict=True):
                    if not stream.is_certain:
                        yield stream, exponent, state.weighted_pgf
            else:
                # Each exponent is computed twice, so that only one is in memory at a time.
                weighted_pgf = self._weighted_pgf(probability, streams)
                for stream in streams:
                    if not stream.is_certain:
                        exponent, _ = self._exponent(stream)
                        yield stream, exponent, weighted_pgf

    def _weighted_pgf(self, probability: float, streams: list[Stream]) -> Complexes:
        logarithm = np.full_like(self._z_minus_one, math.log(probability))
        certain_pgfs = []
        for stream in streams:
            exponent, _ = self._exponent(stream)
            if stream.is_certain:
                certain_pgfs.append(1 + exponent)
            else:
                logarithm += _log_pgf(exponent, stream.variance)
        return np.asarray(math.prod(certain_pgfs, start=np.exp(logarithm)))

    def given_a_default(self) -> Iterator[tuple[Stream, Floats]]:
        """For each stream, the distribution of the other losses as seen from one of its defaults.

        A default is evidence of a high factor: the gamma's shape rises by one, which divides G by
        1 − σ²·(Q(z) − Q(1)). Each distribution is multiplied by the probability of the stream's state.
        """
        for stream, exponent, weighted_pgf in self._stream_transforms():
            yield stream, self._invert(weighted_pgf / (1 - stream.variance * exponent))

    def variance_sensitivity(self) -> Floats:
        """The derivative of `pmf` by the logarithm of a common scale on the factors' variances.

        For one stream, ∂ log G / ∂ log σ² = (Q(z) − Q(1)) / (1 − σ²·(Q(z) − Q(1))) − log G.
        """
        derivative = np.zeros_like(self._z_minus_one)
        for stream, exponent, weighted_pgf in self._stream_transforms():
            variance = stream.variance
            derivative += weighted_pgf * (exponent / (1 - variance * exponent) - _log_pgf(exponent, variance))
        return self._invert(derivative)

    def check(self) -> GridErrors:
        """Compare with the closed forms and return the errors, or raise `NumericalError`."""
        # Of a grid that ends early only the lower half is checked, since damping magnifies the rounding above it.
        pmf = self.pmf if self.covers else self.pmf[: self.points // 2]
        negative_mass = max(0.0, -float(pmf.min()))
        self._require("negative mass", negative_mass, NEGATIVE_MASS_LIMIT)
        excess_mass = float(pmf.sum()) - 1
        mass_error = abs(excess_mass) if self.covers else max(excess_mass, 0.0)
        self._require("mass error", mass_error, MASS_ERROR_LIMIT)
        if not self.covers:
            return GridErrors(negative_mass, mass_error)

        mean = self.model.mean
        deviation = np.arange(self.points) * self.unit - mean
        mean_error = abs(float((pmf * deviation).sum())) / mean
        self._require("mean error", mean_error, MEAN_ERROR_LIMIT + STRAY_MASS * self.span / mean)

        variance = self.model.variance + self.banding_variance
        variance_error = abs(float((pmf * deviation**2).sum()) / variance - 1)
        self._require("variance error", variance_error, VARIANCE_ERROR_LIMIT + STRAY_MASS * self.span**2 / variance)
        return GridErrors(negative_mass, mass_error, mean_error, variance_error)

    def _require(self, name: str, error: float, limit: float) -> None:
        if not error <= limit:  # written so that NaN fails too
            raise NumericalError(
                f"The loss distribution failed its own check: {name} {error:.3g} "
                f"on {self.points:,} points of {self.unit:.6g}."
            )


def _log_pgf(exponent: Complexes, variance: float) -> Complexes:
    """log G = −log(1 + w) / σ², with w = −σ²·(Q(z) − Q(1)) (Kurth et al., eq. 4).

    The logarithm is taken as ½·log1p(|1 + w|² − 1) + i·arg(1 + w), which keeps its digits as σ → 0.
    """
    if variance == 0:
        return exponent
    real = -variance * exponent.real
    imaginary = -variance * exponent.imag
    logarithm = np.empty_like(exponent)
    logarithm.real = np.log1p(real * (2 + real) + imaginary * imaginary) * (-0.5 / variance)
    logarithm.imag = np.arctan2(imaginary, 1 + real) * (-1 / variance)
    return logarithm
