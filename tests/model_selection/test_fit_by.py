import functools
import os
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skpointproc import Events, KernelLeadLag, PalmLikelihood, read_events, simulate
from skpointproc.events._editing import replace_marks
from skpointproc.model_selection import EventSplit, fit_by
from skpointproc.preprocessing import MergeTies, SelectStreams, TimeOfDay

pytestmark = pytest.mark.slow

LAG = KernelLeadLag(bandwidth=0.01, max_lag=1)
SHIFTS = [0.05, -0.1, 0.2]
DAYS = [simulate.scenario("ns_gamma_1", 800, shift=s, random_state=k) for k, s in enumerate(SHIFTS)]
FRAME = pd.concat([day.to_frame().assign(day=k) for k, day in enumerate(DAYS)], ignore_index=True)
WEEK = Events.from_frame(FRAME, realization="day", window=(0, 800))


class Witness(BaseEstimator):
    def fit(self, X, y=None):
        self.seen_ = X
        return self


def parts(X, by=None, **options):
    """What each group's estimator is given."""
    return fit_by(Witness(), X, by, extra=lambda model: {"seen": model.seen_}, **options)


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    for k, day in enumerate(DAYS):
        day.to_frame().to_csv(folder / f"{k}.csv", index=False)
    return sorted(folder.iterdir())


def test_a_row_is_the_summary_of_its_own_fit():
    table = fit_by(LAG, WEEK)
    assert (table.index.name, table.index.tolist()) == ("realization", [0, 1, 2])
    lags = ["lag", "lag_std_error", "lag_lower", "lag_upper", "pvalue", "leader"]
    assert table.columns.tolist() == ["start", "end", "n_events", *lags, "error", "warnings"]
    for (_, row), day in zip(table.iterrows(), DAYS, strict=True):
        model = KernelLeadLag(**LAG.get_params()).fit(day)
        results = [*model.summary().loc["lag"], model.pvalue_, model.leader_]
        np.testing.assert_equal(row.tolist(), [0, 800, len(day), *results, "", ""])
    assert not hasattr(LAG, "lag_")


def test_every_way_to_name_the_days(paths):
    ways = [
        (WEEK, "window"),
        (WEEK, "realization"),
        (WEEK, FRAME["day"]),
        (FRAME, "Day"),
        (FRAME[["time", "stream"]].to_numpy(float), FRAME["day"].tolist()),
        (pl.from_pandas(FRAME.astype({"stream": int})), ["day"]),
        (DAYS, None),
        (dict(zip("abc", DAYS, strict=True)), None),
        (paths, None),
        (iter(paths), "window"),
        (pd.Series(paths), None),
    ]
    for X, by in ways:
        table = fit_by(LAG, X, by, intervals=False)
        np.testing.assert_allclose(table["lag"], SHIFTS, atol=0.003)
        assert "lag_lower" not in table


def test_labels_of_files(paths):
    table = fit_by(LAG, {("x", 1): paths[0], ("x", 2): paths[1:]})
    assert table.index.tolist() == [("x", 1), ("x", 2)]
    pooled = fit_by(LAG, paths, by=["one", "two", "two"])
    assert pooled.index.tolist() == ["one", "two"]
    assert pooled["n_events"].tolist() == table["n_events"].tolist()
    halves = fit_by(LAG, str(paths[0]), by=400)
    assert halves.index.tolist() == [(str(paths[0]), 0), (str(paths[0]), 400)]


