"""Parquet, Feather, frames and JSON Lines."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from skpointproc import read_events


def test_parquet_reads_only_the_columns_in_use(write):
    frame = pd.DataFrame({"time": range(50), "other": np.arange(50.0)})
    content = bytearray(frame.to_parquet(compression=None))
    start = pq.ParquetFile(io.BytesIO(content)).metadata.row_group(0).column(1).data_page_offset
    content[start : start + 20] = b"\xff" * 20
    assert len(read_events(write(bytes(content)))) == 50
    with pytest.raises(ValueError, match="cannot be read as Parquet"):
        read_events(write(bytes(content)), mark="other")


def test_parquet_keeps_old_dates_and_the_order_of_categories(tmp_path):
    years = pa.array([dt.datetime(year, 1, 1) for year in (1400, 1600, 1950)], pa.timestamp("us"))
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(pa.table({"time": years}), tmp_path / "a", **options)
    assert read_events(tmp_path / "a").to_frame()["time"].dt.year.tolist() == [1400, 1600, 1950]
    streams = pd.Categorical(["a", "b"], ["b", "a"], ordered=True)
    pd.DataFrame({"time": [1, 2], "stream": streams}).to_parquet(tmp_path / "b")
    assert read_events(tmp_path / "b").stream_names == ("b", "a")


def test_datetimes_in_other_columns_of_a_frame():
    days = pd.to_datetime(["2024-01-02", "2024-01-03"]).tz_localize("America/New_York")
    frame = pd.DataFrame({"time": [1, 2], "sent": days})
    for value in ("2024-01-03", days[1]):
        events = read_events(frame, fields=["sent"], where={"sent": value})
        assert events.fields["sent"].tolist() == [days[1]]


def test_json_keys_that_come_late(write):
    path = write(f'{{"time": 1, "a": "{"x" * 1000}"}}\n' * 9000 + '{"time": 2, "mark": 7}\n')
    assert read_events(path, mark="mark").marks[-1] == 7
    with pytest.raises(ValueError, match="name it with mark="):
        read_events(path)
    with pytest.raises(ValueError, match=r"No line .* has the key 'px'"):
        read_events(path, mark="px")
    with pytest.raises(ValueError, match="lines=True"):
        read_events(write('[{"time": 1}, {"time": 2}]'))


def test_parquet_columns_that_cannot_be_read_are_named(tmp_path):
    path = tmp_path / "events.parquet"
    pq.write_table(pa.table([[1], [[2]], [3], [4]], ["time", "sizes", "x", "x"]), path)
    with pytest.raises(ValueError, match=r"'sizes' .* holds list.*mark="):
        read_events(path, mark="sizes")
    with pytest.raises(ValueError, match="several columns 'x'"):
        read_events(path, mark=2)


def test_parquet_keeps_zones_and_nanoseconds(tmp_path):
    stamps = pd.to_datetime([1_700_000_000_000_000_001 + k for k in (0, 250)], utc=True)
    frame = pd.DataFrame({"time": stamps.tz_convert("Asia/Tokyo"), "stream": [7, 3]})
    frame.to_parquet(tmp_path / "events.parquet")
    events = read_events(tmp_path / "events.parquet")
    pd.testing.assert_series_equal(events.to_frame()["time"], frame["time"])
    assert events.stream_names == (3, 7)
