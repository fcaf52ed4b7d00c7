"""From stored format 2 to format 3, where nothing is left to the defaults of a class.

A pickle of format 2 may hold a fit of format 1 that was opened and stored again. The names and
values here are those of the two formats. They must not follow later changes to the package.
"""

from typing import Any

from . import _pending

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
    return _pending.migrate(state, classes)


def _with_parameters(state: State, added: State) -> State:
    """Add those that are missing, also to the settings that `partial_fit` holds fixed."""
    state = added | state
    if "_partial" in state:
        partial = state["_partial"]
        settings = {name: repr(value) for name, value in added.items()} | partial["settings"]
        state["_partial"] = partial | {"settings": settings}
    return state
