"""The paths by which older pickles name what has since been moved or renamed."""

import sys
from importlib import import_module
from types import ModuleType

from . import _pending

# From the old path to the present one, within the package.
MOVED = {
    "_base.LeadLagTestResult": "_stats.results.LeadLagTestResult",
    "events._clock.Ruler": "events._clock.TimeScale",
    "events._read.read_events": "io.read_events",
    # In the index of numba's cache, which outlives an upgrade and is read before it is found stale.
    "events._timeline.Points": "events._timeline.Instants",
}


def restore_old_paths() -> None:
    """Called once the package has been imported, which unpickling does before any look-up."""
    for old, new in (MOVED | _pending.MOVED).items():
        (old_module, old_name), (module, name) = (
            f"skpointproc.{path}".rsplit(".", 1) for path in (old, new)
        )
        alias = sys.modules.setdefault(old_module, ModuleType(old_module))
        setattr(alias, old_name, getattr(import_module(module), name))
