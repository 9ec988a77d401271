"""What every engine returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats

Interval = tuple[float, float]


@dataclass(frozen=True)
class Risk:
    """The tail at one confidence level. Errors and 95% intervals are those of simulation, or None."""

    level: float
    var: float
    es: float
    capital: float
    var_se: float | None = None
    es_se: float | None = None
    var_interval: Interval | None = None
    es_interval: Interval | None = None

    def shifted(self, certain_loss: float) -> Risk:
        def moved(interval: Interval | None) -> Interval | None:
            return interval and (interval[0] + certain_loss, interval[1] + certain_loss)

        return replace(
            self,
            var=self.var + certain_loss,
            es=self.es + certain_loss,
            var_interval=moved(self.var_interval),
            es_interval=moved(self.es_interval),
        )


@dataclass(frozen=True, eq=False)
class Allocation:
    """Euler contributions by obligor. `var` and `es` are levels × obligors."""

    unexpected_loss: Floats
    var: Floats
    es: Floats
    errors: Allocation | None = None
    expected_loss: Floats | None = None  # where it is not PD·EAD·LGD


@dataclass(frozen=True, eq=False)
class Curve:
    """The loss distribution for charts: P(L > loss) at increasing losses."""

    loss: Floats
    exceedance: Floats

    def __call__(self) -> Curve:
        """A finished curve can stand for the function that draws it."""
        return self

    def shifted(self, certain_loss: float) -> Curve:
        return Curve(self.loss + certain_loss, self.exceedance)


def curve_points(lowest: float, highest: float) -> Floats:
    """Losses for a `Curve`, denser at the low end, where a skewed distribution has its body."""
    return lowest + (highest - lowest) * np.linspace(0, 1, 161) ** 1.5


@dataclass(frozen=True, eq=False)
class Result:
    """One engine's figures, in the unit of the exposures.

    Expected loss is Σ PD·EAD·LGD, unexpected loss is the standard deviation, and capital is VaR less
    expected loss. `details` holds what is particular to the engine, such as its grid and self-checks.
    """

    engine: str
    expected_loss: float
    unexpected_loss: float
    levels: tuple[Risk, ...]
    draw_curve: Callable[[], Curve] = field(repr=False)
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict, repr=False)
    allocation: Allocation | None = field(default=None, repr=False)

    @property
    def curve(self) -> Curve:
        """Drawn on demand: it can cost more than the figures, and most evaluations are never plotted."""
        return self.draw_curve()

    def at(self, level: float) -> Risk:
        for risk in self.levels:
            if risk.level == level:
                return risk
        computed = ", ".join(str(risk.level) for risk in self.levels)
        raise InputError(f"level {level} was not computed", f"Choose one of {computed}")

    def to_dict(self) -> dict[str, Any]:
        return {
            "engine": self.engine,
            "expected_loss": self.expected_loss,
            "unexpected_loss": self.unexpected_loss,
            "warnings": list(self.warnings),
            "levels": [asdict(risk) for risk in self.levels],
            "details": self.details,
        }


def mean_loss_warnings(mean_loss: float, expected_loss: float, error: float = 0.0) -> list[str]:
    """Say when the model's mean is not Σ PD·EAD·LGD, as when defaults and recoveries move together."""
    if abs(mean_loss - expected_loss) <= max(1e-3 * expected_loss, 4 * error):
        return []
    return [
        f"The model's mean loss is {mean_loss / expected_loss - 1:+.1%} from Σ PD·EAD·LGD. "
        "Expected loss stays that sum, so the difference is part of capital."
    ]
