"""The transformers that change windows or stamps."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from skpointproc import Events, KernelLeadLag, simulate
from skpointproc.metrics import cross_correlogram
from skpointproc.preprocessing import Jitter, SplitWindows, TimeOfDay

from ..samples import allow_doubts

ZONES = ["America/New_York", "Australia/Lord_Howe", "America/Sao_Paulo", "Asia/Kolkata"]
# Days before the clocks changed in one of those zones.
DAYS = ["2018-03-09", "2018-11-02", "2018-03-30", "2018-10-05", "2018-02-16"]


def clock(minutes):
    return f"{minutes // 60 % 24:02}:{minutes % 60:02}"


@pytest.mark.slow
@given(
    st.sampled_from(ZONES),
    st.sampled_from(DAYS),
    st.integers(0, 95),
    st.lists(st.integers(1, 95), min_size=1, max_size=3, unique=True).filter(lambda x: len(x) % 2),
)
def test_sessions_beside_the_wall_clock_of_every_minute(zone, day, start, later):
    """Events fall on the half minute, so that each stands for a minute of observed time."""
    minutes = pd.date_range(day, periods=4 * 1440 + 1, freq="min", tz="UTC").tz_convert(zone)
    stamps = minutes[:-1] + pd.Timedelta("30s")
    edges = [15 * (start + k) for k in (0, *sorted(later))]
    step = TimeOfDay(
        clock(edges[0]), clock(edges[-1]), breaks=[[*map(clock, edges[1:-1])]] if later[1:] else []
    )
    kept = step.fit_transform(Events(stamps, window=minutes[[0, -1]]))
    since_start = (stamps.hour * 60 + stamps.minute - edges[0]) % 1440 + edges[0]
    expected = np.searchsorted(edges, since_start, "right") % 2 == 1
    assert kept.to_frame()["time"].tolist() == stamps[expected].tolist()
    assert np.diff(kept.windows).sum() == 60 * expected.sum()
    assert len(kept.windows) == (np.diff(expected, prepend=0) == 1).sum()
    low, high = kept.windows[kept.window_index].T
    assert ((low < kept.times) & (kept.times < high)).all()


NEW_YORK = pd.to_datetime(
    ["2024-03-08 09:30", "2024-03-11 09:29:59.999999999", "2024-03-11 16:00"], format="ISO8601"
).tz_localize("America/New_York")


@pytest.mark.parametrize(
    ("stamps", "unit", "timezone"),
    [
        (NEW_YORK, None, None),
        (NEW_YORK.tz_convert("UTC"), None, "America/New_York"),
        (NEW_YORK.tz_convert("Asia/Tokyo"), None, "America/New_York"),
        (NEW_YORK.tz_localize(None), None, None),
        (NEW_YORK.asi8, "ns", "America/New_York"),
        (NEW_YORK.tz_localize(None) - pd.Timestamp("2024-03-08"), None, None),
    ],
)
def test_every_kind_of_stamp_to_the_nanosecond(stamps, unit, timezone):
    events = Events(stamps, marks=[1, 2, 3], unit=unit, max_gap=np.inf)
    kept = TimeOfDay(dt.time(9, 30), dt.timedelta(hours=16), timezone=timezone).fit_transform(
        events
    )
    assert kept.marks.tolist() == [1, 3]
    assert np.diff(kept.windows).ravel().tolist() == [23_400] * 4


def test_sessions_of_realizations_and_floats():
    window = {"mon": (0, 86_400), "tue": (36_000.5, 40_000), "wed": (60_000, 70_000)}
    labels = ["tue", "mon", "wed", "mon"]
    events = Events([36_000.5, 57_600, 65_000, 100.25], None, None, labels, window=window, unit="s")
    kept = TimeOfDay("09:30", "16:00").fit_transform(events)
    assert kept.realizations.tolist() == ["tue", "mon"]
    assert kept.windows.tolist() == [[34_200, 57_600], [36_000.5, 40_000]]


@allow_doubts
def test_rates_leave_out_the_night():
    events = simulate.poisson([0.2, 0.2], 3 * 86_400, random_state=0)
    events = Events(events.times, events.streams, window=(0, 3 * 86_400), unit="s")
    model = KernelLeadLag(bandwidth=5, max_lag=50).fit(
        TimeOfDay("22:00", "03:00").fit_transform(events)
    )
    assert len(model.windows_) == 4
    assert model.pair_correlation(np.arange(-50, 50)).mean() == pytest.approx(1, abs=0.02)


def test_a_fold_in_the_night_is_empty_but_a_fit_is_refused():
    night, step = Events([10, 20], unit="s"), TimeOfDay("09:30", "16:00")
    with pytest.warns(UserWarning, match="before the search"):
        assert step.transform(night).windows.shape == (0, 2)
    with pytest.raises(ValueError, match=r"No event lies between.*unit"):
        step.fit(night)


@pytest.mark.parametrize(
    ("step", "events", "message"),
    [
        (TimeOfDay("9.30"), Events([1], unit="s"), "start must hold a time of day"),
        (TimeOfDay(end=16), Events([1], unit="s"), "end must hold a time of day"),
        (TimeOfDay("09:00", "15:00", breaks=[("08:00", "10:00")]), Events([1]), "inside"),
        (TimeOfDay(breaks=[("12:00", "11:00")]), Events([1]), "start before"),
        (TimeOfDay(breaks=["12:00"]), Events([1]), "list of"),
        (TimeOfDay(), Events([1]), "State their unit"),
        (TimeOfDay(), Events(NEW_YORK.tz_convert("UTC")[:1]), "timezone='America"),
        (TimeOfDay(), Events(NEW_YORK.asi8[:1], unit="ns"), "timezone='America"),
        (TimeOfDay(timezone="UTC"), Events([34_200], unit="s"), "wall clock already"),
        (TimeOfDay(timezone="Mars/Olympus"), Events(NEW_YORK[:1]), "timezone must be a name"),
        (SplitWindows(1), [Path("monday.csv")], "with this step inside"),
        (SplitWindows(1), [pd.DataFrame({"time": [1]})], "list of data sets"),
        (SplitWindows(), Events([1]), "Set length or silence"),
        (SplitWindows(1e-9), Events([1, 5]), "Raise length"),
        (SplitWindows("1s"), Events([1, 5]), "plain numbers"),
        (Jitter(), Events(NEW_YORK.asi8[:1] + np.arange(20)), "Raise width"),
        (Jitter(streams="c"), Events([1, 2]), "streams must name"),
    ],
)
def test_refusals(step, events, message):
    with pytest.raises(ValueError, match=message):
        step.fit_transform(events)


@given(
    st.lists(st.integers(0, 60), min_size=1, max_size=20),
    st.integers(1, 70),
    st.sampled_from([(1, 0), (0.1, 0), (1 / 3, 0), (1 / 30_000, 0), (1, 17 * 10**17)]),
)
def test_equal_lengths_share_out_rows_and_time(times, length, scale):
    factor, origin = scale
    windows = [(origin + a * factor, origin + b * factor) for a, b in ((0, 30), (30, 60))]
    events = Events(origin + np.array(times) * factor, window=windows)
    split = SplitWindows(length * factor).fit_transform(events)
    starts = np.array([*range(0, 30, length), *range(30, 60, length)])
    np.testing.assert_array_equal(split.times, events.times)
    np.testing.assert_allclose(split.windows[:, 0] - origin, starts * factor)
    np.testing.assert_allclose(split.windows[:, 1] - origin, [*starts[1:] * factor, 60 * factor])
    np.testing.assert_array_equal(split.window_index, starts.searchsorted(times, "right") - 1)


def test_silences_are_cut_out_before_the_lengths():
    events = Events([9, 1, 2, 20, 22, 35], window=[(0, 25), (30, 40)])
    split = SplitWindows(silence=6).fit_transform(events)
    assert split.windows.tolist() == [[0, 2], [9, 9], [20, 25], [30, 40]]
    assert split.window_index.tolist() == [1, 0, 0, 2, 2, 3]
    assert len(SplitWindows(3, silence=6).fit_transform(events).windows) == 1 + 1 + 2 + 4


KINDS = {
    "integers": (lambda ms: ms, "ms"),
    "floats": (lambda ms: ms / 1000, None),
    "datetimes": (lambda ms: (17 * 10**11 + ms).astype("M8[ms]"), None),
    "epoch": (lambda ms: (17 * 10**11 + ms) * 10**6, "ns"),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("width", "moves"), [(None, (0, 1e-3)), (0.01, (-5e-3, 0.01))])
def test_moves_are_uniform_and_only_of_the_chosen_streams(kind, width, moves):
    stamp, unit = KINDS[kind]
    ms = np.random.default_rng(0).integers(10, 990, 4000)
    events = Events(stamp(ms), np.arange(4000) % 2, window=stamp(np.array([0, 1000])), unit=unit)
    moved = Jitter(width, streams=1, random_state=0).fit_transform(events)
    change = moved.times - events.times
    assert np.abs(change[::2]).max() < 1e-10
    assert stats.kstest(change[1::2], stats.uniform(*moves).cdf).pvalue > 0.001
    np.testing.assert_array_equal(moved.windows, events.windows)
    np.testing.assert_allclose(events.times - events.windows[0, 0], ms / 1000, atol=1e-10)


@pytest.mark.parametrize("width", [None, 30, 1000])
def test_an_even_spread_stays_even_and_inside_its_window(width):
    events = Events(np.random.default_rng(0).integers(100, size=5000), window=(0, 100))
    moved = Jitter(width, random_state=1).fit_transform(events).times
    assert 0 <= moved.min() < moved.max() <= 100
    assert stats.chisquare(np.histogram(moved, 5, (0, 100))[0]).pvalue > 0.001


@given(st.permutations(range(12)))
def test_jitter_does_not_depend_on_the_order_of_the_rows(order):
    frame = pd.DataFrame(
        {"time": np.arange(12) // 4, "stream": np.arange(12) % 2, "mark": range(12)}
    )
    step = Jitter(0.7, random_state=0)
    moved = step.fit_transform(frame.iloc[order]).times
    np.testing.assert_array_equal(moved, step.fit_transform(frame).times[order])


def test_a_few_stamps_do_not_show_their_tick():
    with pytest.warns(UserWarning, match="Set width"):
        assert Jitter().fit_transform(Events([120, 480])).times.tolist() == [120, 480]


def test_seconds_before_1970_have_a_time_of_day():
    quakes = Events([-157_766_400, -157_730_000], unit="s")
    assert len(TimeOfDay("09:00", "17:00", timezone="Asia/Tokyo").fit_transform(quakes)) == 1


def test_jitter_blurs_a_sharp_lag_but_keeps_its_pairs():
    events = simulate.scenario("ns_gamma_1", 4000, random_state=0)
    before, after = (
        cross_correlogram(X, 0.01, 1)[1]
        for X in (events, Jitter(0.4, random_state=0).fit_transform(events))
    )
    assert after.max() < before.max() / 5
    assert after.sum() == pytest.approx(before.sum(), rel=0.02)
