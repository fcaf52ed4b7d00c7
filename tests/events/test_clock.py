"""The grid of the stamps, and the origin of times."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skpointproc import Events

from ..samples import poisson_ticks

EPOCH_NS = 1_700_000_000_000_000_000
STEPS = [1, 0.1, 1e-3, 5e-5, 1e-6, 1 / 30_000, 1 / 44_100, 1 / 24_414.0625, 1 / 1024, 1 / 60]


def ticks_of(events):
    return events._ticks - events._ticks.min()


@settings(max_examples=300)
@given(
    st.integers(0, 1000),
    st.sampled_from(STEPS),
    st.sampled_from([0, 86_400, -np.pi]),
    st.sampled_from([(100, 10**4), (200, 10**6), (6000, 10**8)]),
    st.booleans(),
)
def test_floats_on_a_grid_become_its_ticks(seed, step, origin, size, shuffle):
    ticks = poisson_ticks(seed, *size)
    if shuffle:
        ticks = np.random.default_rng(seed).permutation(ticks)
    events = Events(ticks * step + origin)
    assert events.resolution == pytest.approx(step, rel=1e-8)
    np.testing.assert_array_equal(ticks_of(events), ticks - ticks.min())


@pytest.mark.parametrize(
    ("make", "resolution"),
    [
        (lambda k: k * 50 + 7, 50),
        (lambda k: (k + 1_700_000_000_000_000) / 1e6, 1e-6),
        (lambda k: (k + 57_600_000_000_000) / 1e9, 1e-9),
        (lambda k: (k / 1000 + 34_200) - 34_200, 1e-3),
        (lambda k: np.cumsum(np.diff(k, prepend=0) * 0.001), 1e-3),
        (lambda k: (k / 100).astype(np.float32), 1e-2),
        (lambda k: (k * 10**6 + EPOCH_NS).astype("M8[ns]"), 1e-3),
        (lambda k: k.astype(np.uint32), 1),
    ],
)
def test_stamps_as_they_reach_us(make, resolution):
    ticks = poisson_ticks(0, 2000, 10**5)
    events = Events(make(ticks))
    assert events.resolution == pytest.approx(resolution, rel=1e-9)
    np.testing.assert_array_equal(ticks_of(events), ticks - ticks.min())


@given(st.integers(0, 1000), st.sampled_from([1e-9, 1, 1e6]), st.sampled_from([20, 5000]))
def test_continuous_times_have_no_grid(seed, scale, size):
    assert Events(np.random.default_rng(seed).uniform(0, scale, size)).resolution == 0


@pytest.mark.parametrize("gap", np.geomspace(1e-13, 1e-5, 25))
def test_one_tiny_gap_is_no_grid(gap):
    times = np.random.default_rng(0).uniform(0, 1000, 500)
    assert Events(np.append(times, times[0] + gap)).resolution == 0


def test_one_stamp_off_the_grid_is_not_rounded():
    times = np.arange(10_000) / 1000
    times[-1] += 1e-9
    assert Events(times).resolution == 1e-9
    times[-1] += np.pi * 1e-7
    assert Events(times).resolution < 1e-9


@pytest.mark.parametrize(
    "times",
    [
        (1.7e9 + poisson_ticks(0) / 100).astype(np.float32),
        (EPOCH_NS + poisson_ticks(0)).astype(float),
        (34_200 + poisson_ticks(0, 5000, 23_400_000) / 1000).astype(np.float32),
    ],
)
def test_lost_precision_warns(times):
    with pytest.warns(UserWarning, match="lost their precision"):
        Events(times, max_gap=np.inf)


def test_times_and_origin():
    assert Events([EPOCH_NS + 1, EPOCH_NS]).times.tolist() == [EPOCH_NS + 1, EPOCH_NS]
    events = Events([34_200_000, 34_200_001], unit="ms")
    assert (events.times.tolist(), events.origin) == ([34_200, 34_200.001], 0)
    events = Events([EPOCH_NS + 1], unit="ns")
    assert (events.times.tolist(), events.origin) == ([80_000.000000001], EPOCH_NS - 8 * 10**13)
    events = Events(pd.DatetimeIndex(["2024-07-01 21:30"], tz="America/New_York"))
    assert events.times.tolist() == [21.5 * 3600]
    assert events.origin == pd.Timestamp("2024-07-01", tz="America/New_York")
