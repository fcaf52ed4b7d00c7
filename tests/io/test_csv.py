"""Layouts of delimited text, and rows that pyarrow alone would swallow, refuse or misread."""

import csv
import gzip
import io
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skpointproc import read_events
from skpointproc.io import _sources


def test_files_without_a_header(write):
    events = read_events(write("7,10\n5,9\n"), time=0, stream=1)
    assert (events.times.tolist(), events.stream_names) == ([5, 7], (9, 10))
    assert read_events(write("# spikes\n7\n5\n")).times.tolist() == [5, 7]
    assert read_events(write("2024-01-01 00:00:07\n2024-01-01 00:00:05")).times.tolist() == [5, 7]


def test_an_ambiguous_comma_is_settled_by_decimal(write):
    assert read_events(write("time;stream\n1,250;a\n"), decimal=",").times.tolist() == [1.25]


def test_a_decimal_comma_is_no_delimiter(write):
    assert read_events(write("1,5\n2,25\n"), decimal=",").times.tolist() == [1.5, 2.25]
    assert read_events(write("1,5 0\n2,25 1\n"), 0, 1, decimal=",").stream_names == (0, 1)


def test_skip_lines_passes_over_what_looks_like_data(write):
    path = write("Rate,30000\ntimestamp,stream\n1.5,0\n")
    assert read_events(path, skip_lines=1).times.tolist() == [1.5]
    assert read_events(write("0,1\n5.5,0\n"), 0, 1, skip_lines=1).times.tolist() == [5.5]


def test_a_delimiter_of_several_bytes(write):
    events = read_events(write('time§stream\n1§"a§b"\n2§é\n'), delimiter="§")
    assert events.streams.tolist() == ["a§b", "é"]


@pytest.mark.parametrize(
    ("text", "options", "gaps"),
    [
        ("0.125,1.25,2.5\n", {}, [1.125, 1.25]),
        ('time,text\n1,"hello\nred, green, blue\nbye"\n6,x\n', {}, [5]),
        ('"time" "stream"\n"1" 0.125 "a"\n"2" 1.25 "b"\n', {}, [1.125]),
        ("time,author,mag\n1,A,4.5\n3,A,4.5,B,4.2\n", {"extra_fields": "ignore"}, [2]),
        ("time,a,b,c\n1,x,1,y\n3,x,1,y,7\n", {"extra_fields": "ignore"}, [2]),
        ("year,month,day,hour,minute,second\n1990,2,28,3,0,0.5\n1990,3,1,3,0,7\n", {}, [86_406.5]),
        ("20210603 000003660,1.3\n20210603 000004120,1.4\n", {"time": 0}, [0.46]),
        ("time\n2011-01-02T04:13:59.50\n2011-01-02T04:13:60.00\n", {}, [0.5]),
        (
            "Time|Exchange|Symbol|Sequence Number\n093059999|N|A|1\n093100001|P|A|2\n",
            {"unit": "ms"},
            [0.002],
        ),
    ],
)
def test_ordinary_layouts(text, options, gaps, write):
    assert np.diff(read_events(write(text), **options).times) == pytest.approx(gaps)


@pytest.fixture(params=["one block", "small blocks"])
def blocks(request, monkeypatch):
    if request.param == "small blocks":
        monkeypatch.setattr(_sources, "BLOCK_SIZE", 16)


# Further down than the lines from which the layout is found, and so in later blocks.
ROWS = "time,stream,note\n" + "".join(f"{k},a,n\n" for k in range(250))


@pytest.mark.usefixtures("blocks")
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ('250,a,"open\n', "quote in line 252 .* never closed"),
        ('250,a,"open\n' + "251,a,n\n" * 30, "quote in line 252 .* never closed"),
        ('250,a, "open\n251,a,n\n252,a,"again\n', "quote in line 252 .* line 254"),
        ('250,a,"\n251,a,n\n252,a,"\n', "quote in line 252 .* line 254"),
        ('250,a,"two\n\nlines"\n\n,,,,\n \n251,a\n', "Line 258 .* 2 fields, not 3"),
        ('250,a,"two\nlines",,\n251,a,n,,x\n', "Line 254 .* 5 fields, not 3"),
        ('250,a,"two\nlines",\n"",""\n251,,n\n', "no stream in line 255"),
        (",,a note alone\n", "time '' in line 252"),
    ],
)
def test_faults_keep_their_line(write, rows, message):
    with pytest.raises(ValueError, match=message):
        read_events(write(ROWS + rows))


@pytest.mark.usefixtures("blocks")
def test_rows_of_several_widths_keep_their_order(write):
    rows = '250,d,"x\ny",\n250,c,5" disk\n,\n250, "b, ""B""" ,n,,\n250,e,\n250,f,n,\n'
    assert read_events(write(ROWS + rows)).streams[-5:].tolist() == ["d", "c", 'b, "B"', "e", "f"]