@given(
    st.lists(st.integers(3, 60).filter(lambda t: not 21 < t < 40), min_size=1, max_size=15),
    st.integers(1, 70),
    st.integers(1, 70),
    st.sampled_from([1, 0.1, 1 / 3]),
)
def test_spans_beside_their_definition(times, length, step, scale):
    step, windows = min(step, length), np.array([(3, 21), (40, 60)])
    events = Events(np.array(times) * scale, window=windows * scale)
    table = parts(events, length * scale, step=step * scale)
    expected = {}
    for start in range(3 // step * step, 60, step):
        pieces = [p for p in windows.clip(start, start + length).tolist() if p[0] < p[1]]
        inside = [t for t in sorted(times) for a, b in pieces if a <= t < b + (b in (21, 60))]
        expected |= {start: (pieces, inside)} if pieces else {}
        if start + length >= 60:
            break
    np.testing.assert_allclose(table.index, np.array([*expected]) * scale)
    for seen, (pieces, inside) in zip(table["seen"], expected.values(), strict=True):
        np.testing.assert_allclose(seen.windows, np.array(pieces) * scale)
        np.testing.assert_allclose(seen.times, np.array(inside) * scale)


def test_spans_of_datetimes_count_from_the_local_midnight():
    stamps = pd.date_range("2024-01-02 09:30", "2024-01-02 11:15", freq="s", tz="Asia/Kolkata")
    table = parts(Events(stamps), "1h")
    assert table.index.strftime("%H:%M").tolist() == ["09:00", "10:00", "11:00"]
    assert (table["start"].iloc[0], table["end"].iloc[-1]) == (stamps[0], stamps[-1])
    assert table["n_events"].tolist() == [1800, 3600, 901]


def test_labels_that_mix_keep_their_windows_and_those_that_take_turns_their_time():
    times = np.arange(400)
    events = Events(times, window=[(0, 199), (200, 399)])
    symbols = np.where(times % 50 == 7, "rare", np.where(times < 200, "early", "late"))
    windows = parts(events, symbols)["seen"].map(lambda seen: seen.windows.tolist()).to_dict()
    assert windows == {"early": [[0, 199]], "late": [[200, 399]], "rare": [[0, 199], [200, 399]]}
    mornings = parts(events, times % 200 < 100)["seen"][True]
    assert mornings.windows.tolist() == [[0, 99], [200, 299]]


def test_labels_that_leave_the_observed_time_in_doubt_warn():
    with pytest.warns(UserWarning, match="come in runs"):
        parts(Events(np.arange(400)), np.arange(400) % 40 < 20)
    trials = Events([0.5, 0.2, 0.7], realizations=[0, 1, 1], window=dict.fromkeys(range(4), (0, 1)))
    with pytest.warns(UserWarning, match="2 windows have no event"):
        parts(trials, trials.realizations % 2)
    seen = parts(trials, {0: "go", 1: "stop", 2: "go", 3: "go"})["seen"]
    assert [(len(e), len(e.windows)) for e in seen[["go", "stop"]]] == [(1, 3), (2, 1)]
    with pytest.raises(ValueError, match="no label for the realizations 2, 3"):
        parts(trials, {0: "go", 1: "stop"})


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("America/New_York", "2020-03-08"),
        ("America/New_York", "2020-10-31"),
        ("America/Sao_Paulo", "2018-11-03"),
    ],
)
def test_days_follow_the_wall_clock(zone, day):
    stamps = pd.date_range(f"{day} 12:10", periods=200, freq="30min", tz=zone)
    table = parts(Events(stamps), "1D")
    assert table["n_events"].tolist() == pd.Series(1, stamps.date).groupby(level=0).size().tolist()
    assert (table["start"].iloc[1:].to_numpy() == table["end"].iloc[:-1].to_numpy()).all()


def test_groups_of_points_in_space():
    clusters = {"parent_intensity": 100, "mean_offspring": 10}
    plots = [
        simulate.point_pattern("thomas", [(0, 1)] * 2, **clusters, scale=scale, random_state=0)
        for scale in (0.01, 0.02)
    ]
    frame = pd.concat(
        pd.DataFrame(p, columns=["x", "y"]).assign(plot=k) for k, p in enumerate(plots)
    )
    table = fit_by(PalmLikelihood(radius=0.1), frame, by="plot")
    np.testing.assert_allclose(table["scale"], [0.01, 0.02], rtol=0.15)


