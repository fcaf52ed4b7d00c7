import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpointproc import KernelLeadLag, read_events
from skpointproc.io import _sources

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
    "zstandard": pa.compress(PLAIN.encode(), "zstd", asbytes=True),
    "parquet": pd.read_csv(io.StringIO(PLAIN), na_values="", keep_default_na=False).to_parquet(),
    "blank but for padding": PLAIN.replace("\n", "\n\xa0\n\f\n\xa0,\xa0,\n"),
    "spaces below a date": "Saved 13.02.2024 9:30\n"
    + PLAIN.replace(",\n", ",NaN\n").replace(",", " "),
    "old mac": PLAIN.replace("\n", "\r"),
    "no last newline": PLAIN.rstrip(),
    "non-breaking spaces": PLAIN.replace("5,", "5\xa0,").replace("h,", "h\xa0,"),
}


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
        ("time\n01/02/2024 10:00\n", "day or the month first.*dayfirst=True"),
        ("time\n13/02/2024 10:00\n02/13/2024 10:00\n", "line 3.*no valid date"),
        ("time\n2023-02-29 10:00\n", "no valid date"),
        ("time\n01/02/24 10:00\n", "four-digit year.*time_format="),
        ("time\n30:00.1\n", "no valid date"),
        ("time\n2016-12-31T23:59:61Z\n", "no valid date"),
        ("time\n2024-01-01 10:00\n11:00\n", "line 3.*has no date"),
        ("time\n10:00Z\n", "has no date.*date="),
        ("time\n2300-01-01 10:00:00.000000001\n", "outside the years"),
        ("date,time\n2024-01-01 10:00,11:00\n", "holds a time of day"),
        ("time\n1\n18446744073709551615\n", "line 3.*stands for a missing one"),
        ("time\n1e999\n", "not a plain number"),
        ('time,note\n1,a\n2,"b\n', "quote in line 3 .* never closed"),
        ("time\n2024-01-01T00:00:00.0000000001\n", "at most nine decimals"),
        ("time\n1700000000.123456789012\n", "more digits than 64 bits"),
        ("time\n2024-01-01T00:00Z\n2024-01-01T01:00\n", "line 2.*time zone.*line 3"),
        ("sent_time,recv_time\n1,2\n", "Name the stamps with time="),
        ("1,2\n3,4\n", "no header.*time=0"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "damaged archive"),
        (b"PAR1\x00\x15\x00", "cannot be read as Parquet"),
        (b"GIF89a\x00\x15\x00", "not text"),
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
    with pytest.warns(UserWarning, match="realization='Date'"):
        read_events(path)
    assert len(read_events(path, realization="date").windows) == 2


def test_files_as_streams(write):
    paths = {
        "b": write("3\n1\n", "b.txt"),
        "silent": write("", "s.txt"),
        "a": write("2\n", "a.txt"),
    }
    events = read_events(paths, files="streams", window=(0, 5))
    assert events.stream_names == ("b", "silent", "a")
    assert (events.streams.tolist(), events.realizations) == (["b", "a", "b"], None)
    with pytest.raises(ValueError, match="have a stream column too"):
        read_events([write(PLAIN)], files="streams")


def test_a_mapping_names_the_days(write):
    paths = {day: write("\n".join(map(str, range(30))), f"{day}.txt") for day in ("tue", "mon")}
    assert read_events(paths).realizations[[0, -1]].tolist() == ["tue", "mon"]


@pytest.mark.parametrize("as_parquet", [False, True])
def test_where_keeps_the_rows_that_match(write, as_parquet):
    text = "time,symbol,flag\n1,A,0\n2,B,0\n3,A,1\n,C,0\n5,A,0\n"
    path = write(pd.read_csv(io.StringIO(text)).to_parquet() if as_parquet else text)
    assert read_events(path, where={"Symbol": "A", 2: 0}).times.tolist() == [1, 5]
    assert read_events(path, where={"symbol": ["A", "B"]}).times.tolist() == [1, 2, 3, 5]
    with pytest.raises(ValueError, match="row 3" if as_parquet else "line 5"):
        read_events(path, where={"symbol": "C"})
    with pytest.raises(ValueError, match="matches where="):
        read_events(path, where={"symbol": "a"})


def test_where_takes_labels_as_they_are(write):
    path = write("time,symbol,late\n1,BP,TRUE\n2,BP.,true\n3,BP,false\n")
    assert read_events(path, where={"symbol": "BP", "late": True}).times.tolist() == [1]


def test_a_coarse_file_does_not_round_the_others(write):
    paths = [write("1719878281.218218853\n1719878281.218218854", "a"), write("1719878281.5", "b")]
    assert read_events(paths, files="streams", unit="s").resolution == 1e-9


def test_a_delimiter_of_several_bytes(write):
    events = read_events(write('time§stream\n1§"a§b"\n2§é\n'), delimiter="§")
    assert events.streams.tolist() == ["a§b", "é"]


def test_windows_1252_is_found_late_in_a_file(write, monkeypatch):
    monkeypatch.setattr(_sources, "BLOCK_SIZE", 64)
    text = "time,stream\n" + "".join(f"{k},a\n" for k in range(300)) + "300,é\n"
    assert read_events(write(text.encode("cp1252"))).stream_names == ("a", "é")


def test_parquet_reads_only_the_columns_in_use(write):
    frame = pd.DataFrame({"time": range(50), "other": np.arange(50.0)})
    content = bytearray(frame.to_parquet(compression=None))
    start = pq.ParquetFile(io.BytesIO(content)).metadata.row_group(0).column(1).data_page_offset
    content[start : start + 20] = b"\xff" * 20
    assert len(read_events(write(bytes(content)))) == 50
    with pytest.raises(ValueError, match="cannot be read as Parquet"):
        read_events(write(bytes(content)), mark="other")


@pytest.mark.parametrize(
    "options",
    [
        {"files": "days"},
        {"where": "A"},
        {"time_format": "iso"},
        {"dayfirst": "yes"},
        {"encoding": "klingon"},
        {"delimiter": '"'},
        {"unit": "h"},
    ],
    ids=str,
)
def test_bad_options_are_named(write, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        read_events(write(PLAIN), **options)
