"""Capacity tests and performance tracking for fleets of solar plants.

The names in `__all__` and in `pvfleet.analysis` are the public Python interface. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pvfleet.errors import InputError
    from pvfleet.notebook import CapacityResult, PlantData
    from pvfleet.pipelines.definitions import build_definitions

__all__ = ["CapacityResult", "InputError", "PlantData", "build_definitions"]
_HOMES = {
    "CapacityResult": "notebook",
    "InputError": "errors",
    "PlantData": "notebook",
    "build_definitions": "pipelines.definitions",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts at once and a notebook never loads Dagster.
    if name in _HOMES:
        return getattr(import_module(f"pvfleet.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'pvfleet' has no attribute {name!r}")
