from typing import Any

import numpy as np

State = dict[str, Any]

# The words by which the notes of a network's pairs named their findings.
_FINDINGS = {
    "end of the search": "end_of_search",
    "far coarser than the": "unequal_clocks",
    "coarser than their resolution": "hidden_grid",
    "edge of a hole": "dead_time",
    "equal stamps": "duplicates",
}


def _lead_lag(state: State) -> State:
    if "_data" not in state:
        return state
    options = {"min_lag": 0.0, "adjusted_for": None, "subtick": False} | state["_data"]["options"]
    options.pop("is_format_1", None)
    return state | {"_data": state["_data"] | {"options": options}}


def _network(state: State) -> State:
    if "_data" not in state:
        return state
    data = state["_data"]
    # The delays are computed from the pairs. Those of format 1 rest on the plain maximisers.
    refinement = -1.0 if data["options"].get("is_format_1") else 1.5
    if data["options"].get("subtick"):
        refinement = np.inf
    untested = np.full(len(data["pair_fits"]), np.nan) if data["null"] is None else None
    fits = [
        {"subtick": 0.0}
        | fit
        | {"findings": tuple(name for words, name in _FINDINGS.items() if words in fit["note"])}
        for fit in data["pair_fits"]
    ]
    data = {"pvalues": untested} | data | {"max_refinement": refinement, "pair_fits": fits}
    return _lead_lag(state | {"_data": data, "_cache": {}})


STEPS = {"LeadLagEstimator": _lead_lag, "LeadLagNetwork": _network}
