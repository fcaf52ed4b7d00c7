"""What is said of a time, given the earlier events, does not change with the later ones."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

from skpointproc import ACD, ETAS, UHFGARCH, Connectivity, CumulantHawkes, Events, ParametricHawkes

from .test_contract import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MODELS = {
    "cumulant": CumulantHawkes(support=5),
    "cumulant, trend": CumulantHawkes(support=5, baseline="trend"),
    "exponential": ParametricHawkes(decay=1.0),
    "simultaneous": ParametricHawkes(decay=1.0, ties="simultaneous", history="steady"),
    "marked": ParametricHawkes(decay=1.0, productivity="power", baseline="periodic", period=900),
    "connectivity": Connectivity(lags=(0, 2), fdr=0.5),
    "etas": ETAS(streams=[0]),
    "acd": ACD(streams=0, order=(2, 2)),
    "garch": UHFGARCH(streams=0),
}
# These describe pairs of events in either order, and say so.
TWO_SIDED = ["LeadLag", "DSEstimator", "Lepski", "NBNSP", "Mark", "Palm", "Extremal"]


def feeds(tick):
    """Two streams whose lead flips half-way, so that any rule read off later ties would show."""
    rng = np.random.default_rng(0)
    first = rng.uniform(5, 9990, 600)
    first = np.append(first, first[:300] + rng.exponential(1, 300))
    second = first + np.where(first < 5000, -0.3, 0.5) + rng.normal(0, 0.3, 900)
    times = np.floor(np.append(first, second) / tick) * tick
    return times, np.repeat([0, 1], 900), 0.1 + rng.exponential(0.5, 1800)


@cache
def fitted(name, tick):
    times, streams, marks = feeds(tick)
    early = times < 4000
    model = clone(MODELS[name])
    return model.fit(Events(times[early], streams[early], marks[early], window=(0, 4000)))


def test_every_estimator_is_here_or_two_sided():
    causal = {type(model) for model in MODELS.values()}
    others = [kind.__name__ for kind in ESTIMATORS if kind not in causal]
    assert [name for name in others if not any(part in name for part in TWO_SIDED)] == []


@pytest.mark.slow
# UHFGARCH refuses ties.
@pytest.mark.parametrize(
    ("name", "tick"), [(n, tick) for n in MODELS for tick in (1, 1e-6) if (n, tick) != ("garch", 1)]
)
@settings(max_examples=6)
@given(st.integers(200, 9000), st.sampled_from(["delete", "move"]))
def test_later_events_change_nothing(name, tick, cut, change):
    model, (times, streams, marks) = fitted(name, tick), feeds(tick)
    past = times <= cut
    whole = Events(times, streams, marks, window=(0, 11_000))
    if change == "delete":
        other, rows = Events(times[past], streams[past], marks[past], window=(0, cut + 1)), ...
    else:
        later = np.where(past, times, times + 7), np.where(past, streams, 1 - streams)
        other, rows = Events(*later, np.where(past, marks, 9 * marks), window=(0, 11_000)), past
    for method in ("predict", "transform", "background_probability", "residuals"):
        if hasattr(model, method):
            before, after = (getattr(model, method)(X) for X in (whole, other))
            assert np.isfinite(before[past]).any()
            assert_allclose(after[rows], before[past], rtol=1e-9, atol=1e-9)
    if hasattr(model, "intensity"):
        before, after = (model.intensity(X, times[past]) for X in (whole, other))
        assert_allclose(after, before, rtol=1e-9)
