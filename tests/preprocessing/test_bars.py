"""Returns over fixed spans, against a loop over the spans."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skpointproc import Events
from skpointproc.preprocessing import BarReturns

ROWS = st.tuples(st.integers(0, 59), st.sampled_from("ab"), st.sampled_from([1, 2, 3.5, np.nan]))


@given(st.lists(ROWS, min_size=1), st.sampled_from([1, 2.5, 7, 40]))
def test_against_a_loop(rows, span):
    windows = [(0, 29), (30, 59)]
    bars = BarReturns(span).fit_transform(Events(*zip(*rows, strict=True), window=windows))

    def price(stream, start, time):
        known = [row for row in rows if row[1] == stream and start <= row[0] <= time and row[2] > 0]
        return sorted(known, key=lambda row: row[0])[-1][2] if known else np.nan

    expected = [
        (end, np.log(price(stream, start, end) / price(stream, start, end - span)))
        for start, stop in windows
        for end in np.arange(start + span, stop + 1e-9, span)
        for stream in bars.stream_names
    ]
    assert_allclose(np.column_stack((bars.times, bars.marks)), np.reshape(expected, (-1, 2)))
    assert_allclose(bars.windows, windows)


def test_datetimes_keep_their_zone_and_nanoseconds():
    start = pd.Timestamp("2024-03-01 09:30:00.000000001", tz="America/New_York")
    prices = Events(
        start + pd.to_timedelta([0, 60 * 10**9, 60 * 10**9 + 1, 10**12]), marks=[1, 2, 8, 8]
    )
    frame = BarReturns("1min").fit_transform(prices).to_frame()
    assert frame["time"][0] == start + pd.Timedelta("1min")
    assert_allclose(frame["mark"][:3], np.log([2, 4, 1]))
    with pytest.raises(ValueError, match="no marks"):
        BarReturns(1).fit_transform(Events([1, 2, 3]))
