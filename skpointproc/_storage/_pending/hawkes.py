"""From stored format 2 to format 3: the Hawkes estimators."""

from typing import Any

import numpy as np

State = dict[str, Any]


def _hawkes(state: State) -> State:
    if "baseline_" not in state:
        return state
    rule = None
    if state.get("ties", "spread") == "spread":
        # A fit of format 1 has no rule for ties: no tick, and no stream that goes first.
        rule = {
            "tick": None,
            "ranks": np.arange(len(state["baseline_"])),
            "sweeps": np.empty((0, 2), np.intp),
            "factors": np.empty(0),
        }
    return {"_tie_rule": rule} | state


STEPS = {"HawkesEstimator": _hawkes}
