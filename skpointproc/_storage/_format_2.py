"""From stored format 2 to format 3, where nothing is left to the defaults of a class.

A pickle of format 2 may hold a fit of format 1 that was opened and stored again. The names and
values here are those of the two formats. They must not follow later changes to the package.
"""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy.special import ndtr

State = dict[str, Any]

# The parameters that format 1 lacks, with the values that give its behaviour.
_ADDED_PARAMETERS: dict[str, State] = {
    "ACD": {"order": (1, 1)},
    "CumulantHawkes": {"baseline": "constant", "period": None, "n_knots": None},
    "EventFeatures": {"by": None},
    "KernelLeadLag": {"min_lag": None, "intensity": "constant", "subtick": False},
    "LeadLagNetworkDisplay": {"ranks": None},
    "MarkMoments": {"event_weight": None, "null": "shuffle", "given": None},
    "MarkTailIndex": {"event_weight": None, "null": "shuffle"},
    "MergeTies": {"by_mark": False, "fields": None},
    "PalmDisplay": {"intensity_map": None, "points": None},
    "PalmLikelihood": {"covariates": None},
    "ParametricHawkes": {
        "baseline": "constant",
        "period": None,
        "n_knots": None,
        "productivity": None,
        "start": None,
        "mask": None,
        "fdr": None,
    },
    "ResidualDisplay": {"law": "exponential", "autocorrelations": None},
}


def migrate(state: State, classes: set[str]) -> State:
    for name in classes & _ADDED_PARAMETERS.keys():
        state = _with_parameters(state, _ADDED_PARAMETERS[name])
    for name, step in _STEPS.items():
        if name in classes:
            state = step(state)
    return state


def _with_parameters(state: State, added: State) -> State:
    """Add those that are missing, also to the settings that `partial_fit` holds fixed."""
    state = added | state
    if "_partial" in state:
        partial = state["_partial"]
        settings = {name: repr(value) for name, value in added.items()} | partial["settings"]
        state["_partial"] = partial | {"settings": settings}
    return state


def _events(state: State) -> State:
    """Add what objects that were first stored in format 1 lack."""
    clock = state["_clock"]
    clock = clock | {"notation": {"rate": None} | clock["notation"]}
    return {"_fields": {}, "_is_diurnally_adjusted": False} | state | {"_clock": clock}


# No test was stored, and its null is still to be found.
_NO_VERDICT = {
    "pvalue": math.nan,
    "sign": 0,
    "null": "auto",
    "period": 0.0,
    "clock_error": 0.0,
    "is_at_the_end": False,
    "is_confounded": False,
}


def _lag_options(options: State) -> State:
    plain = {"min_lag": 0.0, "adjusted_for": None, "subtick": False}
    return {name: options.get(name, value) for name, value in plain.items()}


def _lead_lag(state: State) -> State:
    """A fit keeps its leader, which was the sign of its lag, and has no p-value."""
    if "_data" not in state:
        return state
    data = state["_data"]
    options = _lag_options(data["options"])
    if "_curve" in state:
        smoothing = state["_curve"]["bandwidth"]
    else:
        smoothing = state["bin_width_"] * data["max_lag"]["ticks"] / data["max_lag"]["value"]
    verdict = _NO_VERDICT | {"null": options["adjusted_for"] or "auto"}
    if state["leader_"] is not None:
        verdict["sign"] = 1 if state["leader_"] == state["streams_"][0] else -1
    data = data | {"options": options, "smoothing": smoothing, "verdict": verdict, "deferred": None}
    kept = {name: state[name] for name in state if name != "leader_"}
    return kept | {"_data": data, "_cache": {}}


def _kernel_lead_lag(state: State) -> State:
    if "_curve" not in state:
        return state
    selected = {"bandwidth": state["bandwidth_"], "max_lag": state["max_lag_"]}
    selected |= {"min_lag": state["min_lag"], "intensity": state["_curve"]["intensity"]}
    return state | {"selected_params_": selected}


def _lead_lag_display(state: State) -> State:
    """Its title went by the sign of the lag."""
    return state | {"leader": int(state["lag"] < 0) if state["lag"] else None}


def _neyman_scott(state: State) -> State:
    if "amplitude_" not in state:
        return state
    values = [state["amplitude_"], *state["shapes_"], *state["rates_"]]
    selected = {"max_lag": state["max_lag_"], "shift": np.nan_to_num(state["shift_"]).item()}
    return state | {"_fitted_values": np.array(values), "selected_params_": selected}


def _network(state: State) -> State:
    if "_data" not in state:
        return state
    data = dict(state["_data"])
    options = data.pop("options")
    # The delays are computed from the pairs. Those of format 1 rest on the plain maximisers.
    refinement = -1.0 if options.get("is_format_1") else 1.5
    if options.get("subtick"):
        refinement = np.inf
    untested = np.full(len(data["pair_fits"]), np.nan) if data["null"] is None else None
    added = {"options": _lag_options(options), "verdict": _NO_VERDICT}
    fits = [{"subtick": 0.0, "smoothing": fit["finest"]} | fit | added for fit in data["pair_fits"]]
    data = {"pvalues": untested} | data | {"max_refinement": refinement, "pair_fits": fits}
    return state | {"_data": data, "_cache": {}}


def _palm(state: State) -> State:
    if "params_" not in state:
        return state
    # A fit of format 1 has no trend, and took the coordinates as they came.
    state = {"_covariates": None, "_steps": None} | state
    trend = state.pop("_trend", None)
    if not state["_covariates"]:
        trend = {"intercept": math.log(state["intensity_"])}
    order = state["_row_order"]
    if order:
        order = {"gaps": order["slabs"], "bounds": order["box"], "counts": order["counts"]}
    return state | {"trend_": trend, "_row_order": order}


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
    """Format 1 has no risk per event, and its risk gets the errors of independent marks."""
    if "tail_index_" not in state or "_risk_covariance" in state:
        return state
    c = 1 + state["pareto_shape_"]
    inverse_information = np.array([[1 - state["_share"], 0, 0], [0, c**2, -c], [0, -c, 2 * c]])
    covariance = inverse_information / state["n_exceedances_"], NormalDist().inv_cdf(0.975)
    return state | {"_risk_covariance": covariance, "_history": None}


# In order, by the class or base class that each applies to.
_STEPS = {
    "Events": _events,
    "LeadLagEstimator": _lead_lag,
    "KernelLeadLag": _kernel_lead_lag,
    "LeadLagNetwork": _network,
    "LeadLagDisplay": _lead_lag_display,
    "NBNSPGammaQMLE": _neyman_scott,
    "PalmLikelihood": _palm,
    "HawkesEstimator": _hawkes,
    "ParametricHawkes": _parametric_hawkes,
    "ETAS": _etas,
    "ACD": _acd,
    "UHFGARCH": _garch,
    "MarkTailIndex": _tail_index,
}
