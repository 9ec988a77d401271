"""The model parameters: the structure of a parameter file and of a stored calibration."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag, model_validator

from lossflow.errors import InputError, Problem
from lossflow.models.core.arrays import Floats
from lossflow.models.core.correlation import is_valid, smallest_eigenvalue
from lossflow.models.core.names import name_key, suggestion

T = TypeVar("T")
SPECIFIC = "specific"
ALL_COLLATERAL = "all"
MATRIX_KEYS = ("sector_correlation", "factor_correlation", "collateral_correlation")

Transform = Literal["level", "change", "growth"]


def _without_rounding_noise(value: object) -> object:
    """A computed matrix often has 1.0000000000000002 on its diagonal."""
    return float(round(value)) if isinstance(value, float) and 1 < abs(value) < 1 + 1e-12 else value


Coefficient = Annotated[float, Field(ge=-1, le=1), BeforeValidator(_without_rounding_noise)]
Fraction = Annotated[float, Field(ge=0, le=1)]
NonNegative = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Correlation = Annotated[
    Annotated[Coefficient, Tag("(number)")] | Annotated[dict[str, dict[str, Coefficient]], Tag("(map)")],
    Discriminator(lambda value: "(map)" if isinstance(value, dict) else "(number)"),
]
Scaling = Annotated[
    Annotated[NonNegative, Tag("(number)")] | Annotated[dict[str, NonNegative], Tag("(map)")],
    Discriminator(lambda value: "(map)" if isinstance(value, dict) else "(number)"),
]


class Strict(BaseModel):
    """Frozen, and refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    def changed(self, **changes: Any) -> Self:
        """A validated copy with other values."""
        return self.model_validate({**dict(self), **changes})


class Sector(Strict):
    default_volatility: Annotated[float, Field(ge=0, le=20)] | None = None
    asset_correlation: Fraction | None = None
    mean_default_rate: Fraction | None = None


class Collateral(Strict):
    """The systematic factor Λ that scales the LGD of one collateral type. Its mean is 1."""

    severity_volatility: Annotated[float, Field(ge=0, le=3)]
    family: Literal["lognormal", "gamma", "beta"] = "lognormal"
    maximum: Annotated[float, Field(gt=1)] = 2.0
    default_dependence: Coefficient = 0.0

    @model_validator(mode="after")
    def _beta_exists(self) -> Self:
        if self.family == "beta" and self.severity_volatility**2 >= self.maximum - 1:
            raise ValueError("a beta factor needs severity_volatility² below maximum − 1")
        return self


class State(Strict):
    """One joint state of the economy: multipliers on PDs by sector and on LGDs by collateral type."""

    name: str | None = None
    weight: Positive = 1.0
    default_factor: Scaling = 1.0
    severity_factor: Scaling = 1.0


class Driver(Strict):
    """`mean` is that of the transformed driver; `last_level` is its plain mean in the model's last year."""

    transform: Transform
    mean: float
    last_level: float


class SectorResponse(Strict):
    """Φ⁻¹(default rate) moves by Σ slope × (driver − its mean), plus a residual."""

    slopes: dict[str, float]
    variance: NonNegative
    residual_variance: NonNegative


class MacroModel(Strict):
    drivers: dict[str, Driver]
    sectors: dict[str, SectorResponse]
    last_year: int
    year_end_month: int = 12


class Migration(Strict):
    """`transitions[from][to]`, with ratings from the best to default.

    A loan's value in each rating is a fraction of EAD in `values`, or follows from `spreads` and the loan's
    `duration`. Columns `value_<rating>` of the portfolio override both.
    """

    ratings: tuple[str, ...] = Field(min_length=2)
    transitions: dict[str, dict[str, Fraction]]
    values: dict[str, NonNegative] = Field(default_factory=dict)
    spreads: dict[str, Fraction] = Field(default_factory=dict)
    duration: NonNegative | None = None


