"""Stamps of every type are kept exactly, or refused."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from skpointproc import Events

EPOCH_NS = 1_700_000_000_000_000_000


@pytest.mark.parametrize(
    ("stamps", "gap"),
    [
        (
            pd.Series([dt.date(2024, 1, d) for d in (1, 5)], dtype=pd.ArrowDtype(pa.date32())),
            345_600,
        ),
        (
            pd.Series(
                [dt.datetime(1400, 1, 1), dt.datetime(1400, 1, 2)],
                dtype=pd.ArrowDtype(pa.timestamp("us")),
            ),
            86_400,
        ),
        (pl.Series([dt.time(9, 30), dt.time(9, 31)]), 60),
    ],
)
def test_stamps_backed_by_arrow(stamps, gap):
    assert np.diff(Events(stamps).times).item() == gap


@pytest.mark.parametrize(
    "stamps",
    [
        pd.Series([EPOCH_NS + 1, EPOCH_NS]),
        pd.Series(pd.to_datetime([EPOCH_NS + 1, EPOCH_NS])),
        pd.Series(pd.to_datetime([EPOCH_NS + 1, EPOCH_NS], utc=True).tz_convert("Asia/Tokyo")),
        pd.Series(pd.to_timedelta([5, 1])),
    ],
)
def test_to_frame_returns_the_stamps(stamps):
    for given_as in (stamps, stamps.tolist()):
        assert Events(given_as).to_frame()["time"].tolist() == stamps.tolist()


def test_dates_beyond_the_range_of_nanoseconds():
    stamps = np.array(["1356-10-18", "2024-01-01"], "M8[D]")
    np.testing.assert_array_equal(Events(stamps).to_frame()["time"], stamps)


def test_polars_keeps_nanoseconds_and_zone():
    column = pl.Series([EPOCH_NS + 1, EPOCH_NS]).cast(pl.Datetime("ns", "Asia/Tokyo"))
    stamp = Events(column).to_frame()["time"][0]
    assert (stamp.value, str(stamp.tz)) == (EPOCH_NS + 1, "Asia/Tokyo")


def test_iso_strings_keep_their_finest_digit():
    texts = ["2024-01-01T00:00:00Z", "2024-01-01 01:00:00.000000001+01:00"]
    assert Events(texts).times.tolist() == [0, 1e-9]


@pytest.mark.parametrize(
    "texts",
    [
        ["2024-01-02", "2024-01-02T09:30", "1400-01-02 09:30:01.25"],
        ["2024-01-02T09:30Z", "2024-01-02 09:30:00 +0530", "2024-01-02T09:30:00.5-05"],
    ],
)
def test_iso_strings_beside_the_standard_library(texts):
    expected = [dt.datetime.fromisoformat(text.replace(" +", "+")) for text in texts]
    assert Events(texts).to_frame()["time"].tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2023-02-29", "row 3 of times is no valid date"),
        ("2024-01-02T25:00", "row 3 of times is no valid date"),
        ("2300-01-02T09:30:00.000000001", "row 3 .* needs nanoseconds"),
        ("2024-01-02T09", "row 3 of times is not an ISO"),
        ("2024-01-02+01", "row 3 of times is not an ISO"),
        ("2024-01-02T09:30Z", "row 3 of times has a time zone"),
    ],
)
def test_a_bad_iso_string_is_named_by_its_row(text, message):
    with pytest.raises(ValueError, match=message):
        Events(["2024-01-01"] * 3 + [text, "2024-01-03"])


def test_clocks_that_cannot_be_compared_are_refused():
    naive = pd.date_range("2024-01-01", periods=3)
    with pytest.raises(ValueError, match=r"naive datetimes but .* with a time zone"):
        Events.from_streams([naive, naive.tz_localize("UTC")])
    with pytest.raises(ValueError, match="has a time zone and the one in row 0"):
        Events([naive[0], naive[1].tz_localize("UTC")])
    with pytest.raises(ValueError, match="naive datetimes but stream 1 holds numbers"):
        Events.from_streams([naive, [1, 2]])
    with pytest.raises(ValueError, match="carry their own unit"):
        Events(naive, unit="s")
    with pytest.raises(ValueError, match="unit must be one of"):
        Events([1], unit="days")
