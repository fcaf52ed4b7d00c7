"""`Events`: its columns, and the methods that make new events of old ones."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skpointproc import (
    ACD,
    Events,
    KernelLeadLag,
    MarkMoments,
    ParametricHawkes,
    preprocessing,
)
from skpointproc.events._views import as_events
from skpointproc.exceptions import ClockWarning

from ..samples import poisson_ticks


def test_rows_keep_their_order():
    events = Events([3, 1, 2], ["b", "a", "b"], [0.5, None, 2], ["y", "x", "x"], window=(0, 5))
    assert events.times.tolist() == [3, 1, 2]
    assert events.streams.tolist() == ["b", "a", "b"]
    assert events.realizations.tolist() == ["y", "x", "x"]
    assert events.window_index.tolist() == [1, 0, 0]
    assert (events.stream_names, events.shape, len(events)) == (("a", "b"), (3, 3), 3)
    np.testing.assert_array_equal(events, [[3, 1, 0.5], [1, 0, np.nan], [2, 1, 2]])
    np.testing.assert_array_equal(events.sort().marks, [np.nan, 2, 0.5])


def test_events_neither_share_nor_expose_writable_data():
    times, marks = np.array([1.0, 2.5]), np.array([5.0, 6.0])
    events = pickle.loads(pickle.dumps(Events(times, marks=marks)))
    original = Events(times, marks=marks)
    times[0] = marks[0] = -1
    frame = original.to_frame()
    frame.loc[0, ["time", "mark"]] = -1
    assert (original.times[0], original.marks[0]) == (1, 5)
    for name in ("times", "streams", "marks", "windows", "window_index"):
        with pytest.raises(ValueError, match="read-only"):
            getattr(events, name)[0] = 0
        with pytest.raises(AttributeError):
            setattr(events, name, None)


def test_from_streams_and_select_set_the_order_of_streams():
    events = Events.from_streams({"q": [4, 1], "k": [2], "silent": []}, window=(0, 9))
    assert events.streams.tolist() == ["q", "k", "q"]
    assert Events.from_frame(events.to_frame()).stream_names == ("q", "k", "silent")
    chosen = events.select(["silent", "k"])
    assert (chosen.stream_names, chosen.times.tolist()) == (("silent", "k"), [2])
    assert chosen.windows.tolist() == [[0, 9]]
    with pytest.raises(ValueError, match="among 'q', 'k', 'silent'; got 'z'"):
        events.select("z")


def test_ordered_labels_keep_their_order():
    names = ["Q", "K"]
    for labels in (
        pd.Categorical(names, names, ordered=True),
        pl.Series(names, dtype=pl.Enum(names)),
    ):
        assert Events([1, 2], labels).stream_names == ("Q", "K")


def test_repr():
    events = Events([0, 0, 250, 1000], [1, 2, 1, 1], [1, np.nan, 1, 1], unit="us")
    assert repr(events) == (
        "Events: 4 events in 2 streams (1: 3, 2: 1), with marks (1 missing)\n"
        "  1 window, 1 ms observed; clock resolution 250 \N{MICRO SIGN}s; 50.0% of stamps tied"
    )


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_in_any_letter_case(library):
    frame = library.DataFrame({"Price": [7, 8], " TIME": [2, 1], "Stream": ["b", "a"]})
    events = Events.from_frame(frame, mark="price")
    np.testing.assert_array_equal(events, [[2, 1, 7], [1, 0, 8]])
    assert as_events(frame).streams.tolist() == ["b", "a"]
    with pytest.raises(ValueError, match="no column 'venue'; the columns are 'Price'"):
        Events.from_frame(frame, stream="venue")
    with pytest.raises(ValueError, match=r"no column 'stream'.*'venue'"):
        as_events(library.DataFrame({"time": [1, 2], "venue": ["Q", "K"]}))


def test_columns_must_line_up():
    for name in ("streams", "marks", "realizations"):
        with pytest.raises(ValueError, match=f"{name} must have one value for each of the 2"):
            Events([1, 2], **{name: [1]})


EPOCH = 1_719_878_281_218_218_853
ROWS = st.lists(st.tuples(st.integers(0, 50), st.sampled_from("ab")), min_size=1, max_size=30)


def numbered(rows, origin=0):
    times, streams = zip(*rows, strict=True)
    fields = {"row": np.arange(len(rows)), "name": list(streams)}
    window = origin, origin + 50
    marks = 1 + np.arange(len(rows))
    return Events(origin + np.array(times), streams, marks, window=window, unit="ns", fields=fields)


@given(ROWS)
def test_fields_follow_their_rows(rows):
    events = numbered(rows)
    steps = [
        preprocessing.MarkFilter(low=2),
        preprocessing.MarkChanges(),
        preprocessing.MergeTies(marks="last"),
        preprocessing.SplitWindows("10ns"),
        preprocessing.Jitter("1ns", random_state=0),
    ]
    for found in [
        events.sort(),
        events[events.marks % 2 == 0],
        events.select(rows[0][1]),
        events.restrict((10, 30)),
        events.shift({rows[0][1]: "3ns"}),
        pickle.loads(pickle.dumps(events)),
        Events.from_frame(events.to_frame(), fields=["row", "name"], window=(0, 50)),
        *(step.transform(events) for step in steps),
    ]:
        assert_array_equal(found.fields["row"], found.marks - 1)
        assert found.fields["name"].tolist() == found.streams.tolist()


def test_fields_are_copied_and_cannot_be_changed():
    size = np.array([5, 6])
    events = Events([1, 2], fields={"size": size})
    size[0] = 0
    assert events.fields["size"].tolist() == [5, 6]
    with pytest.raises(ValueError, match="read-only"):
        events.fields["size"][0] = 1
    with pytest.raises(ValueError, match="size"):
        Events([1, 2], fields={"size": [1]})


def test_assign():
    events = Events([1, 2, 3], ["Q", "K", "Q"], fields={"bid": [9, 10, 9], "side": [*"BSS"]})
    new = events.assign(ask=lambda e: e.fields["bid"] + 2, mark="ask", stream=["stream", "side"])
    assert new.marks.tolist() == [11, 12, 11]
    assert new.stream_names == (("K", "S"), ("Q", "B"), ("Q", "S"))
    bare = new.assign(mark=None, stream=None, bid=None)
    assert (bare.marks, len(bare.stream_names), [*bare.fields]) == (None, 1, ["side", "ask"])
    assert (events.marks, [*events.fields]) == (None, ["bid", "side"])
    with pytest.raises(ValueError, match="names no field"):
        events.assign(mark="ask")


@given(ROWS, st.integers(-5, 40), st.integers(6, 30))
def test_restrict_beside_a_mask(rows, start, length):
    found = numbered(rows, EPOCH).restrict((EPOCH + start, EPOCH + start + length))
    kept = [k for k, (time, _) in enumerate(rows) if start <= time <= start + length]
    assert found.fields["row"].tolist() == kept
    observed = min(start + length, 50) - max(start, 0)
    assert np.diff(found.windows).item() == pytest.approx(observed * 1e-9, abs=1e-10)


@given(ROWS, st.integers(-999, 999))
def test_shift_is_exact_at_the_epoch(rows, offset):
    moved, events = rows[0][1], numbered(rows, EPOCH)
    found = events.shift({moved: f"{offset}ns"}).to_frame()["time"].tolist()
    assert found == [EPOCH + time + offset * (name == moved) for time, name in rows]


def test_shifting_by_the_fitted_lag_removes_it():
    ticks = poisson_ticks(0)
    events = Events.from_streams({"Q": ticks, "K": ticks + 3}, unit="ms")
    model = KernelLeadLag(max_lag="20ms")
    assert model.fit(events.shift({"K": 0.002 - model.fit(events).lag_})).lag_ == 0.002


def test_to_streams_undoes_from_streams():
    stamps = pd.to_datetime([EPOCH, EPOCH + 1, EPOCH + 7], utc=True)
    found = Events.from_streams({"b": stamps[::-1], "a": stamps[:0]}).to_streams()
    assert [(name, list(own)) for name, own in found.items()] == [("b", list(stamps)), ("a", [])]
    trials = Events([3, 1, 2], realizations=["x", "y", "x"], window=(0, 5))
    assert_array_equal(*trials.to_streams("x").values(), [2, 3])
    with pytest.raises(ValueError, match="realization must be one of"):
        trials.to_streams()


def test_from_durations():
    events = Events.from_durations(np.full(1000, 0.1), marks=np.arange(1000))
    assert events.resolution == 0.1
    assert (len(events.windows), events.marks[1]) == (1, 0)
    assert_allclose(events.times, np.arange(1001) / 10)
    with pytest.raises(ValueError, match="none negative"):
        Events.from_durations([1, -1])


def test_sample_numbers_give_exact_seconds():
    samples = 2**40 + poisson_ticks(0)
    column = np.append(samples, samples + 7).astype(np.uint64)[:, None]  # as phy writes them
    events = Events(column, np.repeat([0, 1], samples.size), sampling_rate=30_000)
    for X in (events, pickle.loads(pickle.dumps(events))):
        model = KernelLeadLag(max_lag="2ms").fit(X)
        assert (model.lag_, model.time_unit_) == (pytest.approx(7 / 30_000, rel=1e-14), "s")
    with pytest.raises(ValueError, match="sampling_rate"):
        Events(samples, unit="ms", sampling_rate=1000)


def test_awkward_labels():
    assert Events([1, 2], np.array([0, 1], ">i4")).stream_names == (0, 1)
    assert Events([1, 2], ["Caf\u00e9", "Cafe\u0301"]).stream_names == ("Caf\u00e9",)
    with pytest.raises(ValueError, match="Row 1 of streams has no label"):
        Events([1, 2, 3], np.ma.masked_equal([0, -999, 1], -999))


def test_values_taken_for_times_are_refused():
    rng, ticks = np.random.default_rng(0), poisson_ticks(0, 500)
    with pytest.raises(ValueError, match="index"):
        Events(pd.Series(50 + rng.random(500), pd.to_datetime(ticks, unit="ms")))
    with pytest.raises(ValueError, match="from_durations"):
        ACD().fit(rng.exponential(1, 500))
    with pytest.raises(ValueError, match="assign"):
        MarkMoments().fit(Events(ticks, marks=rng.random(500)), rng.random(500))


def test_a_unit_in_fit_and_none_later_is_refused():
    ticks = np.unique(poisson_ticks(0, 500))
    stated, bare = Events(ticks, unit="ms"), Events(ticks)
    for first, second in ((stated, bare), (bare, stated)):
        with pytest.raises(ValueError, match="unit"):
            ParametricHawkes(decay=1.0).fit(first).score(second)


def test_a_window_in_seconds_beside_other_stamps_is_reported():
    events = Events([3000, 9000], window=(0, 10_000), unit="ms")
    with pytest.warns(ClockWarning, match="in ms, not in seconds"):
        events.restrict((0, 5))
    assert len(events.restrict((4000, 5000))) == 0


def test_slips_get_a_remedy():
    events = Events(pd.to_timedelta(["9h", "10h"]))
    assert len(events.restrict(("09:30", "12:00"))) == 1
    for call, message in [
        (lambda: events.assign(marks=[1, 2]), "Write mark="),
        (lambda: events.shift({0: [1, 2]}), "one duration"),
        (lambda: events.restrict(("open", "close")), "Write a time like"),
        (lambda: Events([[1, 2], [3]]), "from_streams"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    sent = Events.from_durations([1], fields={"sent": pd.to_datetime([0])}).fields["sent"]
    assert np.isnat(sent).tolist() == [True, False]
