"""Every part of a stamp is used, clocks do not step back in silence, and each advice works."""

import gzip
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from skpointproc import Events, read_events

NEW_YORK = "America/New_York"


def read(text, **options):
    return read_events(io.StringIO(text), **options)


def stamps(events):
    return events.to_frame()["time"].tolist()


def clock(seconds):
    return [f"{s // 3600 % 24:02}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds]


@pytest.mark.parametrize(
    "text",
    [
        "YR,MO,DY,HR,MI,SC\n2020,3,14,5,6,7.5",
        "yyyy,mm,dd,hh,mm,ss\n2020,3,14,5,6,7.5",
        "year,month,day,h,m,s,m\n2020,3,14,5,6,7.5,3.1",
        "Year,Month,Day,Hour (UTC),Minute,Second\n2020,3,14,5,5,67.5",
        "year,month,day,hour,min,sec,msec\n2020,3,14,5,6,7,500",
        "year,month,day,time\n2020,3,14,05:06:07.5",
        "time,year,month,day\n2020-03-14 05:06:07.5,2020,March,Saturday",
        "date,time\n2020-03-14,0 days 05:06:07.5",
        "trade_date,time\n2020-03-14 00:00:00,05:06:07.5",
        "<DATE>,<TIME>\n2020.03.14,05:06:07.5",
        "expiry_date,trade_date,time\n20200619,20200314,05:06:07.5",
        "date,time\n2020-03-14,1899-12-30 05:06:07.5",
        "date,time,price,microseconds\n20200314,05:06:07,1,500000",
        "time,ms\n2020-03-14 05:06:07,500",
        "time,ms\n2020-03-14 05:06:07.5,1234",
        "date,time\n2020-03-14,5: 6: 7.5",
        "time\n2020-3-14T5:6:7.5",
        "time\n14 Mar 2020 05:06:07.5",
        "time\n14-MAR-2020 5:06:07.5 AM",
        'time\n"March 14, 2020 05:06:07.5"',
        "time\nSat Mar 14 05:06:07.5 2020",
    ],
)
def test_every_spelling_of_one_stamp(text):
    assert stamps(read(text)) == [pd.Timestamp("2020-03-14 05:06:07.5")]


@pytest.mark.parametrize(
    ("text", "fault", "advice", "expected"),
    [
        (
            "year,month,day,hour,mnt,second\n2020,3,4,5,6,7",
            "'second'.*time=",
            {"time": [*range(6)]},
            "2020-03-04 05:06:07",
        ),
        (
            "time,millis\n2020-03-04 05:06:07,1200",
            "'millis'.*fields=",
            {"fields": ["millis"]},
            "2020-03-04 05:06:07",
        ),
        (
            "time\n2020-07-04 05:06:07 CEST",
            "line 2.*timezone=",
            {"timezone": "Europe/Paris"},
            "2020-07-04 03:06:07Z",
        ),
        (
            "time\n04 Mar 20 05:06",
            "line 2.*time_format=",
            {"time_format": "%d %b %y %H:%M"},
            "2020-03-04 05:06",
        ),
    ],
)
def test_a_refusal_names_its_cause_and_its_advice_works(text, fault, advice, expected):
    with pytest.raises(ValueError, match=fault):
        read(text)
    assert stamps(read(text, **advice)) == [pd.Timestamp(expected)]


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
def test_the_end_of_summer_time(step):
    zoned = pd.date_range("2023-11-05 04:00Z", periods=400, freq="37s").tz_convert(NEW_YORK)
    local, lettered = ("\n".join(zoned.strftime("%F %T" + end)[::step]) for end in ("", " %Z"))
    with pytest.raises(ValueError, match=r"steps back from 2023-11-05 01:59.* line \d+.*timezone="):
        read(local)
    assert stamps(read(local, timezone=NEW_YORK)) == stamps(read(lettered)) == list(zoned)
    assert stamps(read(lettered, timezone="Asia/Tokyo")) == list(zoned)
    assert stamps(read(lettered, time_format="%Y-%m-%d %H:%M:%S %Z")) == list(zoned)
    assert np.ptp(read(local, clock_steps="sort").times) < 3.2 * 3600
    with pytest.raises(ValueError, match="occurs twice"):
        read("2023-11-05 01:30:00", timezone=NEW_YORK)
    with pytest.raises(ValueError, match="skipped by summer time"):
        read("2023-03-12 02:30:00", timezone=NEW_YORK)


def test_midnight_a_night_session_and_a_restart():
    seconds = np.arange(22 * 3600, 60 * 3600, 600)
    times = "\n".join(clock(seconds))
    night = np.r_[-10_800:-3600:300, 32_400:54_000:300]
    sessions = "date,time\n" + "".join(f"2024-03-0{d},{t}\n" for d in (5, 6) for t in clock(night))
    runs = "\n".join(map(str, [*range(50), *range(40)]))
    for text, line in ((times, 13), (sessions, 26), (runs, 51)):
        with pytest.raises(ValueError, match=f"steps back.* line {line},.*clock_steps="):
            read(text)
    assert_array_equal(read(times, clock_steps="next_day").times, seconds)
    expected = pd.Timestamp("2024-03-05") + pd.to_timedelta(np.r_[night, night + 86_400], "s")
    assert stamps(read(sessions, clock_steps="previous_day")) == list(expected)
    assert read(runs, clock_steps="restart").windows.tolist() == [[0, 49], [0, 39]]


@pytest.mark.parametrize("order", ["by symbol", "newest first", "shuffled", "a late report"])
@pytest.mark.parametrize("stream", [None, "symbol", "venue"])
def test_other_orders_raise_no_alarm(order, stream):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"time": np.sort(rng.integers(34_200, 57_600, 600))})
    frame = frame.assign(symbol=rng.choice([*"ABC"], 600), venue=rng.choice([*"QK"], 600))
    rows = {
        "by symbol": frame["symbol"].argsort(kind="stable"),
        "newest first": np.arange(600)[::-1],
        "shuffled": rng.permutation(600),
        "a late report": np.r_[1:300, 0, 300:600],
    }[order]
    text = frame.iloc[rows].to_csv(index=False)
    assert_array_equal(read(text, stream=stream, unit="s").times, frame["time"])
    assert len(Events.from_frame(frame.iloc[rows], stream=stream, unit="s")) == 600


