"""The containers of other libraries, made by those libraries."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skpointproc import Events, KernelLeadLag, LeadLagNetwork, ParametricHawkes
from skpointproc.exceptions import ClockWarning

pytestmark = pytest.mark.slow  # importing them takes long
RATE = 30_000
FIRST = np.unique(np.random.default_rng(0).integers(100, 100 * RATE - 200, 1500))
SAMPLES = {3: FIRST, 7: FIRST + 61, 9: FIRST + 150}
SECONDS = {unit: samples / RATE for unit, samples in SAMPLES.items()}


def assert_same_as_samples(X, window=None):
    events = Events(X)
    assert events.resolution == pytest.approx(1 / RATE)
    if window is not None:
        assert_allclose(events.windows, window)
    assert_allclose(np.sort(events.times), np.sort(np.concatenate([*SECONDS.values()])))
    network = LeadLagNetwork().fit(X)
    assert network.time_unit_ == "s"
    assert_allclose(network.lags_[0], [0, 61 / RATE, 150 / RATE], rtol=1e-9)


def test_pynapple_group():
    nap = pytest.importorskip("pynapple")
    support = nap.IntervalSet(0, 100)
    group = nap.TsGroup({unit: nap.Ts(t) for unit, t in SECONDS.items()}, time_support=support)
    assert Events(group).stream_names == (3, 7, 9)
    assert_same_as_samples(group, [[0, 100]])


def test_pynapple_series_and_intervals():
    nap = pytest.importorskip("pynapple")
    support = nap.IntervalSet([0, 10], [5, 20])
    events = Events(nap.Tsd(np.array([1.0, 2, 12]), np.array([50.0, 51, 52]), time_support=support))
    assert_array_equal(events.times, [1, 2, 12])
    assert_array_equal(events.marks, [50, 51, 52])
    assert_array_equal(events.windows, [[0, 5], [10, 20]])
    assert_array_equal(Events([1000, 12_000], window=support, unit="ms").windows, events.windows)
    assert_array_equal(events.restrict(nap.IntervalSet(1.5, 11)).windows, [[1.5, 5], [10, 11]])
    table = nap.TsdFrame(
        np.array([1.0, 2]), np.array([[9.0, 11], [10, 12]]), columns=["bid", "ask"]
    )
    assert_array_equal(Events(table).fields["ask"], [11, 12])


def test_neo_trains_in_mixed_units():
    neo = pytest.importorskip("neo")
    trains = [neo.SpikeTrain(t, units="s", t_stop=100) for t in SECONDS.values()]
    trains[1] = trains[1].rescale("ms")
    assert KernelLeadLag(max_lag="10ms").fit(trains[:2]).lag_ == pytest.approx(61 / RATE)
    segment, block = neo.Segment(), neo.Block()
    segment.spiketrains.extend(trains)
    assert_same_as_samples(segment, [[0, 100]])
    block.segments.extend([segment, neo.Segment()])
    block.segments[1].spiketrains.extend([train[:0] for train in trains])
    assert_array_equal(Events(block).windows, [[0, 100], [0, 100]])
    block.segments.append(neo.Segment())
    with pytest.raises(ValueError, match="Realization 2"):
        Events(block)


def test_a_train_observed_for_less_time_is_reported():
    neo = pytest.importorskip("neo")
    trains = [neo.SpikeTrain([1, 2], units="s", t_stop=stop) for stop in (10, 100)]
    with pytest.warns(ClockWarning, match="observed for only a part"):
        events = Events.from_streams(trains)
    assert_array_equal(events.restrict((0, 10)).windows, [[0, 10]])


def test_spikeinterface_sorting():
    core = pytest.importorskip("spikeinterface.core")
    sorting = core.NumpySorting.from_unit_dict([SAMPLES], RATE)
    assert_same_as_samples(sorting)
    assert_array_equal(Events(sorting).to_streams()[7], SAMPLES[7])
    recording = core.generate_recording(1, RATE, [100.0])
    analyzer = core.create_sorting_analyzer(sorting, recording, sparse=False)
    assert_array_equal(Events(analyzer).windows, [[0, 100]])
    sorting.register_recording(recording)
    assert_array_equal(Events(sorting).windows, [[0, 100]])
    assert len(Events(core.NumpySorting.from_unit_dict([SAMPLES] * 2, RATE)).windows) == 2
    with pytest.raises(ValueError, match="30000 Hz"):
        Events(sorting, unit="ms")


def test_nwb_units():
    units = pytest.importorskip("pynwb.misc").Units(name="units")
    for unit, times in SECONDS.items():
        units.add_unit(id=unit, spike_times=times, obs_intervals=np.array([[0.0, 100.0]]))
    for table in (units, units.to_dataframe()):
        assert Events(table).stream_names == (3, 7, 9)
        assert_same_as_samples(table, [[0, 100]])


@pytest.mark.filterwarnings("ignore:.*matplotlib")
def test_tick_simulations():
    hawkes = pytest.importorskip("tick.hawkes")
    options = {"end_time": 2000, "seed": 0, "verbose": False}
    one = hawkes.SimuHawkesExpKernels([[0.0, 0.0], [0.5, 0.0]], 3.0, [0.5, 0.2], **options)
    several = hawkes.SimuHawkesMulti(one, n_simulations=3)
    several.simulate(), one.simulate()
    assert_array_equal(Events(one).windows, [[0, 2000]])
    assert_array_equal(Events(several).windows, [[0, 2000]] * 3)
    for X in (several, several.timestamps):
        model = ParametricHawkes(decay=3.0).fit(X)
        assert len(model.windows_) == 3
        assert_allclose(model.branching_matrix_, [[0, 0], [0.5, 0]], atol=0.05)
