"""From stored format 2 to format 3: the cluster estimators."""

import math
from typing import Any

State = dict[str, Any]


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


STEPS = {"PalmLikelihood": _palm}
