"""One table in every form, its labels, marks and fields, and several files joined."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import os
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from skpointproc import read_events
from skpointproc.preprocessing import SelectStreams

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
        ('time,note\n1,"12 inch\n2,x\n3,"y\n4,z\n', "quote in line 2 .* line 4"),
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


def test_days_laid_over_each_other_are_refused(write):
    path = write(
        "\n".join(["Date,time", *(f"2024-01-0{d},{t}" for d in (2, 3) for t in range(30))])
    )
    with pytest.raises(ValueError, match="realization='Date'"):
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


EPOCH = 1_719_878_281_218_218_853
SECONDS = np.sort(np.random.default_rng(0).integers(34_200, 57_600, (3, 300)), axis=1)
PACKED = SECONDS // 3600 * 10_000 + SECONDS // 60 % 60 * 100 + SECONDS % 60
DAYS = {
    "trade_date": np.repeat(["2024-03-04", "2024-03-05", "2024-03-06"], 300),
    "time": [str(dt.timedelta(seconds=int(s))).zfill(8) for s in SECONDS.ravel()],
}


def in_every_form(frame, folder):
    frame.to_csv(folder / "a.csv", index=False)
    frame.to_parquet(folder / "a.parquet")
    frame.to_feather(folder / "a.feather")
    frame.to_json(folder / "a.jsonl", orient="records", lines=True)
    text = (folder / "a.csv").read_text()
    return [
        *sorted(folder.glob("a.*")),
        io.StringIO(text),
        io.BytesIO(gzip.compress(text.encode())),
        frame,
        pl.from_pandas(frame),
    ]


@pytest.mark.parametrize(
    ("columns", "options", "refusal"),
    [
        (
            {"time": EPOCH + np.array([5, 0, 1]), "v": [*"QKQ"], "side": [1, 2, 2], "n": [3, 4, 5]},
            {"unit": "ns", "stream": ["v", "side"], "fields": {"size": "n"}},
            None,
        ),
        ({"time": PACKED[0] * 10**9}, {"unit": "ns"}, "time_format='HHMMSSxxxxxxxxx'"),
        ({"time": PACKED[0] * 10**9}, {"time_format": "HHMMSSxxxxxxxxx"}, None),
        (DAYS, {}, None),
        (DAYS, {"date": "trade_date"}, None),
        (DAYS, {"realization": "trade_date"}, None),
        ({"time": DAYS["time"]}, {}, "steps back"),
        ({"time": EPOCH // 1000 + np.arange(9)}, {"unit": "ms"}, "unit='us'"),
    ],
)
def test_every_form_gives_the_same_events_or_refusal(columns, options, refusal, tmp_path):
    found = []
    for source in in_every_form(pd.DataFrame(columns), tmp_path):
        if refusal:
            with pytest.raises(ValueError, match=refusal):
                read_events(source, **options)
            continue
        found.append(read_events(source, **options))
        pd.testing.assert_frame_equal(found[-1].to_frame(), found[0].to_frame())
        assert_array_equal(found[-1].windows, found[0].windows)
    if columns is DAYS and options:
        assert_array_equal(np.diff(found[0].windows).ravel(), np.ptp(SECONDS, axis=1))


def test_a_zero_among_epoch_stamps_is_refused_in_every_form(tmp_path):
    frame = pd.DataFrame({"time": (EPOCH + np.arange(5)) * (np.arange(5) != 2)})
    for source in in_every_form(frame, tmp_path):
        with pytest.raises(ValueError, match=r"(line|row) [234].* is 0, among stamps"):
            read_events(source, unit="ns")


def test_labels_written_as_floats_are_whole_numbers(write):
    path = write("1.2500000e-01 1.0000000e+00\n1.2500000e+00 2.0000000e+00\n")
    assert read_events(path, time=0, stream=1).stream_names == (1, 2)


def test_a_pool_may_name_a_label_that_a_day_lacks(write):
    events = read_events(write("34200.1,1\n34200.2,4\n"), time=0, stream=1, unit="s")
    with pytest.warns(UserWarning, match="5"):
        pooled = SelectStreams({"executions": [4, 5], "orders": 1}).fit_transform(events)
    assert pooled.streams.tolist() == ["orders", "executions"]


def test_a_file_cut_inside_its_last_stamp(write):
    text = "venue,time\n" + "".join(f"Q,{EPOCH // 10**6 + 37 * k}\n" for k in range(50))
    with pytest.raises(ValueError, match="line 51"):
        read_events(write(text[:-5]), unit="ms")


@pytest.mark.filterwarnings("ignore:With unit")
def test_files_in_different_units(write):
    rows = [EPOCH // 10**6 + np.arange(9), EPOCH // 1000 + np.arange(9)]
    paths = [write("\n".join(map(str, own)), f"day_{k}.csv") for k, own in enumerate(rows)]
    with pytest.raises(ValueError, match="unit"):
        read_events(paths, unit="ms")


def test_a_long_label_costs_its_own_length(write):
    text = "time,stream\n" + "".join(f"{k},Q\n" for k in range(50_000)) + "50000," + "x" * 10**5
    events = read_events(write(text))
    assert events.streams.nbytes < 10 * len(text)
    assert len(repr(events)) < 500


def test_booleans_are_booleans_in_every_form(tmp_path):
    for source in in_every_form(pd.DataFrame({"time": [1, 2], "buy": [True, False]}), tmp_path):
        events = read_events(source, mark="buy", fields=["buy"])
        assert events.fields["buy"].dtype == bool
        assert events.marks.tolist() == events.fields["buy"].tolist() == [1, 0]


def test_parts_that_repeat_a_trial_or_differ_in_type(tmp_path):
    (tmp_path / "a.csv").write_text("time,trial,kind\n1,1,4\n5,1,\n")
    (tmp_path / "b.csv").write_text("time,trial,kind\n2,1,4\n6,1,F\n")
    with pytest.raises(ValueError, match="overlap"):
        read_events(tmp_path, realization="trial", fields=["kind"])
    events = read_events(tmp_path, realization="trial", fields=["kind"], clock_steps="sort")
    assert events.fields["kind"].tolist() == ["4", "4", "", "F"]


FIRST_CALL = """
import sys
from numba.core import event
from skpointproc import read_events

