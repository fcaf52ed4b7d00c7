"""From stored format 4 to format 5, where fits in space know their reference system and trend.

The names and values here are those of the two formats. They must not follow later changes to the
package.
"""

from typing import Any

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


# In order, by the class or base class that each applies to.
_STEPS = {"PalmLikelihood": _palm}
