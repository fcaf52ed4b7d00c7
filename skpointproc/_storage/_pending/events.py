"""TRANSITIONAL: from format 2 to format 3, for `Events`."""

from typing import Any


def _events(state: dict[str, Any]) -> dict[str, Any]:
    """Add what objects that were first stored in format 1 lack."""
    clock = state["_clock"]
    clock = clock | {"notation": {"rate": None} | clock["notation"]}
    return {"_fields": {}, "_is_diurnally_adjusted": False} | state | {"_clock": clock}


STEPS = {"Events": _events}
MOVED = {"io._read_events.read_events": "io.read_events"}
