"""The engines, what each declares about itself, and the one way to run them."""

from lossflow.models.engines.declaration import Engine, Input, Role, Shortcut
from lossflow.models.engines.registry import ENGINES, engine_for, find_engine
from lossflow.models.engines.running import compute

__all__ = ["ENGINES", "Engine", "Input", "Role", "Shortcut", "compute", "engine_for", "find_engine"]