def test_elapsed_times_and_stamps_without_a_year_or_zeros():
    assert read("0 days 09:30:00.25\n1 days 00:00:01", max_gap=np.inf).times.tolist() == [
        34_200.25,
        86_401,
    ]
    assert read("23:00:00\n25:05:02").times.tolist() == [82_800, 90_302]
    for rows in ("Dec 31 23:59:59\nJan  1 00:00:01", "Feb 28 23:59:59\nFeb 29 00:00:01"):
        assert np.diff(read("time\n" + rows, time_format="%b %d %H:%M:%S").times) == 2
    counted = read("time\n22:15:35:11\n22:15:35:120", time_format="%H:%M:%S:%f")
    assert np.diff(counted.times) == pytest.approx(0.109)


def test_damaged_rows_are_refused():
    with pytest.raises(ValueError, match=r"line 2.*lost its last digits"):
        read("time\n1.70954E+12\n1.70954E+12\n1.70955E+12", unit="ms")
    with pytest.raises(ValueError, match=r"Line 3.* 6 fields"):
        read("time,stream,size\n1,a,2\n2,b,5,3,a,7\n4,a,1")
    with pytest.raises(ValueError, match="leave time= out"):
        read(",".join(map(str, range(30))), time=0)
    assert len(read('time,note\n5,"x\n6,y\n7,z"\n8,' + "w" * 200_000)) == 2


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("values", "filler", "expected"),
    [
        (["0700", "700"], "9988", ["0700", "700"]),
        ([2**62, 2**62 + 1], None, [str(2**62), str(2**62 + 1)]),
        (["false", "true"], None, [0, 1]),
    ],
)
def test_a_field_has_one_type_in_any_order_and_format(values, filler, expected, step):
    table = pa.table({"time": np.arange(1502), "f": values + [filler] * 1500})[::step]
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    for data in (frame.to_csv(index=False).encode(), frame.to_parquet(index=False)):
        assert read_events(io.BytesIO(data), fields=["f"]).fields["f"][:2].tolist() == expected


def test_containers_and_their_metadata(tmp_path):
    table = pa.table({"time": [1, 2, 3]})
    with pa.ipc.new_stream(stream := io.BytesIO(), table.schema) as writer:
        writer.write(table)
    packed = pa.compress(b"time\n1\n2\n3\n", "zstd", asbytes=True)
    indexed = pd.DataFrame({"price": [9.5, 9.1, 9.7]}, pd.RangeIndex(1, 4, name="time"))
    pl.DataFrame(
        {"time": [1, 2, 3], "stream": pl.Series([*"aba"], dtype=pl.Categorical)}
    ).write_ipc(feather := io.BytesIO())
    nested = b"".join(b'{"a": {"b": {"time": %d}}, "text": "\\ud83d"}\n' % k for k in (1, 2, 3))
    files = stream.getvalue(), b"P*M\x18\0\0\0\0" + packed, gzip.compress(indexed.to_parquet())
    for data in (*files, feather.getvalue()):
        assert read_events(io.BytesIO(data)).times.tolist() == [1, 2, 3]
    assert len(read_events(io.BytesIO(nested), time="a.b.time", fields=["text"])) == 3

    zoned = pd.date_range("2024-07-01 09:30", periods=3, freq="s", tz=NEW_YORK)
    spark = pd.DataFrame({"price": [1, 3, 2]}, zoned).to_parquet(
        use_deprecated_int96_timestamps=True
    )
    assert stamps(read_events(io.BytesIO(spark))) == list(zoned)
    holed = pd.DataFrame({"time": [1, 2], "stream": pd.array([1, None], "Int64")})
    holed.to_parquet(tmp_path / "hive", partition_cols=["stream"])
    with pytest.raises(ValueError, match="no stream"):
        read_events(tmp_path / "hive")


def test_a_sheet_with_a_column_for_each_stream():
    text = "u1,u2\n0.1,0.2\n0.3,\n"
    with pytest.raises(ValueError, match="from_streams"):
        read(text)
    assert Events.from_streams(pd.read_csv(io.StringIO(text))).streams.tolist() == [
        "u1",
        "u2",
        "u1",
    ]
