"""Finds the modules of public classes under the names that they had in 0.1, which pickles and imports still hold."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "lossflow.models.irb": "lossflow.models.formulas.irb",
    "lossflow.models.latent": "lossflow.models.formulas.latent",
    "lossflow.models.options": "lossflow.models.core.options",
    "lossflow.models.parameters": "lossflow.models.core.parameters",
    "lossflow.models.results": "lossflow.models.core.results",
    "lossflow.models.uncertainty": "lossflow.models.core.resamples",
}


class OldNames:
    """An import finder and loader that hands out the module of today."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default will do, since `exec_module` replaces it."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
