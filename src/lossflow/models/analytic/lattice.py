"""The loss distribution on one grid, by FFT of its probability generating function."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from lossflow.errors import NumericalError
from lossflow.models.analytic.claims import LossModel, Stream, grid_position
from lossflow.models.core.arrays import Floats, deposit, sum_by

Complexes = NDArray[np.complex128]

UNCOVERED_MASS = 1e-14
# On a grid that ends inside the distribution, mass that wraps round is damped by exp(−12) = 6e-6,
# while rounding grows by at most exp(6) in the half that is used.
DAMPING = 12.0
CACHED_POINTS = 2**24


class Reach:
    """How far the distribution reaches, from Chernoff's bound on sizes binned by eighths of an octave."""

    def __init__(self, model: LossModel) -> None:
        self.states = [
            (probability, [(stream.variance, *self._binned(stream)) for stream in streams])
            for probability, streams in model.states()
        ]
        self.largest = max(float(edges.max(initial=0)) for _, bins in self.states for _, edges, _ in bins)

    @staticmethod
    def _binned(stream: Stream) -> tuple[Floats, Floats]:
        eighths = np.ceil(8 * np.log2(np.maximum(stream.size, 1e-150))).astype(np.int64)
        lowest = int(eighths.min(initial=0))
        loss = sum_by(eighths - lowest, stream.size * stream.intensity, 1)
        used = np.flatnonzero(loss > 0)
        return np.exp2((used + lowest) / 8), loss[used]

    def span(self, unit: float) -> float:
        """A loss exceeded with probability below UNCOVERED_MASS, once sizes are split on this grid."""
        slope = np.geomspace(1e-13, 200, 200) / (self.largest + unit)
        logs = []
        for probability, streams in self.states:
            total = np.full(len(slope), math.log(probability))
            for variance, edges, loss in streams:
                # By convexity a size adds no more than the same expected loss at its bin's upper edge.
                exponent = (np.expm1(np.outer(slope, edges + unit)) * (loss / (edges + unit))).sum(axis=1)
                if variance > 0:
                    finite = variance * exponent < 1
                    exponent[finite] = -np.log1p(-variance * exponent[finite]) / variance
                    exponent[~finite] = 1e200
                total += exponent
            logs.append(total)
        bound = np.min((special.logsumexp(logs, axis=0) - math.log(UNCOVERED_MASS)) / slope)
        return max(float(bound), self.largest) + 2 * unit

    def unit_for(self, points: int) -> float:
        """A step at which `points` cover the distribution."""
        unit = self.span(0) / points
        while (needed := self.span(unit) / points) > unit:
            unit = 1.02 * needed
        return unit


