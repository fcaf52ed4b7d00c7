"""From stored format 1, whose state had positional tuples and private classes, to format 2.

The names here are those of the two formats. They must not follow later changes to the package.
"""

from typing import Any

State = dict[str, Any]

_STREAM, _TABLE, _LENGTH = "ticks offsets", "lags weights", "value ticks"


def migrate(state: State, classes: set[str]) -> State:
    for step, names in _STEPS.items():
        if classes & names:
            state = step(state)
    return state


def _named(values: Any, names: str) -> Any:
    """A tuple as a dict, or each of a list of tuples."""
    if isinstance(values, list):
        return [_named(item, names) for item in values]
    return values and dict(zip(names.split(), values, strict=True))


def _with_names(state: State, **fields: str) -> State:
    """With those tuples as dicts, where the state has them, and with the clock's new key."""
    state = {"timescale" if key == "ruler" else key: value for key, value in state.items()}
    return state | {key: _named(state[key], names) for key, names in fields.items() if key in state}


def _events(state: State) -> State:
    clock = _with_names(dict(vars(state["_clock"])))
    clock |= {key: dict(vars(clock[key])) for key in ("notation", "timescale")}
    state = _with_names(state, _streams="codes names", _windows="bounds realizations")
    return state | {"_clock": clock}


def _totals(totals: State) -> State:
    moments = "sums later earlier times counts"
    lags = {"table": _TABLE, "blocks": _TABLE, "max_lag": _LENGTH, "shift": _LENGTH}
    return _with_names(totals, **lags, spread=moments, as_stamped=moments)


def _incremental(state: State) -> State:
    if "_partial" not in state:
        return state
    partial = _with_names(state["_partial"])
    totals = partial["totals"] and _totals(partial["totals"])
    state["_partial"] = partial | {"totals": totals}
    if "_data" in state:  # the fit may share the totals, or have older ones
        fitted = state["_data"]["totals"]
        fitted = totals if fitted is partial["totals"] else _totals(fitted)
        state["_data"] = state["_data"] | {"totals": fitted}
    return state


def _lead_lag(state: State) -> State:
    if "_curve" in state:
        unadjusted = {"min_lag": 0.0, "intensity": "constant"}
        pairs = _with_names(state["_curve"]["pairs"], table=_TABLE, streams=_STREAM)
        state["_curve"] = _with_names(state["_curve"]) | {"pairs": pairs} | unadjusted
    if "_data" in state:
        data = state["_data"] = _with_names(state["_data"], max_lag=_LENGTH, streams=_STREAM)
        data |= {"options": {"is_format_1": True}, "origin": 0.0}
        data |= {"layout": _with_names(data["layout"])} if "layout" in data else {}
    return state


def _network(state: State) -> State:
    if "_data" in state:
        data = _lead_lag(state)["_data"]
        fits = _named(data.pop("links"), "lag maximizers max_lag finest note")
        data["pair_fits"] = [_with_names(fit, max_lag=_LENGTH) for fit in fits]
    return state


def _neyman_scott(state: State) -> State:
    if "_histograms" in state:
        state["_histograms"] = _named(state["_histograms"], "even narrowing")
        cells = dict.fromkeys(("even", "narrowing"), "edges counts")
        state["_histograms"] = _with_names(state["_histograms"], **cells)
    return state


def _palm(state: State) -> State:
    state = _with_names(
        state, _choice="model field_covariance nu d", _histogram="edges seen chance"
    )
    if "_layout" in state:
        state["_row_order"] = _named(state.pop("_layout"), "slabs box counts")
    return state


def _parametric_hawkes(state: State) -> State:
    if "_family" not in state:
        return state
    family = state.pop("_family")
    if state["exponent_"] is not None:
        name, settings = "power_law", _named(family, "slowest fastest")
    else:
        n_components, n_weights, is_signed = family
        is_sum = state["decay_"].ndim == 3
        name = "laguerre" if is_signed else "sum_exponential" if is_sum else "exponential"
        settings = {"order": n_components * n_weights}
    state["_kernel"] = {"name": name, "settings": settings}
    return _with_names(state, _arrays="weights shapes covariance")


def _mark_curves(state: State) -> State:
    if "_curves" in state:
        names = dict.fromkeys(state["_curves"], "values errors quantiles")
        state["_curves"] = _with_names(state["_curves"], **names)
        state["_predictor"] = _named(state.pop("_rule"), "intercepts slopes limits explained")
    return _with_names(state, _hill="thresholds counts estimates")


def _features(state: State) -> State:
    if "_meaning" in state:
        state["_convention"] = _named(state.pop("_meaning"), "time_unit pair")
    return state


# In order, each with the public classes that it applies to.
_STEPS = {
    _events: {"Events"},
    _incremental: {"KernelLeadLag", "LepskiCV", "DSEstimator", "NBNSPGammaQMLE", "CumulantHawkes"},
    _lead_lag: {"KernelLeadLag", "LepskiCV", "DSEstimator"},
    _network: {"LeadLagNetwork"},
    _neyman_scott: {"NBNSPGammaQMLE"},
    _palm: {"PalmLikelihood"},
    _parametric_hawkes: {"ParametricHawkes"},
    _mark_curves: {"MarkMoments", "MarkTailIndex"},
    _features: {"EventFeatures"},
}
