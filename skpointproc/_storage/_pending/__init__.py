"""TRANSITIONAL: the steps from format 2 to format 3, one module per area.

Each module may define ``STEPS`` (class name: function from state to state). ``MOVED`` is not
read: `_moved` finds every class and function that a pickle names, wherever it now lives.
"""

from importlib import import_module
from pkgutil import iter_modules
from typing import Any

PARTS = [import_module(f"{__name__}.{part.name}") for part in iter_modules(__path__)]


def migrate(state: dict[str, Any], classes: set[str]) -> dict[str, Any]:
    for part in PARTS:
        for name, step in getattr(part, "STEPS", {}).items():
            if name in classes:
                state = step(state)
    return state