class Lattice:
    """P(L = k·unit) for k below `points`, with each size split between its two neighbouring points.

    Unless the grid `covers` the distribution, it holds the exact lower part of it: a size beyond the
    grid's end can only move probability past that end.
    """

    def __init__(self, model: LossModel, unit: float, points: int, *, covers: bool) -> None:
        self.model, self.unit, self.points, self.covers = model, unit, points, covers
        rate = 0.0 if covers else DAMPING / points
        self._decay = None if covers else np.exp(-rate * np.arange(points))
        self._step = np.expm1(-rate - 2j * np.pi / points * np.arange(points // 2 + 1))
        self.banding_variance = 0.0
        self._cache: list[tuple[Complexes, list[Complexes]]] | None = []
        cached, spectrum = 0, np.zeros(points // 2 + 1, dtype=np.complex128)
        for probability, streams in model.states():
            logarithm, exponents = np.zeros_like(spectrum), []
            cached += points * (len(streams) + 1)
            for stream in streams:
                exponent, added_variance = self._exponent(stream)
                self.banding_variance += probability * added_variance
                logarithm += _log_pgf(exponent, stream.variance)
                if cached <= CACHED_POINTS:
                    exponents.append(exponent)
            state: Complexes = np.exp(logarithm + math.log(probability))
            spectrum += state
            if cached > CACHED_POINTS:
                self._cache = None
            elif self._cache is not None:
                self._cache.append((state, exponents))
        self.pmf = self.invert(spectrum)

    @property
    def span(self) -> float:
        return self.unit * self.points

    @cached_property
    def cdf(self) -> Floats:
        return np.cumsum(self.pmf)

    def _exponent(self, stream: Stream) -> tuple[Complexes, float]:
        """P(z) − P(1) for the portfolio polynomial P, and the variance that splitting sizes adds.

        It is taken as (z − 1) times the transform of the tail sums, which loses no digits near z = 1.
        """
        lower, share = grid_position(stream.size, self.unit, self.points)
        polynomial = deposit(lower, share, stream.intensity, int(lower.max(initial=0)) + 2)
        tails = np.cumsum(polynomial[:0:-1])[::-1][: self.points]
        if self._decay is not None:
            tails = tails * self._decay[: len(tails)]
        added = self.unit**2 * float(np.einsum("i,i,i->", stream.intensity, share, 1 - share))
        return self._step * fft.rfft(tails, self.points), added

    def invert(self, spectrum: Complexes) -> Floats:
        values: Floats = fft.irfft(spectrum, self.points)
        return values if self._decay is None else values / self._decay

    def _terms(self) -> Iterator[tuple[Stream, Complexes, Complexes]]:
        """Each stream with its exponent, and its state's generating function times its probability."""
        for index, (probability, streams) in enumerate(self.model.states()):
            if self._cache is not None:
                state, exponents = self._cache[index]
                yield from ((s, exponent, state) for s, exponent in zip(streams, exponents, strict=True))
            else:
                logarithms = (_log_pgf(self._exponent(s)[0], s.variance) for s in streams)
                state = np.exp(sum(logarithms, np.full_like(self._step, math.log(probability))))
                yield from ((s, self._exponent(s)[0], state) for s in streams)

    def given_a_default(self) -> Iterator[tuple[Stream, Floats]]:
        """For each stream, the distribution of the other losses as seen from one of its defaults.

        A default is evidence of a high factor: the gamma's shape rises by one.
        """
        for stream, exponent, state in self._terms():
            yield stream, self.invert(state / (1 - stream.variance * exponent))

    def variance_sensitivity(self) -> Floats:
        """The derivative of `pmf` by the logarithm of a common scale on the factors' variances."""
        total = np.zeros(self.points // 2 + 1, dtype=np.complex128)
        for stream, exponent, state in self._terms():
            total += state * (exponent / (1 - stream.variance * exponent) - _log_pgf(exponent, stream.variance))
        return self.invert(total)

    def check(self) -> dict[str, float]:
        """Compare with the closed forms and return the errors, or raise. NaN fails every comparison."""
        used = self.pmf if self.covers else self.pmf[: self.points // 2]
        mass = float(used.sum())
        errors = {"negative_mass": max(0.0, -float(used.min())), "mass_error": max(mass - 1, 0.0)}
        limits = {"negative_mass": 1e-10, "mass_error": 1e-9}
        if self.covers:
            model, deviation = self.model, np.arange(self.points) * self.unit - self.model.mean
            variance = model.variance + self.banding_variance
            errors |= {
                "mass_error": abs(mass - 1),
                "mean_error": abs(float((self.pmf * deviation).sum())) / model.mean,
                "variance_error": abs(float((self.pmf * deviation**2).sum()) / variance - 1),
            }
            # Rounding leaves about 1e-13 of mass anywhere on the grid; random sizes add LOG_STEP².
            limits["mean_error"] = 1e-8 + 1e-12 * self.span / model.mean
            limits["variance_error"] = 2e-6 + 1e-12 * self.span**2 / variance
        for name, error in errors.items():
            if not error <= limits[name]:
                raise NumericalError(
                    f"The loss distribution failed its own check: {name.replace('_', ' ')} {error:.3g} "
                    f"on {self.points:,} points of {self.unit:.6g}."
                )
        return errors


def _log_pgf(exponent: Complexes, variance: float) -> Complexes:
    """−log(1 − σ²·exponent) / σ² (Kurth et al., eq. 4), in real parts, which stay exact as σ → 0."""
    if variance == 0:
        return exponent
    real, imaginary = -variance * exponent.real, -variance * exponent.imag
    logarithm = np.empty_like(exponent)
    logarithm.real = np.log1p(real * (2 + real) + imaginary * imaginary) * (-0.5 / variance)
    logarithm.imag = np.arctan2(imaginary, 1 + real) * (-1 / variance)
    return logarithm
