"""Portfolio credit risk, from default history to an audited report.

Names load on first use, so that `import lossflow` costs nothing and only `calibrate` and `run` bring in Prefect.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lossflow.version import __version__ as __version__

if TYPE_CHECKING:
    from lossflow.analysis.calculation import Calculation, Position, calc
    from lossflow.analysis.changes import compare
    from lossflow.analysis.deals import whatif
    from lossflow.analysis.estimation import estimate
    from lossflow.analysis.limits import limits
    from lossflow.analysis.stress import likely_states, reverse_stress, stress
    from lossflow.analysis.validation import validate
    from lossflow.analysis.views import diversification, model_risk
    from lossflow.calibration.estimate import Estimate
    from lossflow.errors import InputError, LossflowError, NumericalError, StoreError, TransientError
    from lossflow.flows.launch import calibrate, run
    from lossflow.ingest.tables.portfolio import Portfolio
    from lossflow.models.core.parameters import Parameters
    from lossflow.models.core.results import Risk
    from lossflow.models.formulas import latent
    from lossflow.models.formulas.irb import irb_capital
    from lossflow.pipeline.audit import replay, sql, verify
    from lossflow.pipeline.loading import load, load_run
    from lossflow.schemas.settings import Settings

__all__ = [
    "Calculation", "Estimate", "InputError", "LossflowError", "NumericalError", "Parameters", "Portfolio", "Position",
    "Risk", "Settings", "StoreError", "TransientError", "calc", "calibrate", "compare", "diversification", "estimate",
    "irb_capital", "latent", "likely_states", "limits", "load", "load_run", "model_risk", "replay", "reverse_stress",
    "run", "sql", "stress", "validate", "verify", "whatif",
]  # fmt: skip

_MODULES = {
    "calibration.estimate": "Estimate",
    "errors": "InputError LossflowError NumericalError StoreError TransientError",
    "flows.launch": "calibrate run",
    "ingest.tables.portfolio": "Portfolio",
    "models.formulas.irb": "irb_capital",
    "models.core.parameters": "Parameters",
    "models.core.results": "Risk",
    "schemas.settings": "Settings",
    "pipeline.audit": "replay sql verify",
    "analysis.calculation": "Calculation Position calc",
    "analysis.changes": "compare",
    "analysis.estimation": "estimate",
    "analysis.limits": "limits",
    "pipeline.loading": "load load_run",
    "analysis.stress": "likely_states reverse_stress stress",
    "analysis.validation": "validate",
    "analysis.views": "diversification model_risk",
    "analysis.deals": "whatif",
}


def __getattr__(name: str) -> Any:
    if name == "latent":
        return import_module("lossflow.models.formulas.latent")
    for module, names in _MODULES.items():
        if name in names.split():
            return getattr(import_module(f"lossflow.{module}"), name)
    raise AttributeError(f"module 'lossflow' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
