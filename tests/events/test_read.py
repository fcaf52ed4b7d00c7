import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpointproc import KernelLeadLag, read_events

PLAIN = "time,stream,mark\n2.5,Zürich,10\n1.25,NA,\n3,Zürich,-0.5\n"


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("events.csv", text)
    return buffer.getvalue()


VARIANTS = {
    "plain": PLAIN,
    "semicolon": PLAIN.replace(",", ";"),
    "tab": PLAIN.replace(",", "\t"),
    "pipe": PLAIN.replace(",", "|"),
    "spaces": PLAIN.replace(",\n", ",NaN\n").replace(",", "   "),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "padded": PLAIN.replace(",", " , ").replace("time", " TIME"),
    "quoted": PLAIN.replace("Zürich", '"Zürich"').replace("time", '"time"'),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "blank rows": "\n" + PLAIN.replace("\n", "\n\n,,\n"),
    "title": "Trades, by venue\nExported,2024-01-01,\n\n" + PLAIN,
    "comment": "# time, in seconds\n" + PLAIN,
    "commented header": "# " + PLAIN,
    "trailing delimiter": PLAIN.replace("\n", ",\n").replace("mark,", "mark"),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "windows-1252": PLAIN.encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "bzip2": bz2.compress(PLAIN.encode(), 1),
    "xz": lzma.compress(PLAIN.encode()),
    "zip": zipped(PLAIN),
}


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def write(content, name="events.csv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return write


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_the_same_events_however_they_were_saved(write, content):
    events = read_events(write(content))
    assert events.times.tolist() == [1.25, 2.5, 3]
    assert events.streams.tolist() == ["NA", "Zürich", "Zürich"]
    np.testing.assert_array_equal(events.marks, [np.nan, 10, -0.5])


def test_files_without_a_header(write):
    events = read_events(write("7,10\n5,9\n"), time=0, stream=1)
    assert (events.times.tolist(), events.stream_names) == ([5, 7], (9, 10))
    assert read_events(write("# spikes\n7\n5\n")).times.tolist() == [5, 7]
    assert read_events(write("2024-01-01 00:00:07\n2024-01-01 00:00:05")).times.tolist() == [5, 7]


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
        int(t - events._ticks[0]) * events._clock.ruler.tick * 10**9 for t in events._ticks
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


def test_several_files_are_realizations(write):
    paths = [write("\n".join(["time_ms", *map(str, range(k, 30))]), f"{9 - k}.csv") for k in (0, 1)]
    events = read_events(paths, unit="ms")
    assert events.windows.tolist() == [[0, 0.029], [0.001, 0.029]]
    assert events.realizations[[0, -1]].tolist() == [str(path) for path in paths]
    with pytest.raises(ValueError, match="listed twice"):
        read_events(paths * 2)
    with pytest.raises(ValueError, match="same columns"):
        read_events([paths[0], write(PLAIN)])
    with pytest.raises(ValueError, match="realization 1 occurs in more than one file"):
        read_events([write("time,realization\n0,1", name) for name in "ab"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,stream\n", "no events"),
        ("time,stream", "no events"),
        ("time,stream\n1,a\n\n,b\n", "time '' in line 4"),
        ("time,stream\n1,a\nnan,b\n", "time 'nan' in line 3"),
        ("time,stream\n1,a\n2,\n", "no stream in line 3"),
        ("size,time,price\n1,34200,5\n1,342", "Line 3 .* 2 fields, not 3"),
        ('time,note\n1,"12 inch\n2,x\n3,y"\n4,z\n', "quote in line 2 .* line 4"),
        ('time,note\n1,"two\nlines"\nx,y\n', "time 'x' in line 4"),
        ("nan\n1.5\n2.5\n", "Line 1 .* looks like an event"),
        ("1,a\ntime,stream\n3,a\n", "Line 1 .* looks like an event"),
        ("ts,sentiment\n100,0.5\n", "Name the stamps with time="),
        ("time,stream\n1,a\n2,5,b\n", "Line 3 .* 3 fields, not 2"),
        ("title\ntime,stream\n1,a\n2,5,b,c\n", "Line 4"),
        ("time,stream\n2,5,b,c\n1,a\n1,a\n", "Line 2"),
        ("time,mark\n1,$5\n", r"mark '\$5' in line 2"),
        ("time;stream\n1,250;a\n", "decimals or thousands.*decimal=','"),
        ("time;stream\n1.250,5;a\n", "not a plain number"),
        ("time\n01/02/2024 10:00\n", "not an ISO 8601 stamp"),
        ("time\n2024-01-01T00:00:00.0000000001\n", "at most nine decimals"),
        ("time\n1700000000.123456789012\n", "more digits than 64 bits"),
        ("time\n2024-01-01T00:00Z\n2024-01-01T01:00\n", "line 2.*time zone.*line 3"),
        ("sent_time,recv_time\n1,2\n", "Name the stamps with time="),
        ("1,2\n3,4\n", "no header.*time=0"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "damaged archive"),
        (b"PAR1\x00\x15\x00", "not text"),
    ],
)
def test_refusals_name_the_cause(write, content, message):
    with pytest.raises(ValueError, match=message):
        read_events(write(content))


def test_an_ambiguous_comma_is_settled_by_decimal(write):
    assert read_events(write("time;stream\n1,250;a\n"), decimal=",").times.tolist() == [1.25]


def test_a_decimal_comma_is_no_delimiter(write):
    assert read_events(write("1,5\n2,25\n"), decimal=",").times.tolist() == [1.5, 2.25]
    assert read_events(write("1,5 0\n2,25 1\n"), 0, 1, decimal=",").stream_names == (0, 1)


def test_skip_lines_passes_over_what_looks_like_data(write):
    path = write("Rate,30000\ntimestamp,stream\n1.5,0\n")
    assert read_events(path, skip_lines=1).times.tolist() == [1.5]
    assert read_events(write("0,1\n5.5,0\n"), 0, 1, skip_lines=1).times.tolist() == [5.5]


def test_days_laid_over_each_other_warn(write):
    path = write(
        "\n".join(["Date,time", *(f"2024-01-0{d},{t}" for d in (2, 3) for t in range(30))])
    )
    with pytest.warns(UserWarning, match="realization='date'"):
        read_events(path)
    assert len(read_events(path, realization="date").windows) == 2


def test_real_files(shared_data):
    iso = read_events(shared_data / "layouts/databento_mbp1_iso.csv", "ts_event")
    epoch = read_events(shared_data / "layouts/databento_mbp1_ns.csv", "ts_event", unit="ns")
    assert [stamp.value for stamp in iso.to_frame()["time"]] == epoch.to_frame()["time"].tolist()

    (path,) = (shared_data / "earthquakes").iterdir()
    quakes = read_events(path, mark="mag")
    assert (len(quakes), np.isnan(quakes.marks).sum()) == (len(pd.read_csv(path)), 1)

    (path,) = (shared_data / "lobster").iterdir()
    messages = read_events(path, time=0, stream=1, unit="s")
    assert (len(messages), messages.resolution) == (len(pd.read_csv(path, header=None)), 1e-9)
    lag = KernelLeadLag(max_lag="1ms", streams=(4, 1)).fit(messages).lag_
    assert lag == pytest.approx(230e-6, abs=10e-6)
