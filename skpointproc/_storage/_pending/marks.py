"""From stored format 2 to format 3: marks and preprocessing."""

from statistics import NormalDist
from typing import Any

import numpy as np

State = dict[str, Any]


def _renamed(state: State, **names: str) -> State:
    return {names.get(key, key): value for key, value in state.items()}


def _acd(state: State) -> State:
    if "params_" not in state:
        return state
    # Format 1 has no other order.
    return {"_order": (1, 1)} | _renamed(state, _unit="_mean_duration")


def _garch(state: State) -> State:
    return _renamed(state, _span="_mean_duration", _size="_rms_return")


def _tail_index(state: State) -> State:
    """A fit of format 1 has no risk per event, and its risk gets the errors of independent marks."""
    if "tail_index_" not in state or "_risk_covariance" in state:
        return state
    c = 1 + state["pareto_shape_"]
    inverse_information = np.array([[1 - state["_share"], 0, 0], [0, c**2, -c], [0, -c, 2 * c]])
    covariance = inverse_information / state["n_exceedances_"], NormalDist().inv_cdf(0.975)
    return state | {"_risk_covariance": covariance, "_history": None}


STEPS = {"ACD": _acd, "UHFGARCH": _garch, "MarkTailIndex": _tail_index}
MOVED = {
    "preprocessing._counts.EventCounts": "preprocessing._features.EventCounts",
    "preprocessing._intensity.IntensityFeatures": "preprocessing._history.IntensityFeatures",
    "preprocessing._hours.TimeOfDay": "preprocessing._times.TimeOfDay",
    "preprocessing._jitter.Jitter": "preprocessing._times.Jitter",
    "preprocessing._windows.SplitWindows": "preprocessing._times.SplitWindows",
    "preprocessing._marks.MarkChanges": "preprocessing._rows.MarkChanges",
    "preprocessing._marks.MarkFilter": "preprocessing._rows.MarkFilter",
    "preprocessing._returns.LogReturns": "preprocessing._rows.LogReturns",
    "preprocessing._streams.SelectStreams": "preprocessing._rows.SelectStreams",
    "preprocessing._ties.MergeTies": "preprocessing._rows.MergeTies",
    "simulate._marked_cox.frechet_cox": "simulate._marks.frechet_cox",
    "simulate._marked_cox.shot_noise": "simulate._marks.shot_noise",
    "simulate._max_stable.max_stable": "simulate._marks.max_stable",
}
