"""What every engine returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats
from lossflow.notes import Note, Notes, as_notes, distinct, notes_document, notes_from, of_weight, warning
from lossflow.records import Document, typed

Interval = tuple[float, float]


@dataclass(frozen=True)
class Risk:
    """The tail of the one-year loss at one confidence `level`, a fraction. Amounts are in the unit of the exposures.

    `capital` is `var` less expected loss. Standard errors and 95% intervals are those of simulation, or None.
    """

    level: float
    var: float
    es: float
    capital: float
    var_se: float | None = None
    es_se: float | None = None
    var_interval: Interval | None = None
    es_interval: Interval | None = None

    def to_dict(self) -> Document:
        """An error that is None keeps its key."""
        return asdict(self)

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


@dataclass(frozen=True)
class Grid:
    """The grid from which an analytic engine read one level.

    VaR lies on a point of it. Adding `var_offset` reads VaR between the points, which makes differences smooth.
    """

    level: float
    loss_unit: float
    points: int
    var_offset: float
    estimated_error: float
    truncated_mass: float


@dataclass(frozen=True)
class Variant:
    """One book of a `Comparison`, at the highest level."""

    expected_loss: float = 0.0
    unexpected_loss: float = 0.0
    var: float = 0.0
    es: float = 0.0

    def shifted(self, certain_loss: float) -> Variant:
        return Variant(
            self.expected_loss + certain_loss, self.unexpected_loss, self.var + certain_loss, self.es + certain_loss
        )


@dataclass(frozen=True)
class ChangeErrors:
    """The standard errors of the changes from one book to another. Expected loss is exact."""

    unexpected_loss: float = 0.0
    var: float = 0.0
    es: float = 0.0


@dataclass(frozen=True)
class Comparison:
    """The two books of `Job.variants`, on the same scenarios. The defaults are those of books without risk."""

    first: Variant = Variant()
    second: Variant = Variant()
    errors: ChangeErrors = ChangeErrors()

    def shifted(self, first_certain_loss: float, second_certain_loss: float) -> Comparison:
        return Comparison(self.first.shifted(first_certain_loss), self.second.shifted(second_certain_loss), self.errors)


def _not_stored() -> Curve:
    raise InputError("this stored result has no loss curve", "Calculate it again from `load_run`")


@dataclass(frozen=True, eq=False)
class Result:
    """One engine's figures, in the unit of the exposures.

    Expected loss is Σ PD·EAD·LGD, unexpected loss is the standard deviation, and capital is VaR less
    expected loss. `details` is for the reader: what is particular to the engine, such as its self-checks.
    """

    engine: str
    expected_loss: float
    unexpected_loss: float
    levels: tuple[Risk, ...]
    draw_curve: Callable[[], Curve] = field(repr=False)
    warnings: Notes = ()
    details: Document = field(default_factory=dict, repr=False)
    allocation: Allocation | None = field(default=None, repr=False)
    readings: Notes = field(default=(), kw_only=True)
    grids: tuple[Grid, ...] = field(default=(), repr=False, kw_only=True)
    comparison: Comparison | None = field(default=None, repr=False, kw_only=True)

    @property
    def notes(self) -> Notes:
        return (*as_notes(self.readings, "reading"), *as_notes(self.warnings, "warning"))

    def with_notes(self, *, before: Iterable[Note] = (), after: Iterable[Note] = ()) -> Self:
        notes = distinct(before, self.notes, after)
        return replace(self, warnings=of_weight(notes, "warning"), readings=of_weight(notes, "reading"))

    @property
    def curve(self) -> Curve:
        """Drawn on demand: it can cost more than the figures, and most evaluations are never plotted."""
        return self.draw_curve()

    def at(self, level: float) -> Risk:
        """The tail at one of the computed confidence levels, given as a fraction such as 0.999."""
        for risk in self.levels:
            if isinstance(level, Real) and risk.level == level:
                return risk
        computed = ", ".join(str(risk.level) for risk in self.levels)
        raise InputError(f"level {level} was not computed", f"Choose one of {computed}")

    def to_dict(self) -> Document:
        return {
            "engine": self.engine,
            "expected_loss": self.expected_loss,
            "unexpected_loss": self.unexpected_loss,
            **notes_document(self.notes),
            "levels": [risk.to_dict() for risk in self.levels],
            "details": self.details,
        }

    @staticmethod
    def from_dict(document: Mapping[str, Any], curve: Curve | None = None) -> Result:
        """A stored result: its figures and notes, without contributions."""
        result = Result(
            document["engine"],
            document["expected_loss"],
            document["unexpected_loss"],
            levels=tuple(typed(Risk, risk) for risk in document["levels"]),
            draw_curve=curve or _not_stored,
            details=document["details"],
        )
        return result.with_notes(after=notes_from(document))


def mean_loss_warnings(mean_loss: float, expected_loss: float, error: float = 0.0) -> list[Note]:
    """Say when the model's mean is not Σ PD·EAD·LGD, as when defaults and recoveries move together."""
    if abs(mean_loss - expected_loss) <= max(1e-3 * expected_loss, 4 * error):
        return []
    message = (
        f"The model's mean loss is {mean_loss / expected_loss - 1:+.1%} from Σ PD·EAD·LGD. "
        "Expected loss stays that sum, so the difference is part of capital."
    )
    return [warning("mean_loss_differs", message)]
