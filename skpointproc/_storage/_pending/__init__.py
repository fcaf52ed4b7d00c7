"""TRANSITIONAL: the steps from format 2 to format 3 and the moved paths, one module per area.

Each module may define ``STEPS`` (class name: function from state to state) and ``MOVED``.
"""

from importlib import import_module
from pkgutil import iter_modules
from typing import Any

PARTS = [import_module(f"{__name__}.{part.name}") for part in iter_modules(__path__)]
MOVED = {old: new for part in PARTS for old, new in getattr(part, "MOVED", {}).items()}


def migrate(state: dict[str, Any], classes: set[str]) -> dict[str, Any]:
    for part in PARTS:
        for name, step in getattr(part, "STEPS", {}).items():
            if name in classes:
                state = step(state)
    return state
