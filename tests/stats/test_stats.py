"""Inference that knows no model, against its definitions."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpointproc._core.walk import Stream
from skpointproc._stats.blocks import cut_blocks
from skpointproc._stats.errors import half_sample_signs, sandwich
from skpointproc._stats.newton import Evaluation
from skpointproc._stats.pvalues import qvalues

# Rows (window, tick) in three windows of 30 ticks.
rows = st.lists(st.tuples(st.integers(0, 2), st.integers(0, 29)), min_size=1).map(sorted)


def stream_of(rows):
    windows, ticks = np.array(rows).T
    return Stream(ticks, windows.searchsorted(range(4)))


@given(rows, st.integers(1, 9))
def test_blocks_of_equal_counts_begin_with_a_run_of_ties(rows, n_blocks):
    firsts = {rows.index(rows[len(rows) * k // n_blocks]) for k in range(n_blocks)}
    assert cut_blocks(stream_of(rows), n_blocks).tolist() == [*sorted(firsts), len(rows)]


@given(rows, st.integers(1, 9))
def test_blocks_of_equal_time(rows, n_blocks):
    time = SimpleNamespace(
        starts=np.zeros(3, int), start_fractions=np.zeros(3), lengths=np.full(3, 30.0)
    )
    blocks = [(30 * window + tick) * n_blocks // 90 for window, tick in rows]
    sizes = np.diff(cut_blocks(stream_of(rows), n_blocks, equal_time=time))
    assert sizes.tolist() == [blocks.count(k) for k in range(n_blocks)]


def test_blocks_do_not_cut_bursts():
    ticks = (1000 * np.arange(20)[:, None] + np.arange(10)).ravel()
    cuts = cut_blocks(Stream(ticks, np.array([0, 200])), 67, wide_gap=50)
    assert cuts.tolist() == list(range(0, 201, 10))


@pytest.mark.parametrize(("n_blocks", "n_halves"), [(67, 67), (9, 67), (31, 32), (10, 16)])
def test_halves_are_balanced(n_blocks, n_halves):
    signs, lacks_a_row = half_sample_signs(n_blocks, n_halves), n_halves % 2
    expected = (n_halves + lacks_a_row) * np.eye(n_blocks) - lacks_a_row
    np.testing.assert_array_equal(signs.T @ signs, expected)


def test_the_sandwich_of_least_squares_is_whites_covariance():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 3)) * [1, 1e6, 1]
    scores = design * rng.normal(0, 1 + np.abs(design[:, :1]))
    gram, free = (design.T @ design)[None], np.array([True, True, False])
    found = sandwich(Evaluation(0, np.zeros((1, 3)), gram, gram), scores.T @ scores, free)
    bread = np.linalg.inv(gram[0, :2, :2])
    np.testing.assert_allclose(found[:2, :2], bread @ scores[:, :2].T @ scores[:, :2] @ bread)
    assert not found[2].any()


def test_qvalues_pass_over_what_was_not_tested():
    found = qvalues(np.array([0.01, np.nan, 0.04, 0.03]))
    np.testing.assert_allclose(found, [0.03, np.nan, 0.04, 0.04])