with event.install_recorder("numba:compile") as compiled:
    for path in sys.argv[1:]:
        read_events(path)
print(sorted({record.data["dispatcher"].__name__ for _, record in compiled.buffer}))
"""


@pytest.mark.slow
def test_the_first_call_compiles_nothing(write, tmp_path):
    stamps = ["{}", "{}.25", "1700000000.{:09}", "2024-07-01T09:30:{:02}Z", "9:30:{:02} AM"]
    paths = [
        write(
            "time,stream,mark\n" + "".join(f"{s.format(k)},a,1.5\n" for k in range(60)), f"{n}.csv"
        )
        for n, s in enumerate(stamps)
    ]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", FIRST_CALL, *paths]
    assert subprocess.check_output(command, env=environment, text=True).strip() == "[]"


@pytest.mark.parametrize("style", ["{!r}", "{:.18e}", "{:.15f}", "{:.25f}", "{:.3E}"])
def test_every_number_becomes_its_nearest_float(write, style):
    rng = np.random.default_rng(0)
    values = rng.normal(size=20_000) * 10.0 ** rng.integers(-8, 24, 20_000)
    halfway = ["9007199254740993", "9007199254740995.0", "4503599627370497.5", "1e23", "-0.0"]
    texts = [*map(style.format, values.tolist()), *halfway]
    events = read_events(write("time,mark\n" + "\n".join(f"0,{text}" for text in texts)))
    assert events.marks.tolist() == [float(text) for text in texts]
