"""Portfolio credit risk, from default history to an audited report.

Names load on first use, so that `import lossflow` costs nothing and only `calibrate` and `run` bring in Prefect.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lossflow.version import __version__ as __version__

if TYPE_CHECKING:
    from lossflow.calibration.estimate import Estimate
    from lossflow.errors import InputError, LossflowError, NumericalError, StoreError, TransientError
    from lossflow.flows.launch import calibrate, run
    from lossflow.ingest.portfolio import Portfolio
    from lossflow.models import latent
    from lossflow.models.irb import irb_capital
    from lossflow.models.parameters import Parameters
    from lossflow.models.results import Risk
    from lossflow.schemas.settings import Settings
    from lossflow.services.audit import replay, sql, verify
    from lossflow.services.calculation import Calculation, Position, calc
    from lossflow.services.compare import compare
    from lossflow.services.estimation import estimate
    from lossflow.services.limits import limits
    from lossflow.services.loading import load, load_run
    from lossflow.services.stress import likely_states, reverse_stress, stress
    from lossflow.services.validation import validate
    from lossflow.services.views import diversification, model_risk
    from lossflow.services.whatif import whatif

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
    "ingest.portfolio": "Portfolio",
    "models.irb": "irb_capital",
    "models.parameters": "Parameters",
    "models.results": "Risk",
    "schemas.settings": "Settings",
    "services.audit": "replay sql verify",
    "services.calculation": "Calculation Position calc",
    "services.compare": "compare",
    "services.estimation": "estimate",
    "services.limits": "limits",
    "services.loading": "load load_run",
    "services.stress": "likely_states reverse_stress stress",
    "services.validation": "validate",
    "services.views": "diversification model_risk",
    "services.whatif": "whatif",
}


def __getattr__(name: str) -> Any:
    if name == "latent":
        return import_module("lossflow.models.latent")
    for module, names in _MODULES.items():
        if name in names.split():
            return getattr(import_module(f"lossflow.{module}"), name)
    raise AttributeError(f"module 'lossflow' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
