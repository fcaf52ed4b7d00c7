"""From stored format 3 to format 4, where fits record what they chose.

The names and values here are those of the two formats. They must not follow later changes to the
package.
"""

from typing import Any

import numpy as np

State = dict[str, Any]


def migrate(state: State, classes: set[str]) -> State:
    for name, step in _STEPS.items():
        if name in classes:
            state = step(state)
    return state


def _with_knots(basis: State | None) -> State | None:
    """Each window had one level."""
    if not basis or basis["name"] != "window":
        return basis
    form = basis["form"]
    return basis | {"form": form | {"n_knots": np.ones(len(form["owners"]), np.intp)}}


def _hawkes(state: State) -> State:
    if (partial := state.get("_partial")) and (totals := partial["totals"]):
        if "basis" in totals:
            totals = totals | {"basis": _with_knots(totals["basis"])}
        state["_partial"] = partial | {"totals": totals}
    if "baseline_" not in state:
        return state
    state.pop("_drifts", None)
    names = "baseline", "period", "n_knots", "ties"
    selected = {name: state[name] for name in names if name in state}
    return state | {"_basis": _with_knots(state["_basis"]), "selected_params_": selected}


def _cumulant_hawkes(state: State) -> State:
    if "baseline_" in state:
        state["selected_params_"] |= {"support": state["support_"], "grid": state["grid_"]}
    return state


def _parametric_hawkes(state: State) -> State:
    if "baseline_" in state:
        names = "kernel", "order", "decay", "history", "fdr"
        state["selected_params_"] |= {name: state[name] for name in names}
        state["_stated_mask"] = state["mask_"]
    return state


def _events(state: State) -> State:
    state.pop("_is_diurnally_adjusted", None)
    return state | {"_marks_were_ticks": False}


def _mark_curves(state: State) -> State:
    return state | {"selected_params_": {"null": state["null"]}} if "lags_" in state else state


def _tail_index(state: State) -> State:
    """Every fit was Hill's plain estimate."""
    return state | {"_slope": 1.0, "_top": None} if "tail_index_" in state else state


def _series(state: State) -> State:
    fitted = {"_pattern": None, "selected_params_": {"seasonal": None}}
    return state | {"seasonal": None} | (fitted if "params_" in state else {})


def _increments(state: State) -> State:
    if "params_" not in state:
        return state
    thetas = state["extremal_coefficients_"]
    return state | {"_thetas": thetas, "selected_params_": {"model": state["_model"]}}


# In order, by the class or base class that each applies to.
_STEPS = {
    "Events": _events,
    "MarkCurveEstimator": _mark_curves,
    "MarkTailIndex": _tail_index,
    "SeriesEstimator": _series,
    "ExtremalIncrements": _increments,
    "HawkesEstimator": _hawkes,
    "CumulantHawkes": _cumulant_hawkes,
    "ParametricHawkes": _parametric_hawkes,
}
