"""A CreditRisk+ loss as sums of compound Poisson and negative binomial streams of defaults."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from lossflow.models.analytic.random_sizes import RandomSizes
from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.formulas.severity import SeverityFactor

EVERY_OBLIGOR = slice(None)


@dataclass(frozen=True, eq=False)
class Stream:
    """The defaults that one gamma factor of mean 1 drives: the one-sector model of Kurth et al., eq. 4.

    Attributes
    ----------
    variance : float
        The factor's variance σ². At 0 the defaults are Poisson.
    members : integer array or slice
        The obligors that default in this stream.
    size : array (sizes,)
        The losses that one default can cause.
    intensity : array (sizes,)
        The expected number of defaults of each size. The portfolio polynomial is Q(z) = Σ intensity·z^size.
    collect : function, from array (sizes,) to array (members,)
        Takes a value for each size, and gives each member the sum of its own intensities times those values.
    is_certain : bool
        Whether the stream is exactly one default, of intensity 1, in place of a random number of them. Its
        generating function is then Q(z) itself.
    """

    variance: float
    members: Ints | slice
    size: Floats
    intensity: Floats
    collect: Callable[[Floats], Floats]
    is_certain: bool = False


@dataclass(frozen=True)
class RecoveryRisk:
    """The uncertain loss Y = amount × factor of the loans that have already defaulted.

    `score_correlation` is that of the factor's normal score with the score of the performing loans' severity factor.
    """

    amount: float
    factor: SeverityFactor
    score_correlation: float = 0.0


@dataclass(frozen=True, eq=False)
class LossModel:
    """A mixture over states, each a sum of independent streams, scaled by an independent severity factor.

    Attributes
    ----------
    states : function
        Yields each state's probability and streams anew on each call, so that only one state is in memory.
    mean, variance : float
        Closed forms for the loss before the severity factor scales it. The grid is checked against them.
    severity : SeverityFactor or None
        Λ in Kurth et al., eq. 7.
    recovery : RecoveryRisk or None
        A loss that is added after the severity factor has scaled the streams.
    """

    states: Callable[[], Iterable[tuple[float, list[Stream]]]]
    mean: float
    variance: float
    severity: SeverityFactor | None = None
    recovery: RecoveryRisk | None = None

    @property
    def mean_with_recovery(self) -> float:
        return self.mean + self.recovery.amount if self.recovery else self.mean

    @staticmethod
    def of_streams(
        streams: list[Stream], mean: float, variance: float, severity: SeverityFactor | None = None
    ) -> LossModel:
        """The model of a single, certain state."""
        return LossModel(lambda: [(1.0, streams)], mean, variance, severity)


def make_stream(
    variance: float, members: Ints | slice, intensity: Floats, exposure: Floats, own_variance: Floats
) -> Stream:
    """The stream of some obligors' defaults.

    Parameters
    ----------
    variance : float
        σ² of the factor that drives them.
    members : integer array or slice
        Which obligors they are.
    intensity : array (members,)
        Each one's expected number of defaults in this stream: its PD times its weight on the factor.
    exposure, own_variance : array (obligors,)
        The mean and the variance of the loss at default, for the whole book.
    """
    mean_size = exposure[members]
    size_variance = own_variance[members]
    if not size_variance.any():
        return fixed_size_stream(variance, members, mean_size, intensity)
    random_sizes = RandomSizes(mean_size, size_variance)
    return Stream(
        variance,
        members,
        random_sizes.sizes,
        random_sizes.intensities(intensity),
        collect=lambda values: intensity * random_sizes.mean_of(values),
    )


def fixed_size_stream(variance: float, members: Ints | slice, size: Floats, intensity: Floats) -> Stream:
    """A stream in which each member has one size."""
    return Stream(variance, members, size, intensity, collect=lambda values: intensity * values)


def certain_stream(members: Ints | slice, loss: Floats) -> Stream:
    """The members' certain losses, as one default of their total size. That total is above 0."""
    total = float(loss.sum())
    return Stream(
        0.0, members, np.array([total]), np.ones(1), collect=lambda values: values * loss / total, is_certain=True
    )
