"""Estimated correlations made into valid matrices.

Pairs that are estimated on different years, cleared of noise, overridden or linked one by one need not fit together.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from lossflow.calibration.results import Repair
from lossflow.models.core.arrays import Floats
from lossflow.models.core.correlation import nearest_correlation, smallest_eigenvalue
from lossflow.models.core.parameters import nested_map
from lossflow.notes import Note, warning


@dataclass
class Repairs:
    """Repairs matrices. Each repair is kept in `made`, by the matrix's key, and adds to `warnings`."""

    warnings: list[Note]
    made: dict[str, Repair] = field(default_factory=dict)

    def valid(self, key: str, correlation: Floats, names: list[str], spread: Floats) -> Floats:
        """The nearest valid correlation matrix.

        Parameters
        ----------
        key : str
            The matrix's key in the parameter file.
        correlation : (names, names) array
        names : list of str
        spread : (names,) array
            Volatilities or asset correlations. A name at 0 has no variance, and is made uncorrelated first, so
            that it does not bend the others.
        """
        both_vary = np.outer(spread > 0, spread > 0)
        before = np.where(both_vary, correlation, np.eye(len(names)))
        after = nearest_correlation(before)
        if after is not before:
            self.made[key] = Repair(smallest_eigenvalue(before), nested_map(before, names))
            self.warnings.append(_repair_warning(key, names, before, after))
        return after


def _repair_warning(key: str, names: list[str], before: Floats, after: Floats) -> Note:
    row, column = np.unravel_index(np.abs(after - before).argmax(), before.shape)
    return warning(
        "correlation_repaired",
        f"{key} was not a valid matrix, and is repaired to the nearest one. The largest change is "
        f"from {before[row, column]:.3f} to {after[row, column]:.3f}, for '{names[row]}' and '{names[column]}'.",
    )
