from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skpointproc._core.lags import PairLags
from skpointproc._core.smoothing import KERNELS, find_peaks

from .. import naive
from .test_walk import lags_of, streams_of, windows, with_fixture

widths = st.lists(st.integers(1, 300), min_size=1, max_size=3, unique=True).map(sorted)


@pytest.mark.slow
@settings(with_fixture, max_examples=120)
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("in_chunks", [False, True])
@given(windows, widths, st.integers(1, 160))
def test_maximizer_sets_are_exact(small_budget, kernel, in_chunks, windows, tenths, quarters):
    bandwidths, max_lag = [Fraction(h, 10) for h in tenths], Fraction(quarters, 4)
    pairs = PairLags(None, tuple(streams_of(windows)))
    if not in_chunks:
        pairs.budget = 10**6
        pairs.table = pairs.load(-100, 100)
    peaks = find_peaks(pairs, KERNELS[kernel], float(max_lag), [float(h) for h in bandwidths])
    for h, peak in zip(bandwidths, peaks, strict=True):
        expected = naive.maximizers(lags_of(windows, -100, 100), h, max_lag, kernel)
        np.testing.assert_allclose(peak.pieces, np.array(expected, float), rtol=0, atol=1e-12)


@pytest.mark.parametrize("kernel", KERNELS)
@given(windows, st.integers(1, 200), st.lists(st.integers(-700, 700), min_size=1, max_size=30))
def test_kernel_sums_at_any_points(kernel, windows, tenths, points):
    h, points = Fraction(tenths, 10), [Fraction(u, 10) for u in sorted(points)]
    table = PairLags.within(*streams_of(windows), 100).table
    arguments = (np.array(points, float), float(h))
    for found, lags in (
        (KERNELS[kernel].sums(table, *arguments), lags_of(windows, -100, 100)),
        (KERNELS[kernel].tick_sums(*arguments), range(-100, 100)),
    ):
        expected = [float(naive.kernel_sum(lags, u, h, kernel)) for u in points]
        np.testing.assert_allclose(found, expected, atol=1e-10)
