"""The reductions behind intervals, tests and networks, against their definitions."""

from itertools import pairwise, product
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

from skpointproc._core.all_pairs import MergedStreams
from skpointproc._core.lags import sorted_table
from skpointproc._core.multiscale import BlockDistributions, log_tail_probability
from skpointproc._core.polya_tree import one_sided_sums, polya_tree_likelihood
from skpointproc._core.smoothing import KERNELS, highest_maxima
from skpointproc._core.walk import Stream
from skpointproc._correlogram.table import N_BLOCKS, over_blocks
from skpointproc._stats.blocks import cut_blocks

from .test_walk import lags_of, streams_of, windows

lag_lists = st.lists(st.integers(-70, 70), max_size=60)


def table_of(lags):
    return sorted_table(np.array(lags, float))


@given(windows)
def test_blocks_hold_each_pair_once(windows):
    streams = streams_of(windows)
    pair = SimpleNamespace(first=streams[0], second=streams[1], min_lag=0)
    tables = over_blocks(
        lambda t: t, pair, cut_blocks(streams[0], N_BLOCKS, wide_gap=3), -20, 30, None
    )
    found = [lag for lags, weights in tables for lag in np.repeat(lags, weights.astype(int))]
    assert sorted(found) == sorted(lags_of(windows, -20, 30))


@given(lag_lists, st.sets(st.integers(-80, 80), min_size=1, max_size=12).map(sorted))
def test_one_sided_sums(lags, points):
    widths = [64, 7, 1]
    found = one_sided_sums(table_of(lags), np.array(points, float), np.array(widths, float))
    for (side, sign), (i, u), (k, h) in product(*map(enumerate, ([-1, 1], points, widths))):
        distances = [sign * (lag - u) for lag in lags]
        expected = sum(1 - d / h for d in distances if 0 < d < h) + distances.count(0) / 2
        assert found[side, i, k] == pytest.approx(expected)


def test_the_halving_likelihood_sums_over_all_paths():
    rng = np.random.default_rng(0)
    shares, transitions = np.array([0.5, 0.7, 0.9]), rng.dirichlet(np.ones(3), 3).T.copy()
    sums, inverse_dispersion = np.array([20.0, 13.5, 7.0, 6.0, 0.0]), rng.uniform(0.3, 1, 5)
    total = 0
    for path in product(range(3), repeat=4):
        chance = np.prod([transitions[b, a] for a, b in pairwise(path)]) / 3
        for k, state in enumerate(path):
            kept, lost = sums[k + 1], sums[k] - sums[k + 1]
            chance *= (
                (2 * shares[state]) ** kept * (2 - 2 * shares[state]) ** lost
            ) ** inverse_dispersion[k]
        total += chance
    assert polya_tree_likelihood(
        sums[None], inverse_dispersion, shares, transitions
    ).sum() == pytest.approx(np.log(total))


@pytest.mark.parametrize("clump", [1, 50])
@pytest.mark.parametrize(("n_cells", "hits"), [(2, 45), (2, 60), (9, 25), (1000, 4), (1000, 12)])
def test_tails_are_near_the_binomial(n_cells, hits, clump):
    counts = np.zeros((60, n_cells))
    counts[:, 0] = clump
    error = log_tail_probability(*BlockDistributions.of_rows(counts), hits * clump) - binom.logsf(
        hits - 1, 60, 1 / n_cells
    )
    assert abs(error) < (np.log(2) if clump > 1 else 0.3)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=40), st.integers(1, 5))
def test_the_highest_places(sums, count):
    points = np.arange(len(sums)) - 10.0
    found = highest_maxima(points, np.array(sums, float), 4.0, count)
    tops = [
        max(s for p, s in zip(points, sums, strict=True) if p // 4 == c) for c in set(points // 4)
    ]
    assert sorted(found[:, 1]) == sorted(tops)[-count:]
    assert all(sums[int(point) + 10] == height for point, height in found)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from([1, 2.5, 16]), st.sampled_from([40, 63.5]))
def test_contenders_have_the_same_peak(seed, bandwidth, edge):
    lags = np.random.default_rng(seed).integers(-90, 90, 400).astype(float)
    kernel = KERNELS["triangular"]
    kept = kernel.prune(lags, edge, bandwidth)
    assert kept.size < lags.size
    peaks = [kernel.peak(table_of(each), -edge, edge, bandwidth) for each in (kept, lags)]
    np.testing.assert_array_equal(peaks[0].pieces, peaks[1].pieces)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 50), st.integers(0, 3))).map(sorted))
def test_the_merged_walk(rows):
    window, ticks, codes = np.array(rows, int).reshape(-1, 3).T.copy()
    merged = MergedStreams(Stream(ticks, window.searchsorted(range(4))), codes.astype(np.int8), 4)
    lags = merged.lags_from(range(1, 3), 9, budget=10**4)
    for i, j in [(1, 2), (1, 3), (2, 3)]:
        pairs = product(rows, repeat=2)
        expected = [y - x for (v, x, a), (w, y, b) in pairs if (v, a, b) == (w, i, j)]
        assert sorted(lags[i - 1][j]) == sorted(lag for lag in expected if abs(lag) <= 9)
    third = merged.streams()[2]
    assert list(zip(third.window_index(), third.ticks, strict=True)) == [
        r[:2] for r in rows if r[2] == 2
    ]
