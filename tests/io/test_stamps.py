"""Every way of writing a stamp, and the vendors' layouts."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpointproc import KernelLeadLag, read_events


@given(
    st.lists(st.integers(0, 10**15), min_size=1, max_size=9),
    st.sampled_from(["ns", "decimal", "iso"]),
)
def test_every_digit_survives(write, offsets, style):
    stamps = [1_700_000_000_000_000_000 + offset for offset in offsets]
    texts = {
        "ns": [str(n) for n in stamps],
        "decimal": [f"{n // 10**9}.{n % 10**9:09d}".rstrip("0") for n in stamps],
        "iso": [pd.Timestamp(n, tz="UTC").isoformat() for n in stamps],
    }[style]
    unit = {"ns": "ns", "decimal": "s", "iso": None}[style]
    events = read_events(write("\n".join(["time", *texts])), unit=unit, max_gap=np.inf)
    nanoseconds = [
        int(t - events._ticks[0]) * events._clock.timescale.tick * 10**9 for t in events._ticks
    ]
    assert nanoseconds == [n - min(stamps) for n in sorted(stamps)]


def test_epoch_seconds_with_nine_decimals_give_the_exact_lag(write):
    rows = [f"{1_700_000_000 + k}.{k * k + 250 * s:09d},{s}" for k in range(30) for s in (0, 1)]
    path = write("\n".join(["time,stream", *rows]))
    events = read_events(path, window=(1_700_000_000, 1_700_000_030.5))
    assert KernelLeadLag(max_lag=1e-6).fit(events).lag_ == 250e-9
    assert np.diff(events.windows).item() == 30.5


@pytest.mark.parametrize("scale", [1, 1e9])
@pytest.mark.parametrize("style", ["{!r}", "{:.18e}"])
def test_floats_come_back_as_written(write, scale, style):
    times = np.sort(np.random.default_rng(0).uniform(0, scale, 50)).tolist()
    assert read_events(write("\n".join(map(style.format, times)))).times.tolist() == times


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time\n1\n0x10\n", "'0x10' in line 3"),
        ("time\n1\n+-2\n", "line 3"),
        ("time\n1.5\ninf\n", "'inf' in line 3"),
        ("time,mark\n1,1\n2,Infinity\n", "'Infinity' in line 3"),
        ("time,mark\n1,1\n2,nan(1)\n", "line 3"),
        ("time\n2024-01-01T10:00\n2024-01-01T11\n", "line 3.*no valid date"),
        ("time\n2024-01-01T10:00Z\n2024-01-01T11+01:00\n", "line 3.*no valid date"),
        ("time\n2024-01-01\n2024-01-02T\n", "line 3.*no valid date"),
        ("time\n2024-01-01T10:00\n2024-01-01111:00\n", "line 3.*no valid date"),
        ("time\n2024-01-01 10:00:00.000000001\n2600-01-01 10:00:00.5\n", "line 3.*outside"),
        ("time\n0.1234567891\n9999999.1234567895\n", "line 3.*more digits"),
    ],
)
def test_lenient_casts_are_not_trusted(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_events(write(text))


@pytest.mark.parametrize(
    "stamp",
    ["+1700000000.000000003", "1.700000000000000003e+09", "1700000000.000000003" + "0" * 40],
)
def test_every_spelling_of_a_decimal_is_exact(write, stamp):
    assert read_events(write(f"1700000000\n{stamp}\n"), unit="s").resolution == 3e-9


def test_integers_with_a_plus_stay_exact(write):
    events = read_events(write(f"+{2**60}\n+{2**60 + 1}\n"))
    assert events.to_frame()["time"].tolist() == [2**60, 2**60 + 1]


@pytest.mark.slow
def test_every_day_of_four_centuries(write):
    days = np.arange("1800-01-01", "2200-01-01", dtype="M8[D]")
    events = read_events(write("\n".join(days.astype(str))))
    np.testing.assert_array_equal(events.to_frame()["time"], days)


STAMPS = [pd.Timestamp("2024-02-13 09:30:00.25"), pd.Timestamp("2024-02-13 13:05:07")]
OF_DAY = [stamp - stamp.normalize() for stamp in STAMPS]


def stamps_of(events):
    return events.to_frame()["time"].tolist()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time\n2024-02-13T09:30:00.25\n2024-02-13 13:05:07", {}),
        ("time;x\n2024/02/13 9:30:00,250000000000;a\n2024.02.13 13:05:07;b", {}),
        ("time\n13.02.2024 09:30:00.25\n13/2/2024 13:05:07", {}),
        ("time\n2/13/2024 9:30:00.25 AM\n2/13/2024 1:05:07 pm", {}),
        ("Date,Time\n2024-02-13,09:30:00.25\n2024-02-13,13:05:07", {}),
        ("date time\n2024-02-13 09:30:00.25\n2024-02-13 13:05:07", {}),
        ("day,time\n20240213,09:30:00.25\n20240213,13:05:07", {"date": "day"}),
        ("20240213,09:30:00.25\n20240213,13:05:07", {"date": 0, "time": 1}),
        ("date,time\n2024-02-13,34200250\n2024-02-13,47107000", {"date": "date", "unit": "ms"}),
        ("date,time\n2024-02-13,34200.25\n2024-02-13,47107", {"date": "date", "unit": "s"}),
        ("date,time\n20240213,93000250\n20240213,130507000", {"time_format": "HHMMSS"}),
        ("date,time\n2024-02-13,9h30m0.25\n2024-02-13,13h5m7.0", {"time_format": "%Hh%Mm%S.%f"}),
        ("2024-02-13 09:30:00.25 Q\n2024-02-13 13:05:07 K", {"date": 0, "time": 1}),
        ("Feb 13 2024 9:30:0.25\nFeb 13 2024 13:5:7.0", {"time_format": "%b %d %Y %H:%M:%S.%f"}),
        ("Date,Time\n13Feb24,9:30:0.25\n13Feb24,13:5:7.0", {"time_format": "%d%b%y %H:%M:%S.%f"}),
        (
            "stamp\n13 Feb 24 09:30:00.25\n13 Feb 24 13:05:07.0",
            {"time_format": "%d %b %y %H:%M:%S.%f"},
        ),
        (
            "date,time\n13FEB2024,09:30:00.25\n13FEB2024,13:05:07.0",
            {"date": "date", "time_format": "%d%b%Y %H:%M:%S.%f"},
        ),
    ],
)
def test_the_same_datetimes(write, text, options):
    assert stamps_of(read_events(write(text), **options)) == STAMPS


@pytest.mark.parametrize(
    ("text", "time_format"),
    [
        ("09:30:00.25\n13:05:07", None),
        ("stamp\n9:30:00.25 am\n1:05:07 PM", None),
        ("093000250\n130507000", "HHMMSS"),
        ("93000250000000\n130507000000000", "HHMMSS"),
        ("09300025\n13050700", "HHMMSSxx"),
        ("93000.25\n130507", "HHMMSS"),
        ("time\n09h30m00.25\n13h05m07.0", "%Hh%Mm%S.%f"),
    ],
)
def test_the_same_times_of_day(write, text, time_format):
    events = read_events(write(text), time_format=time_format, window=("09:30:00", "16:00:00"))
    assert stamps_of(events) == OF_DAY
    assert events.times.tolist() == [34200.25, 47107]


def test_zones_of_every_spelling(write):
    texts = ["12:00Z", "13:00:00+01", "17:30:00.0 +05:30", "07:00-0500", "12:00 UTC"]
    events = read_events(write("\n".join(f"2024-07-01 {text}" for text in texts)))
    assert set(stamps_of(events)) == {pd.Timestamp("2024-07-01 12:00", tz="UTC")}


@pytest.mark.parametrize(("dayfirst", "month"), [(True, 2), (False, 1)])
def test_dayfirst_settles_the_order(write, dayfirst, month):
    (stamp,) = stamps_of(read_events(write("01/02/2024 10:00"), dayfirst=dayfirst))
    assert stamp.month == month


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,time\n2024-02-13,34200", {"date": 0}, "unit is needed"),
        ("date,time\n2024-02-13,34200000", {"date": 0, "unit": "s"}, "Correct unit"),
        ("date,time\n2024-02-13,2024-02-13 10:00", {"date": 0}, "has a date already"),
        ("time\n096100", {"time_format": "HHMMSS"}, "no time of day"),
        ("time\n10:00", {"time_format": "%Y"}, "does not match time_format"),
        ("time\n101500\n101500250", {"time_format": "HHMMSS"}, "an x for each"),
        ("time\n10150025", {"time_format": "HHMMSS"}, "an x for each"),
        ("time\n2024\nnow", {"time_format": "%Y"}, "'now' in line 3"),
        ("time\n01:00+0200", {"time_format": "%H:%M%z"}, "zone needs a date"),
        ("time\n10:00", {"time_format": "%T %-d"}, "codes of strptime"),
        ("time\n10:00", {"unit": "s"}, "Leave unit out"),
    ],
)
def test_refusals_name_the_argument(write, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_events(write(text), **options)


def test_packed_stamps_do_not_pass_for_numbers_unnoticed(write):
    seconds = np.arange(36_000, 40_000, 7)
    path = write("\n".join(f"{s // 3600}{s // 60 % 60:02}{s % 60:02}" for s in seconds))
    with pytest.raises(ValueError, match="time_format='HHMMSS'"):
        read_events(path, max_gap=np.inf)
    assert read_events(path, time_format="number", max_gap=np.inf).times[0] == 100_000
    np.testing.assert_array_equal(read_events(path, time_format="HHMMSS").times, seconds)
    assert read_events(write("\n".join(map(str, 100_000 + seconds)))).times[0] == 136_000


def test_times_of_day_that_pass_midnight_are_refused(write):
    with pytest.raises(ValueError, match=r"steps back.* line 2"):
        read_events(write("23:59:58\n00:00:01"))


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"time": pa.array(STAMPS, pa.timestamp("ms"))}, STAMPS),
        ({"time": pa.array(OF_DAY, pa.duration("ns"))}, OF_DAY),
        ({"time": [stamp.time() for stamp in STAMPS]}, OF_DAY),
        ({"time": [s.time() for s in STAMPS], "date": [dt.date(2024, 2, 13)] * 2}, STAMPS),
        ({"time": pa.array(OF_DAY, pa.duration("ns")), "date": [dt.date(2024, 2, 13)] * 2}, STAMPS),
        ({"time": pa.array(map(str, STAMPS)).dictionary_encode()}, STAMPS),
        ({"time": pa.array([2**60, 2**60 + 1], pa.uint64())}, [2**60, 2**60 + 1]),
    ],
)
def test_typed_columns_of_parquet(tmp_path, columns, expected):
    pq.write_table(pa.table(columns), tmp_path / "events.parquet")
    assert stamps_of(read_events(tmp_path / "events.parquet")) == expected


TAQ = "Time|Exchange|Symbol|Sequence Number\n093000250000000|P|A|1\n130507000000000|Q|A|2\n"


@pytest.mark.parametrize("trailer", ["", "END|20240213|2\n", "END|20240213|2|"])
def test_daily_taq(write, trailer):
    assert stamps_of(read_events(write(TAQ + trailer), stream="exchange")) == OF_DAY
    assert read_events(write(TAQ + trailer), unit="ms").times.tolist() == [34200.25, 47107]


def test_converted_columns_of_daily_taq_are_plain_numbers(write):
    path = write("Time|Exchange|Symbol|Sequence Number|sec\n34200|Q|A|1|34200\n34215|Q|A|2|34215\n")
    for column in ("Time", "sec"):
        assert read_events(path, column, unit="s").times.tolist() == [34_200, 34_215]


def test_daily_taq_that_lacks_records_is_refused(write):
    with pytest.raises(ValueError, match="announces 3 records, but it has 2"):
        read_events(write(TAQ + "END|20240213|3|\n"))


def test_databento_writes_a_missing_price_as_the_largest_integer(write):
    path = write(f"ts_event,rtype,publisher_id,price\n1,1,1,5\n2,1,1,{2**63 - 1}\n")
    np.testing.assert_array_equal(read_events(path, "ts_event", mark="price").marks, [5, np.nan])


TRADES = {"time": "time_ms", "stream": "exchange", "mark": "size", "unit": "ms"}
IN_NANOSECONDS = {"time": "ts_event", "stream": "action", "mark": "price"}


def packed(text):
    return pd.Timedelta(f"{text[:2]}:{text[2:4]}:{text[4:6]}.{text[6:]}")


# How each kind of file is read, and how its stamps are spelled.
REAL = {
    "equity_trades/*": (TRADES, int),
    "lobster/*": ({"time": 0, "stream": 1, "mark": 3, "unit": "s"}, float),
    "spikes/*": ({"time": "sample_25khz", "stream": "unit"}, int),
    "earthquakes/*sequences.csv": ({"time": "days", "stream": "sequence"}, float),
    "earthquakes/japan*.gz": ({"time": "time", "mark": "magnitude"}, pd.Timestamp),
    "earthquakes/usgs*": ({"time": "time", "stream": "net", "mark": "mag"}, pd.Timestamp),
    "layouts/daily_taq_trade*": ({"time": "Time", "stream": "Exchange"}, packed),
    "layouts/daily_taq_bbo*": ({"time": "Participant_Timestamp", "mark": "Bid_Price"}, packed),
    "layouts/databento*iso*": (IN_NANOSECONDS, pd.Timestamp),
    "layouts/databento*ns*": (IN_NANOSECONDS | {"unit": "ns"}, int),
    "layouts/tardis*": ({"time": "timestamp", "stream": "side", "unit": "us"}, int),
}


def test_every_real_file_has_a_case(shared_data):
    covered = {path for pattern in REAL for path in shared_data.glob(pattern)}
    arrays = set(shared_data.glob("*/*.npz"))
    assert covered == set(shared_data.glob("*/*")) - arrays


@pytest.mark.parametrize("pattern", REAL)
def test_real_files_against_pandas(shared_data, pattern):
    options, spelled = REAL[pattern]
    for path in shared_data.glob(pattern):
        roles = {role: name for role, name in options.items() if role != "unit"}
        table = pd.read_csv(
            path,
            sep="|" if "taq" in pattern else ",",
            header=None if "lobster" in pattern else 0,
            usecols=roles.values(),
            converters={} if spelled is int else {options["time"]: spelled},
        ).sort_values(options["time"], kind="stable")
        ours = read_events(path, **options, max_gap=np.inf).to_frame()
        for role, name in roles.items():
            np.testing.assert_array_equal(ours[role].to_numpy(), table[name].to_numpy())


def test_both_spellings_of_databento_agree(shared_data):
    iso = read_events(shared_data / "layouts/databento_mbp1_iso.csv", "ts_event")
    epoch = read_events(shared_data / "layouts/databento_mbp1_ns.csv", "ts_event", unit="ns")
    assert [stamp.value for stamp in stamps_of(iso)] == stamps_of(epoch)


def test_lobster_keeps_its_nanoseconds(shared_data):
    (path,) = (shared_data / "lobster").iterdir()
    messages = read_events(path, time=0, stream=1, unit="s")
    assert messages.resolution == 1e-9
    lag = KernelLeadLag(max_lag="1ms", streams=(4, 1)).fit(messages).lag_
    assert lag == pytest.approx(230e-6, abs=10e-6)
