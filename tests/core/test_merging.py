import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from skpointproc import Events
from skpointproc._core.merging import merge_sorted, of_stream

ticks = st.lists(st.integers(-9, 9), max_size=20).map(sorted)


@given(ticks, ticks)
def test_merging_equals_sorting_and_can_be_undone(first, second):
    merged, codes = merge_sorted(np.array(first, int), np.array(second, int))
    expected = sorted([(t, 0) for t in first] + [(t, 1) for t in second])
    assert list(zip(merged.tolist(), codes.tolist(), strict=True)) == expected
    assert of_stream(merged, codes, 1, len(second)).tolist() == second


def test_long_streams_keep_their_order_and_windows():
    rng = np.random.default_rng(0)
    streams = [rng.integers(10**6, size=60_000) for _ in range(2)]
    streams = [np.where(t < 500_000, t, t + 10**7) for t in streams]
    times, codes = np.concatenate(streams), np.repeat([0, 1], 60_000)
    order = np.argsort(times, kind="stable")
    events = Events.from_streams(streams)
    np.testing.assert_array_equal([events.times, events.streams], [times[order], codes[order]])
    stacked = Events(np.concatenate(np.sort(streams)), codes)
    assert len(events.windows) == 2
    np.testing.assert_array_equal(stacked.windows, events.windows)


def test_a_long_stream_is_taken_out_as_by_a_mask():
    values, codes = np.arange(150_000), np.random.default_rng(0).integers(3, size=150_000)
    assert of_stream(values, codes, 1, np.sum(codes == 1)).tolist() == values[codes == 1].tolist()
