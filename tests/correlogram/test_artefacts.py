"""The detector of a deficit or a spike near lag 0, and the shift predictor."""

import numpy as np
import pytest

from skpointproc import Events
from skpointproc._core.lags import sorted_table
from skpointproc._correlogram.all_pairs import merged_streams, one_sided_counts
from skpointproc._correlogram.artefacts import (
    DEFICIT,
    SPIKE,
    anomaly_at_zero,
    counts_by_distance,
    distance_edges,
)
from skpointproc._correlogram.nulls import TrialAlignment, shift_predictor
from skpointproc.events._views import as_sorted

EDGES = distance_edges(100)
WIDTHS = np.diff(EDGES, prepend=0)


def poisson_sides(density, size=500):
    return np.random.default_rng(0).poisson(density * WIDTHS, (size, 2, EDGES.size))


def test_counts_by_distance():
    lags = np.random.default_rng(0).integers(-400, 400, 3000).astype(float)
    table = sorted_table(lags.copy())
    found = counts_by_distance([table.between(-400, 7), table.between(8, 400)], EDGES)
    for side, sign in zip(found, (-1, 1), strict=True):
        wanted = np.histogram(sign * lags[lags != 0], np.append(0, EDGES))[0] * 1.0
        wanted[0] += np.sum(lags == 0) / 2
        assert side.tolist() == wanted.tolist()


@pytest.mark.parametrize("factor", [DEFICIT, SPIKE])
@pytest.mark.parametrize("density", [0.05, 1, 50])
def test_a_flat_correlogram_has_no_anomaly(density, factor):
    counts = poisson_sides(density, 3000)
    for expected in (None, density):
        found = anomaly_at_zero(counts, EDGES, factor, expected=expected)
        assert np.mean(found.n_bins > 0) <= 0.002


@pytest.mark.parametrize("expected", [None, 20])
def test_a_dead_time_is_measured(expected):
    counts = poisson_sides(20 * (EDGES > 10))
    assert set(anomaly_at_zero(counts, EDGES, DEFICIT, expected=expected).distance) == {9.5}
    assert not anomaly_at_zero(counts, EDGES, SPIKE, expected=expected).n_bins.any()
    assert not anomaly_at_zero(counts, EDGES, DEFICIT, dispersion=1000).n_bins.any()


def test_duplicates_are_a_spike_and_a_smooth_peak_is_not():
    assert set(anomaly_at_zero(poisson_sides(5 + 200 * (EDGES < 1)), EDGES, SPIKE).n_bins) == {1}
    smooth = poisson_sides(500 + 1000 * np.exp(-EDGES / 10))
    assert not anomaly_at_zero(smooth, EDGES, SPIKE).n_bins.any()


@pytest.mark.parametrize("factor", [DEFICIT, SPIKE])
def test_an_effect_on_one_side_is_no_artefact(factor):
    counts = poisson_sides(20, 3000)
    counts[:, 1, 3:6] *= 30
    assert np.mean(anomaly_at_zero(counts, EDGES, factor).n_bins > 0) <= 0.002
    assert anomaly_at_zero(counts[0, 1:], EDGES, factor).n_bins


@pytest.mark.parametrize("conditions", [[0] * 9, [0, 1, 1, 0, 1, 0, 1, 1, 1]])
def test_the_shift_predictor_pairs_each_trial_with_the_others_of_its_condition(conditions):
    ticks = np.random.default_rng(0).integers(1, 100, (2, 9, 6))
    starts = 1000 * np.arange(9)
    streams = [(stream + starts[:, None]).ravel() for stream in ticks]
    events = as_sorted(Events.from_streams(streams, window=[(s, s + 100) for s in starts]))
    merged = merged_streams(events, events.stream_names)
    trials = TrialAlignment.of(events.layout, by_realization=False)
    between, n_copies = shift_predictor(
        merged,
        trials,
        np.array(conditions),
        lambda part: one_sided_counts(part, 5, 4, None)[0],
    )
    expected = np.zeros(4)
    for i, j in zip(*np.nonzero(np.equal.outer(conditions, conditions)), strict=True):
        lags = np.subtract.outer(ticks[1, j], ticks[0, i])
        share = (i != j) / (conditions.count(conditions[i]) - 1)
        expected += share * np.histogram(lags, np.arange(5) * 5 - 0.5)[0]
    np.testing.assert_allclose(between[0, 1] / n_copies, expected, rtol=1e-6)
