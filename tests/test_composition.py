"""The package among scikit-learn's, joblib's and other libraries' own objects and settings."""

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from skpointproc import Events, ParametricHawkes, simulate
from skpointproc._core import runtime
from skpointproc.model_selection import EventSplit, fit_by
from skpointproc.preprocessing import DiurnalAdjuster, HistoryFeatures, IntensityFeatures

EVENTS = simulate.hawkes([1], [[0.5]], 5, 300, random_state=0)


def test_a_frozen_estimator_keeps_its_fit():
    model = ParametricHawkes(decay=5).fit(EVENTS[:200])
    frozen = pytest.importorskip("sklearn.frozen").FrozenEstimator(model)
    assert_allclose(IntensityFeatures(frozen).fit_transform(EVENTS)[:, 0], model.predict(EVENTS))
    table = fit_by(frozen, EVENTS, 100)
    assert_allclose(table["spectral_radius"], model.spectral_radius_)


def test_times_are_routed_through_a_pipeline():
    times = np.arange(10.0, 300, 10)
    with sklearn.config_context(enable_metadata_routing=True):
        model = make_pipeline(HistoryFeatures([1]).set_transform_request(times=True), Ridge())
        assert (
            model.fit(EVENTS, np.sin(times), times=times).predict(EVENTS, times=times[:3]).size == 3
        )


def test_threads_under_a_preference_for_processes():
    with joblib.parallel_config(prefer="processes"):
        assert runtime.run(abs, [(-1,), (-2,)], 2) == [1, 2]


def test_a_cache_that_cannot_be_written(monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(runtime.FunctionCache, "save_overload", full_disk)
    assert runtime.jit(lambda x: x + 1)(1) == 2


def test_forward_folds_never_train_on_the_future():
    days = np.repeat(np.arange(1, 13), 50)
    times = np.tile(np.linspace(0, 1, 50), 12)
    numbered = Events(times, realizations=[f"day{day}" for day in days], window=(0, 1))
    for train, test in EventSplit(3, forward=True).split(numbered):
        assert days[train].max() < days[test].min()
    named = Events(
        times,
        realizations=pd.date_range("2024", periods=12, freq="MS").month_name()[days - 1],
        window=(0, 1),
    )
    with pytest.raises(ValueError, match="which came first"):
        next(EventSplit(3, forward=True).split(named))


def test_the_adjuster_keeps_the_wall_clock_of_its_fit():
    rng = np.random.default_rng(0)
    seconds = np.sort(86_400 * (rng.integers(5, size=5000) + rng.beta(2, 2, 5000)))
    stamps = pd.Timestamp("2024-01-08", tz="America/New_York") + pd.to_timedelta(seconds, "s")
    step = DiurnalAdjuster().fit(Events(stamps))
    assert_allclose(
        *(step.transform(Events(own)).times for own in (stamps, stamps.tz_convert("UTC")))
    )


@pytest.mark.slow
def test_neo_objects_keep_their_names_and_their_time():
    neo = pytest.importorskip("neo")
    block = neo.Block()
    for names in (["slow", "fast"], ["fast", "slow"]):
        trains = [
            neo.SpikeTrain(np.arange(2 if n == "slow" else 9), 10, "s", name=n) for n in names
        ]
        block.segments.append(neo.Segment())
        block.segments[-1].spiketrains.extend(trains)
    for X in (block, block.segments):
        assert np.bincount(Events.from_streams(X).streams).tolist() == [4, 18]
    assert len(Events.from_streams(neo.Group(trains))) == 11
    with pytest.warns(UserWarning, match="7 of 11 events"):
        common = Events.from_streams([trains[0], neo.SpikeTrain([1, 2], 4.5, "s")])
    assert common.windows.tolist() == [[0, 4.5]]


@pytest.mark.slow
def test_a_dict_of_groups_holds_realizations():
    nap = pytest.importorskip("pynapple")
    group = nap.TsGroup({5: nap.Ts(np.arange(1.0, 9))}, time_support=nap.IntervalSet(0, 10))
    events = Events.from_streams({"pre": group, "post": group})
    assert sorted(events.realizations) == ["post"] * 8 + ["pre"] * 8


@pytest.mark.slow
def test_a_sorting_keeps_its_start_and_its_pauses():
    si = pytest.importorskip("spikeinterface.core")
    traces = [np.zeros((3000, 1), "int8")]
    late, paused = si.NumpyRecording(traces, 300, t_starts=[3.0]), si.NumpyRecording(traces, 300)
    paused.set_times(np.arange(3000) / 300 + 600 * (np.arange(3000) >= 1500), with_warning=False)
    for recording, windows in ((late, [[3, 13]]), (paused, [[0, 5], [605, 610]])):
        sorting = si.NumpySorting.from_unit_dict({1: np.arange(5, 3000, 10)}, 300)
        sorting.register_recording(recording)
        events = Events.from_streams(sorting)
        assert_allclose(events.times, sorting.get_unit_spike_train(1, return_times=True))
        assert_array_equal(events.windows.round(), windows)


def test_spike_times_that_start_anew_are_refused():
    units = pd.DataFrame({"spike_times": [np.tile(np.arange(50.0), 2), np.arange(100.0)]})
    with pytest.raises(ValueError, match=r"steps back.*row 50 .*unit 0"):
        Events(units)
