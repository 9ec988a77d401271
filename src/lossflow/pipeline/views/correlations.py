"""The correlation matrix that a page draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats
from lossflow.models.core.parameters import Parameters, expand_correlation

# What each matrix correlates, in the order of preference.
SUBJECTS = {"sector_correlation": "sectors' default rates", "factor_correlation": "sectors' latent factors"}


@dataclass(frozen=True, eq=False)
class Correlations:
    subject: str
    names: Sequence[str]
    matrix: Floats


def sector_correlations(parameters: Parameters, names: Sequence[str]) -> Correlations | None:
    """The first matrix that the parameters give for these sectors. One sector has none."""
    if len(names) < 2:
        return None
    for key, subject in SUBJECTS.items():
        try:
            return Correlations(subject, names, expand_correlation(getattr(parameters, key), names, key))
        except InputError:
            continue
    return None
