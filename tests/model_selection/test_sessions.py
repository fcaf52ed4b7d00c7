"""fit_by at times of day."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from skpointproc import Events, KernelLeadLag
from skpointproc.model_selection import fit_by
from skpointproc.preprocessing import TimeOfDay

MODEL = KernelLeadLag(bandwidth="1ms", max_lag="20ms")
NOON = 12 * 3_600_000


def day(seed=0):
    """From 09:00 to 15:00 in ms. The lag is 3 before noon and -5 after, with an event at noon."""
    first = np.append(np.random.default_rng(seed).integers(9, 15, 500) * 3_600_000, NOON)
    first[:-1] += np.random.default_rng(seed + 1).integers(100, 3_599_900, 500)
    times = np.append(first, first + np.where(first < NOON, 3, -5))
    return pd.DataFrame({"time": times, "stream": np.repeat([0, 1], first.size)})


def events_of(frame, **options):
    return Events.from_frame(frame, unit="ms", **options)


@pytest.mark.parametrize(
    "by",
    [
        "12:00",
        dt.time(12),
        ["00:00", "12:00", "24:00"],
        [TimeOfDay(end="12:00"), TimeOfDay("12:00")],
    ],
    ids=str,
)
def test_each_event_is_in_one_session(by):
    frame = day()
    table = fit_by(MODEL, events_of(frame), by)
    assert table["lag"].to_dict() == {"00:00-12:00": 0.003, "12:00-24:00": -0.005}
    assert table["n_events"].tolist() == [sum(frame.time < NOON), sum(frame.time >= NOON)]


def test_sessions_without_observed_time_are_left_out():
    table = fit_by(MODEL, events_of(day()), ["08:00", "12:00", "16:00"])
    assert table.index.tolist() == ["08:00-12:00", "12:00-16:00"]


def test_realizations_and_entries_are_cut_apart():
    days = [day(0), day(2)]
    frame = pd.concat([own.assign(day=k) for k, own in enumerate(days)])
    together = fit_by(MODEL, events_of(frame, realization="day"), "12:00")
    apart = fit_by(MODEL, [events_of(own) for own in days], ["12:00", "16:00"])
    assert together.index.names == ["realization", "session"]
    assert together["lag"].tolist() == apart["lag"].tolist() == [0.003, -0.005] * 2


def test_a_zone_and_days_that_are_pooled():
    frame = pd.concat([day(k).eval(f"time = time + {k * 86_400_000}") for k in (0, 1)])
    wall = pd.Timestamp("2024-03-09") + pd.to_timedelta(frame["time"], "ms")
    frame["time"] = wall.dt.tz_localize("America/New_York")
    assert fit_by(MODEL, frame, "12:00")["lag"].tolist() == [0.003, -0.005]
    frame["time"] = frame["time"].dt.tz_convert("UTC")
    with pytest.raises(ValueError, match="TimeOfDay steps"):
        fit_by(MODEL, frame, "12:00")
    afternoons = TimeOfDay("12:00", "15:00", timezone="America/New_York")
    assert fit_by(MODEL, frame, [afternoons])["lag"].tolist() == [-0.005]


def test_one_time_for_each_row_or_path_is_a_label(tmp_path):
    frame = day()
    labels = np.where(frame["time"] < NOON, "09:00", "12:00").tolist()
    assert fit_by(MODEL, events_of(frame), labels).index.tolist() == ["09:00", "12:00"]
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path in paths:
        frame.to_csv(path, index=False)

    def reader(paths):
        return events_of(pd.read_csv(np.ravel(paths)[0]))

    with pytest.raises(ValueError, match="may label the paths or cut"):
        fit_by(MODEL, paths, ["10:00", "12:00"], reader=reader)
    assert len(fit_by(MODEL, paths, "12:00", reader=reader)) == 4


def test_bad_times():
    with pytest.raises(ValueError, match="must ascend"):
        fit_by(MODEL, events_of(day()), ["13:00", "12:00"])
    with pytest.raises(ValueError, match="by must hold a time of day"):
        fit_by(MODEL, events_of(day()), "25:00")
    with pytest.raises(ValueError, match="step is for rolling spans"):
        fit_by(MODEL, events_of(day()), "12:00", step="1h")
    with pytest.raises(ValueError, match="State their unit"):
        fit_by(MODEL, day(), "12:00")
