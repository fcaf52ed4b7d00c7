import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GridSearchCV

from skpointproc import Events, KernelLeadLag, simulate
from skpointproc.model_selection import EventSplit

WINDOWS = {"a": [(0, 100), (105, 165)], "b": [(0, 40)], "c": [(50, 60), (70, 160)]}
GRID = [(label, t) for label, spans in WINDOWS.items() for a, b in spans for t in range(a, b)]


@given(
    st.integers(2, 4),
    st.sampled_from(["time", "window"]),
    st.integers(0, 12),
    st.booleans(),
    st.randoms(),
    st.sampled_from([0, 17 * 10**17]),
)
def test_folds_beside_their_definition(n_splits, by, gap, forward, random, origin):
    """One event opens each unit of observed time, so a row's place in GRID is that time."""
    places = np.array(random.sample(range(300), 300))
    labels, times = (np.array(column)[places] for column in zip(*GRID, strict=True))
    window = {label: np.array(spans) + origin for label, spans in WINDOWS.items()}
    events = Events(times + origin, realizations=labels, window=window)
    n_parts = n_splits + forward
    parts = places * n_parts // 300
    if by == "window":
        runs = np.array_split(range(5), n_parts)
        parts = np.repeat(range(n_parts), [*map(len, runs)])[events.window_index]
    folds = list(EventSplit(n_splits, by=by, gap=gap, forward=forward).split(events))
    assert len(folds) == n_splits
    for part, (train, test) in enumerate(folds, forward):
        np.testing.assert_array_equal(test, np.flatnonzero(parts == part))
        # From the start of a test event's unit of time to its end.
        ahead = times[:, None] - times[test]
        is_near = ((ahead >= -gap) & (ahead <= gap + 1) & (labels[:, None] == labels[test])).any(1)
        allowed = parts < part if forward else parts != part
        np.testing.assert_array_equal(train, np.flatnonzero(allowed & ~(is_near & (gap > 0))))
        assert np.diff(events[test].windows).sum() == pytest.approx(test.size, abs=2)


def test_forward_folds_follow_time_rather_than_the_alphabet():
    labels = np.repeat(["Monday", "Tuesday", "Friday"], 30)
    for by in ("window", "time"):
        folds = EventSplit(2, by=by, forward=True).split(Events(np.arange(90), realizations=labels))
        assert all(train.max() < test.min() for train, test in folds)
    with pytest.raises(ValueError, match="in the order 'Friday', 'Monday'"):
        next(EventSplit(2, forward=True).split(Events(np.arange(90) % 30, realizations=labels)))


def test_auto_takes_windows_when_there_are_enough():
    events = Events(np.arange(60), window=[(0, 9), (10, 19), (20, 59)])
    assert [test.size for _, test in EventSplit(3).split(events)] == [10, 10, 40]
    assert [test.size for _, test in EventSplit(None).split(events)] == [10, 10, 40]
    assert EventSplit(None, forward=True).get_n_splits(events) == 2
    assert np.ptp([test.size for _, test in EventSplit(4).split(events)]) <= 2


@pytest.mark.parametrize("form", [lambda events: events, Events.to_frame])
def test_a_search_on_rows_stacked_by_stream(form):
    events = simulate.scenario("hawkes_gamma_asym", 3000, shift=0.05, random_state=0)
    order = np.argsort(events.streams, kind="stable")
    stacked = Events(events.times[order], events.streams[order], window=(0, 3000))
    cv = EventSplit(3, gap=5, forward=True)
    search = GridSearchCV(KernelLeadLag(max_lag=1), {"bandwidth": [0.5, 0.001]}, cv=cv)
    assert search.fit(form(stacked)).best_params_ == {"bandwidth": 0.001}


@pytest.mark.parametrize(
    ("cv", "X", "message"),
    [
        (EventSplit(1), [1, 2], "n_splits must be"),
        (EventSplit(by="day"), [1, 2], "by must be"),
        (EventSplit(2, by="window"), [1, 2], "1 window.*by='time'"),
        (EventSplit(None, by="time"), [1, 2], "set n_splits"),
        (EventSplit(3), [1, 2, 30], "test fold of split 1 holds no event"),
        (EventSplit(2, gap=50), [1, 2, 30], "training fold.*or gap"),
        (EventSplit(2, gap="1s"), [1, 2], "plain numbers"),
        (EventSplit(2), [1, 1], "span no time"),
        (EventSplit(2), [[1, 2], [3, 4]], "from_streams"),
    ],
)
def test_refusals(cv, X, message):
    with pytest.raises(ValueError, match=message):
        list(cv.split(X))