def test_failures_and_warnings_stay_in_their_rows(paths, tmp_path):
    (tmp_path / "one.csv").write_text("time\n1\n2\n")
    files = [tmp_path / "absent.csv", paths[0], tmp_path / "one.csv", paths[2]]
    with pytest.warns(UserWarning, match=r"2 of 4 groups failed.*1 of 4 groups gave") as caught:
        table = fit_by(KernelLeadLag(bandwidth=0.01, max_lag=0.2), files, by="window")
    assert len(caught) == 1
    assert table["error"].str.partition(":")[0].tolist() == [
        "FileNotFoundError",
        "",
        "ValueError",
        "",
    ]
    assert table["lag"].isna().tolist() == [True, False, True, False]
    assert table["warnings"].str.contains("Raise max_lag").tolist() == [False, False, False, True]


def test_a_progress_bar(capsys):
    parts(DAYS, verbose=True)
    assert "3/3" in capsys.readouterr().err


def test_a_window_without_events_has_a_row():
    events = Events(DAYS[0].times, DAYS[0].streams, window=[(0, 800), (900, 950)])
    with pytest.warns(UserWarning, match="1 of 2 groups failed"):
        assert fit_by(LAG, events)["n_events"].tolist() == [len(events), 0]


def test_workers_follow_a_change_of_folder(paths, monkeypatch):
    parts(paths[:2], n_jobs=2)
    monkeypatch.chdir(paths[0].parent)
    assert parts([Path("0.csv"), "1.csv"], n_jobs=2).index.tolist() == ["0.csv", "1.csv"]


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (DAYS[0], {"by": "day"}, "by must be 'window'"),
        (DAYS[0], {"by": "realization"}, "no realizations"),
        (DAYS[0], {"by": [1, 2]}, "one label for each of the"),
        (DAYS[0], {"by": "1min"}, "plain numbers"),
        (DAYS[0], {"by": 1e-9}, "Raise by or step"),
        (DAYS[0], {"by": 10, "step": 20}, "would skip time"),
        (DAYS[0], {"step": 20}, "step is for rolling spans"),
        (FRAME, {"by": ["day", "symbol"]}, "no column 'symbol'"),
        (DAYS, {"by": [1, 2, 3]}, "one label for each of 3 paths"),
        ([], {}, "check the folder"),
        (DAYS, {"reader": {"unit": "s"}}, "reader must turn"),
        (DAYS, {"extra": "lag_"}, "extra must turn"),
    ],
)
def test_refusals(X, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_by(LAG, X, **options)


def read_and_sign(path, **options):
    """The marks tell which process read the file."""
    events = read_events(path, **options)
    return replace_marks(events, np.full(len(events), os.getpid(), float))


def test_dask_workers_read_their_own_files(cluster, paths):
    with joblib.parallel_config(backend="dask"):
        table = parts(paths, reader=read_and_sign)
        by_window = fit_by(LAG, WEEK)
    readers = {seen.marks[0] for seen in table["seen"]}
    assert readers <= set(cluster.run(os.getpid).values())
    pd.testing.assert_frame_equal(by_window, fit_by(LAG, WEEK), check_exact=True)


def test_the_job_gives_one_table_serially_in_processes_and_on_dask(cluster, shared_data):
    paths = sorted((shared_data / "equity_trades").iterdir())
    files = {tuple(path.name.removesuffix(".csv.gz").split("_")): path for path in paths}
    grid = {"bandwidth": ["1ms", "2ms", "8ms"]}
    search = GridSearchCV(KernelLeadLag(max_lag="50ms"), grid, cv=EventSplit(3, gap="1s"))
    steps = SelectStreams(["Q", "K"]), TimeOfDay("09:30", "16:00"), MergeTies(), search
    reader = functools.partial(read_events, stream="exchange", unit="ms")
    job = functools.partial(fit_by, make_pipeline(*steps), reader=reader)
    table = job(files)
    assert table.index.levshape == (2, 5)
    assert table["lag"].between(0.002, 0.003).all()
    assert table["param_bandwidth"].isin(grid["bandwidth"]).all()
    smaller = {key: path for key, path in files.items() if key[0] == "ibm"}
    expected = table.loc[list(smaller)]
    pd.testing.assert_frame_equal(job(smaller, n_jobs=2), expected, check_exact=True)
    with joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(job(smaller), expected, check_exact=True)
