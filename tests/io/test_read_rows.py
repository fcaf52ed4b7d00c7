"""What pyarrow would swallow, refuse or misread if it were left to itself."""

import os
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from skpointproc import read_events
from skpointproc.io import _sources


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
        ('250,a, "open\n251,a,n\n252,a,shut"\n', "quote in line 252 .* line 254"),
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
    text = ROWS.replace(",", " \t ") + '  250   "b  \tc"  "" \n\n251\t"d n\n252 e"\tn\n'
    with pytest.raises(ValueError, match="quote in line 254"):
        read_events(write(text), delimiter=" ")
    events = read_events(write(text[: text.rindex("251")]), delimiter=" ")
    assert events.stream_names == ("a", "b  \tc")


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


def test_control_characters_are_dropped_only_after_a_field(write):
    assert read_events(write("time,stream\n1,\x1ba\n2,b\x1a")).stream_names == ("\x1ba", "b")


def test_integers_with_a_plus_stay_exact(write):
    events = read_events(write(f"+{2**60}\n+{2**60 + 1}\n"))
    assert events.to_frame()["time"].tolist() == [2**60, 2**60 + 1]


def test_parquet_columns_that_cannot_be_read_are_named(tmp_path):
    path = tmp_path / "events.parquet"
    pq.write_table(pa.table([[1], [[2]], [3], [4]], ["time", "sizes", "x", "x"]), path)
    with pytest.raises(ValueError, match=r"'sizes' .* holds list.*mark="):
        read_events(path, mark="sizes")
    with pytest.raises(ValueError, match="several columns 'x'"):
        read_events(path, mark=2)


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
