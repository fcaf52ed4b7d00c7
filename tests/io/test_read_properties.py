"""The reader returns the events written, or raises a clear error."""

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

pytestmark = pytest.mark.filterwarnings("ignore:.*(lost their precision|pass midnight)")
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
        frame = read_events(path, max_gap=np.inf, delimiter=delimiter, **options).to_frame()
    times, streams, marks = zip(*sorted(rows, key=lambda row: restore(row[0])), strict=True)
    assert frame["time"].tolist() == [restore(n) for n in times]
    assert frame["stream"].tolist() == list(streams)
    np.testing.assert_array_equal(frame["mark"], marks)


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


@pytest.mark.parametrize("style", ["{!r}", "{:.18e}", "{:.15f}", "{:.25f}", "{:.3E}"])
def test_every_number_becomes_its_nearest_float(write, style):
    rng = np.random.default_rng(0)
    values = rng.normal(size=20_000) * 10.0 ** rng.integers(-8, 24, 20_000)
    halfway = ["9007199254740993", "9007199254740995.0", "4503599627370497.5", "1e23", "-0.0"]
    texts = [*map(style.format, values.tolist()), *halfway]
    events = read_events(write("time,mark\n" + "\n".join(f"0,{text}" for text in texts)))
    assert events.marks.tolist() == [float(text) for text in texts]


def test_every_day_of_four_centuries(write):
    days = np.arange("1800-01-01", "2200-01-01", dtype="M8[D]")
    events = read_events(write("\n".join(days.astype(str))))
    np.testing.assert_array_equal(events.to_frame()["time"], days)
