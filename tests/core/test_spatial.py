"""The cell list against a comparison of all pairs."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpointproc._core import spatial
from skpointproc._core.spatial import CellList


def listed(points, patterns, is_centre):
    cells = CellList(points, patterns, is_centre, 1.0, "radius")

    def collect(batches):
        return [
            pair for b in batches for pair in zip(cells.order[b.centres], b.squares, strict=True)
        ]

    return sorted(pair for chunk in cells.reduce(collect, False, None) for pair in chunk)


def compared(points, patterns, is_centre):
    squares = ((points[:, None] - points) ** 2).sum(axis=2)
    close = (squares <= 1) & (patterns[:, None] == patterns) & is_centre[:, None]
    np.fill_diagonal(close, False)
    return sorted(zip(np.nonzero(close)[0], squares[close], strict=True))


@given(st.sampled_from([1, 2, 3, 5]), st.integers(0, 80), st.integers(0, 40), st.integers(0, 1000))
def test_quarters_with_ties_far_outliers_and_several_patterns(d, n, far, seed):
    rng = np.random.default_rng(seed)
    points = rng.integers(-6, 6, (n, d)) / 4 + 2.0**far * rng.integers(0, 2, (n, 1))
    arguments = points, rng.integers(0, 2, n), rng.random(n) < 0.8
    with mock.patch.object(spatial, "_PART_SIZE", 1 + seed % 100):
        assert listed(*arguments) == compared(*arguments)


@pytest.mark.parametrize("chunk_work", [10**9, 5000])
def test_more_pairs_than_a_batch_or_a_chunk_holds(chunk_work, monkeypatch):
    monkeypatch.setattr(spatial, "_CHUNK_WORK", chunk_work)
    points = np.random.default_rng(0).integers(0, 256, (700, 2)) / 64
    arguments = points, np.zeros(700, int), np.ones(700, bool)
    expected = compared(*arguments)
    assert len(expected) > 2 * spatial.BATCH
    assert listed(*arguments) == expected
