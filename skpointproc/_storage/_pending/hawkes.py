"""From stored format 2 to format 3: the Hawkes estimators."""

from typing import Any

import numpy as np
from scipy.special import ndtr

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
    constant = dict.fromkeys(("_basis", "_levels", "_level_errors"))
    return constant | {"_tie_rule": rule, "_drifts": False} | state


def _parametric_hawkes(state: State) -> State:
    if "_arrays" not in state:
        return state
    kernel = state.pop("_kernel")
    productivity = state.pop("_productivity", None)
    if productivity is not None:
        settings = {name: productivity[name] for name in ("marks", "shares")}
        productivity = {"name": productivity["name"], "settings": settings}
    arrays = state.pop("_arrays")
    state["_kernels"] = {"kernel": kernel, "productivity": productivity, "arrays": arrays}
    if "pvalues_" not in state:  # a fit of format 1
        z = state["branching_matrix_"] / state["branching_matrix_se_"]
        state["pvalues_"] = 2 * ndtr(-np.abs(z))
        state["mask_"] = np.ones(z.shape, bool)
        state["productivity_"] = None
        is_power_law = kernel["name"] == "power_law"
        state["cutoff_"] = 1 / kernel["settings"]["slowest"] if is_power_law else None
    return state


def _etas(state: State) -> State:
    if "_parts" not in state:
        return state
    parts = state.pop("_parts")
    covariance = state.pop("_value_covariance")
    state["_kernels"] = {
        "kernel": {"name": "omori", "settings": parts["kernel"]},
        "productivity": {"name": "exponential", "settings": parts["productivity"]},
        "arrays": {
            "weights": parts["values"][1:2].reshape(1, 1, 1, 1),
            "shapes": parts["values"][2:].reshape(1, 1, 1, 3),
            "covariance": covariance[1:, 1:].reshape(1, 1, 1, 4, 1, 4),
        },
    }
    state["pvalues_"] = state.pop("_pvalues")
    state["mask_"] = np.ones((1, 1), bool)
    state["_radius_se"] = state["branching_matrix_se_"].item()
    return state


STEPS = {"HawkesEstimator": _hawkes, "ParametricHawkes": _parametric_hawkes, "ETAS": _etas}
