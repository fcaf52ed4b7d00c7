"""The number of the format, and state that was stored without some of today's entries."""

import copy

import joblib
import numpy as np
import pytest

from skpointproc import Events, KernelLeadLag, LeadLagNetwork, PalmLikelihood
from skpointproc._storage._state import FORMAT, FORMAT_KEY
from skpointproc.model_selection import EventSplit
from skpointproc.plotting import LeadLagDisplay
from skpointproc.preprocessing import EventFeatures, MergeTies

from ..samples import poisson_ticks

TICKS = poisson_ticks(0)
ITEMS = [
    Events([1, 2]),
    KernelLeadLag(),
    PalmLikelihood(),
    MergeTies(),
    EventFeatures(KernelLeadLag()),
    EventSplit(),
    LeadLagDisplay(np.arange(2), np.ones(2), lag=0),
]


class Subclass(KernelLeadLag):
    def __init__(self, reach=50):
        super().__init__(max_lag=reach)
        self.reach = reach


def restored(kind, state):
    item = kind.__new__(kind)
    item.__setstate__(state)
    return item


@pytest.mark.parametrize("item", ITEMS, ids=lambda item: type(item).__name__)
def test_a_later_format_is_refused(item):
    state = item.__getstate__()
    assert state[FORMAT_KEY] == FORMAT
    assert FORMAT_KEY not in vars(item).keys() | vars(restored(type(item), state)).keys()
    with pytest.raises(ValueError, match=f"format {FORMAT + 1}.*Upgrade skpointproc"):
        restored(type(item), state | {FORMAT_KEY: FORMAT + 1})


def test_copies_joblib_and_subclasses(tmp_path):
    events = Events.from_streams([TICKS, TICKS + 3], unit="ms")
    model = Subclass(0.05).fit(events)
    joblib.dump((model, events), tmp_path / "stored")
    for other, X in (joblib.load(tmp_path / "stored"), copy.deepcopy((model, events))):
        assert other.reach == 0.05
        assert other.score(X) == model.score(events)
        assert other.confidence_interval() == model.confidence_interval()


def test_a_parameter_that_was_added_later_gets_its_default():
    state = LeadLagNetwork(fdr=0.01).__getstate__()
    del state["verbose"], state[FORMAT_KEY]
    assert restored(LeadLagNetwork, state).get_params() == LeadLagNetwork(fdr=0.01).get_params()


def test_a_display_stored_without_its_band_is_drawn():
    state = ITEMS[-1].__getstate__()
    del state["band"], state["interval"], state[FORMAT_KEY]
    assert not restored(LeadLagDisplay, state).plot().ax_.collections


def test_an_estimator_stored_without_its_events_still_works():
    state = KernelLeadLag().fit([TICKS, TICKS + 3]).__getstate__()
    del state["_data"], state[FORMAT_KEY]
    table = state["_curve"]["pairs"]["table"]
    state["_curve"] = state["_curve"] | {"pairs": {"table": (table["lags"], table["weights"])}}
    model = restored(KernelLeadLag, state)
    assert model.pair_correlation(3) > 100
    assert model.summary().loc["lag"].isna().tolist() == [False, True, True, True]
    with pytest.raises(ValueError, match="Fit it again"):
        model.confidence_interval()
