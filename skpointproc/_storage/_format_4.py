"""From stored format 4 to format 5, where more fits record what they inferred.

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


def _palm(state: State) -> State:
    """Coordinates were taken as they came, in a box unless a window was given."""
    if "params_" not in state:
        return state
    return state | {
        "selected_params_": {"covariates": state["_covariates"], "radius": state["radius_"]},
        "_params": state["params_"],
        "_surface": None,
        "_levels": {},
        "_system": None,
        "_shape": "box",
        "_is_regular": False,
        "_drops_repeats": False,
    }


def _connectivity(state: State) -> State:
    """No event was left out, and a p-value was that of the best shape."""
    if "pvalues_" in state:
        state |= {"responses_": np.empty((0, 2)), "_shape_pvalues": state["pvalues_"]}
    return state | {"condition": None}


def _etas(state: State) -> State:
    """Every event from ``start`` on was scored."""
    state = state | {"baseline": "auto"}
    if "params_" not in state:
        return state
    return state | {
        "_skips": False,
        "_largest": state["max_magnitude_"],
        "incomplete_": np.empty((0, 2)),
    }


# In order, by the class or base class that each applies to.
_STEPS = {
    "PalmLikelihood": _palm,
    "Connectivity": _connectivity,
    "ETAS": _etas,
    "PalmDisplay": lambda state: state | {"pvalue": None},
    "EstimateDisplay": lambda state: state | {"groups": None, "kind": "line"},
}