@pytest.mark.usefixtures("blocks")
def test_runs_of_spaces_stay_inside_quotes(write):
    text = ROWS.replace(",", " \t ") + '  250   "b  \tc"  "" \n\n251\t"d n\n252 "e\tn\n'
    with pytest.raises(ValueError, match="quote in line 254"):
        read_events(write(text), delimiter=" ")
    events = read_events(write(text[: text.rindex("251")]), delimiter=" ")
    assert events.stream_names == ("a", "b  \tc")


def test_control_characters_are_dropped_only_after_a_field(write):
    assert read_events(write("time,stream\n1,\x1ba\n2,b\x1a")).stream_names == ("\x1ba", "b")


any_stamps = pytest.mark.filterwarnings("ignore:.*(lost their precision|pass midnight)")
DAY = 86_400 * 10**9
# How nanoseconds since 1970 are written, the options that this needs, and how they come back.
SPELLINGS = {
    "epoch": (str, {}, int),
    "iso": (lambda n: pd.Timestamp(n).isoformat(), {}, pd.Timestamp),
    "zoned": (
        lambda n: str(pd.Timestamp(n, tz="Asia/Kolkata")),
        {},
        lambda n: pd.Timestamp(n, tz="UTC"),
    ),
    "day first": (
        lambda n: f"{pd.Timestamp(n):%d.%m.%Y %H:%M:%S}.{n % 10**9:09}",
        {"dayfirst": True},
        pd.Timestamp,
    ),
    "twelve hours": (
        lambda n: f"{pd.Timestamp(n):%I:%M:%S}.{n % 10**9:09} {pd.Timestamp(n):%p}",
        {},
        lambda n: pd.Timedelta(n % DAY),
    ),
    "packed": (
        lambda n: f"{pd.Timestamp(n):%H%M%S}{n % 10**9:09}",
        {"time_format": "HHMMSS"},
        lambda n: pd.Timedelta(n % DAY),
    ),
}
labels = st.text('abé€ ,;|"\t#', max_size=18).map(lambda text: f"x{text}".strip())
marks = st.floats(allow_infinity=False) | st.integers(-(10**6), 10**6).map(lambda k: k / 100)
rows = st.lists(
    st.tuples(st.integers(-(10**18), 4 * 10**18), labels, marks), min_size=1, max_size=9
)


def written(rows, delimiter, newline="\n", quoting=csv.QUOTE_MINIMAL):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=newline, quoting=quoting)
    writer.writerows([("time", "stream", "mark", "note"), *rows])
    return text.getvalue()


@any_stamps
@settings(max_examples=150)
@given(
    rows,
    st.sampled_from(list(SPELLINGS)),
    st.sampled_from(",;|\t"),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([bytes, gzip.compress]),
    st.sampled_from([7, 2**21]),
    st.sampled_from(["", "two\nlines"]),
)
def test_what_was_written_comes_back(
    write, rows, spelling, delimiter, newline, quoting, encoding, pack, piece, note
):
    spell, options, restore = SPELLINGS[spelling]
    fields = [(spell(n), label, repr(mark), note) for n, label, mark in rows]
    path = write(pack(written(fields, delimiter, newline, quoting).encode(encoding)))
    with mock.patch.object(_sources, "BLOCK_SIZE", piece):
        frame = read_events(
            path, max_gap=np.inf, delimiter=delimiter, clock_steps="sort", **options
        ).to_frame()
    times, streams, marks = zip(*sorted(rows, key=lambda row: restore(row[0])), strict=True)
    assert frame["time"].tolist() == [restore(n) for n in times]
    assert frame["stream"].tolist() == list(streams)
    np.testing.assert_array_equal(frame["mark"], marks)


@pytest.mark.slow
@any_stamps
@settings(max_examples=200)
@given(st.lists(st.integers(0, 999), min_size=2, max_size=6), st.data())
def test_a_damaged_file_is_read_as_it_stands_or_refused(write, times, data):
    text = written([(time, "ab"[time % 2], time / 8, "n") for time in times], ",")
    at = data.draw(st.integers(text.index("\n") + 1, len(text) - 1))
    text = (
        text[:at]
        + data.draw(st.sampled_from(['"', ",", "\n", "x", " ", "-", "", "."]))
        + text[at + data.draw(st.integers(0, 1)) :]
    )
    try:
        events = read_events(write(text), max_gap=np.inf)
    except ValueError as error:
        assert re.search(r"[Ll]ine \d+.*events\.csv.*\. [A-Z]", str(error))  # noqa: PT017
        return
    lines = [row for row in csv.reader(io.StringIO(text)) if "".join(row).strip()][1:]
    expected = sorted((float(t), float(mark.strip() or "nan")) for t, _, mark, *_ in lines)
    np.testing.assert_array_equal(events.times, [time for time, _ in expected])
    np.testing.assert_array_equal(np.sort(events.marks), np.sort([mark for _, mark in expected]))