class Parameters(Strict):
    """What the engines know of the economy. Each engine asks only for the keys that it uses."""

    sectors: dict[str, Sector] = Field(default_factory=dict)
    sector_correlation: Correlation | None = None
    factor_correlation: Correlation | None = None
    collateral: dict[str, Collateral] = Field(default_factory=dict)
    collateral_correlation: Correlation | None = None
    states: tuple[State, ...] = ()
    macro: MacroModel | None = None
    migration: Migration | None = None

    @model_validator(mode="after")
    def _names_are_distinct(self) -> Self:
        for names in (self.sectors, self.collateral):
            if len({name_key(name) for name in names}) < len(names):
                raise ValueError("two names differ only in case or spacing")
        return self

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_defaults=True)

    def sector_values(self, key: str, names: Sequence[str]) -> Floats:
        """One of the sectors' parameters, in the order of `names`."""
        riskless = Sector(default_volatility=0, asset_correlation=0, mean_default_rate=0)
        values = [getattr(sector, key) for sector in look_up(self.sectors, names, "sector", riskless)]
        if missing := [name for name, value in zip(names, values, strict=True) if value is None]:
            raise InputError(
                Problem(f"sector '{name}' has no {key}, which this engine needs", "Add it, or choose another engine")
                for name in missing
            )
        return np.array(values, dtype=np.float64)

    def matrix(self, key: str, names: Sequence[str]) -> Floats:
        """One of the correlation matrices, in the order of `names`, checked for validity."""
        matrix = expand_correlation(getattr(self, key), names, key)
        if not is_valid(matrix):
            raise InputError(
                f"{key} is not a valid correlation matrix: its smallest eigenvalue is "
                f"{smallest_eigenvalue(matrix):.3g}",
                "Correct it, or set `repair_correlations: true` in the parameter file",
            )
        return matrix

    def sector_covariance(self, names: Sequence[str]) -> Floats:
        """Cov(γ_k, γ_l) of the default-rate factors."""
        volatility = self.sector_values("default_volatility", names)
        return self._scaled_matrix("sector_correlation", names, volatility)

    def latent_covariance(self, names: Sequence[str]) -> Floats:
        """The asset correlation between two obligors of sectors k and l."""
        loading = np.sqrt(self.sector_values("asset_correlation", names))
        return self._scaled_matrix("factor_correlation", names, loading)

    def collateral_factors(self, names: Sequence[str]) -> list[Collateral]:
        return look_up(self.collateral, names, "collateral type")

    def collateral_covariance(self, names: Sequence[str]) -> Floats:
        volatility = np.array([factor.severity_volatility for factor in self.collateral_factors(names)])
        return self._scaled_matrix("collateral_correlation", names, volatility)

    def _scaled_matrix(self, key: str, names: Sequence[str], scale: Floats) -> Floats:
        # A name without variance needs no correlation.
        active = np.flatnonzero(scale > 0)
        matrix = np.eye(len(names))
        matrix[np.ix_(active, active)] = self.matrix(key, [names[index] for index in active.tolist()])
        return matrix * np.outer(scale, scale)


def look_up(known: Mapping[str, T], names: Iterable[str], kind: str, specific: T | None = None) -> list[T]:
    """Find each name in any case and spacing. `specific` stands for an unlisted sector called Specific."""
    by_key = {name_key(name): value for name, value in known.items()}
    if specific is not None:
        by_key.setdefault(SPECIFIC, specific)
    names = list(names)
    if missing := [name for name in names if name_key(name) not in by_key]:
        remedy = "Correct the name or add it to the parameters"
        if kind == "sector":
            remedy += ", or map it with the setting portfolio.sector_map"
        raise InputError(
            Problem(f"the parameters lack the {kind} '{name}'{suggestion(name, known)}", remedy) for name in missing
        )
    return [by_key[name_key(name)] for name in names]


def expand_correlation(
    given: float | Mapping[str, Mapping[str, float]] | None, names: Sequence[str], key: str
) -> Floats:
    """Expand one number or a nested map, of which either triangle is enough. No pair is assumed."""
    if given is None and len(names) > 1:
        raise InputError(f"the parameters lack {key}", "Give one number for all pairs, or a nested map")
    matrix = np.full((len(names), len(names)), np.nan)
    np.fill_diagonal(matrix, 1)
    if not isinstance(given, Mapping):
        return np.where(np.isnan(matrix), given or 0.0, matrix)
    wanted = {name_key(name): index for index, name in enumerate(names)}
    mentioned = {*given, *(name for row in given.values() for name in row)}
    position = {name: wanted.get(name_key(name)) for name in mentioned}
    for first, row in given.items():
        for second, value in row.items():
            i, j = position[first], position[second]
            if i is None or j is None:
                continue
            if abs(matrix[i, j] - value) > 1e-9:
                raise InputError(
                    f"{key} of '{first}' and '{second}' is both {matrix[i, j]:g} and {value:g}",
                    "Make the matrix symmetric, with 1 on its diagonal",
                )
            matrix[i, j] = matrix[j, i] = value
    if np.isnan(matrix).any():
        raise InputError(
            Problem(f"{key} lacks the pair '{names[i]}' and '{names[j]}'", "Add it; 0 means independent")
            for i, j in np.argwhere(np.triu(np.isnan(matrix)))
        )
    return matrix


def nested_map(matrix: Floats, names: Sequence[str]) -> dict[str, dict[str, float]]:
    rows = np.clip(matrix, -1, 1).tolist()
    return {name: dict(zip(names, row, strict=True)) for name, row in zip(names, rows, strict=True)}
