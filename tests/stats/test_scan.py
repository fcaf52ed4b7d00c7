"""The scan statistic and the period finder, against their definitions and under their nulls."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from skpointproc._core.lags import sorted_table
from skpointproc._stats import periodogram, scan
from skpointproc._stats.errors import delta_method, jacobian


@given(st.lists(st.integers(-70, 70)), st.sampled_from([8, 37, 64]), st.sampled_from([0, 5]))
def test_intervals_flanks_and_frequencies(lags, reach, finest):
    lags = lags * 3
    grid, table = scan.DyadicGrid.over(reach, finest), sorted_table(np.array(lags, float))
    frequencies = grid.frequencies(table)
    scales = grid.scales([table.between(-99, 0), table.between(1, 99)], reach / 2, min_count=4)
    for level, scale in enumerate(scales):
        side, cell = scale.n_side, scale.cell

        def count(first, n_cells, cell=cell):
            return sum(first * cell <= lag < (first + n_cells) * cell for lag in lags)

        searched = [c for c in range(-side, side - 1) if abs(c + 1) * cell <= reach / 2]
        assert scale.n_tests == len(searched) * grid.n_levels
        assert scale.index.tolist() == [c for c in searched if count(c, 2) >= 4]
        rows = zip(scale.index, scale.counts, scale.low, scale.high, strict=True)
        for (c, n, low, high), ratio in zip(rows, scale.against_flanks(2), strict=True):
            assert n == count(c, 2) == sum(low <= lag <= high for lag in lags)
            total = n + max(count(c - 4, 4), count(c + 2, 4))
            gain = stats.binom.logpmf(n, total, n / total) - stats.binom.logpmf(n, total, 1 / 3)
            is_inside = -side <= c - 4 and c + 6 <= side
            wanted = np.sign(3 * n - total) * gain if is_inside else -np.inf
            assert ratio == pytest.approx(wanted, abs=1e-9)
        on_circle = Counter(
            count(c, 1) + count(c + 1 if c + 1 < side else -side, 1) for c in range(-side, side)
        )
        found = Counter()
        for _, n, copies in frequencies[frequencies[:, 0] == level]:
            found[n] += copies
        assert found == on_circle


# Against empty flanks, n pairs have the log ratio n log 3, and one tick needs 21 of it here.
@pytest.mark.parametrize(("width", "n_added"), [(1, 25), (40, 40), (3000, 250)])
def test_an_excess_of_any_width_is_found_and_noise_is_not(width, n_added):
    rng, grid = np.random.default_rng(width), scan.DyadicGrid.over(50_000)

    def strongest(lags):
        scales = grid.scales([sorted_table(np.floor(lags))])
        return scan.strongest_excess(scales, lambda s: s.against_flanks(2))

    noise = rng.uniform(-50_000, 50_000, (20, 5000))
    assert np.mean([strongest(lags).pvalue < 0.05 for lags in noise]) <= 0.1
    found = strongest(np.append(noise[0], 7000 + width * rng.random(n_added)))
    assert found.is_significant
    assert abs(found.middle - 7000 - width / 2) <= width


@pytest.mark.parametrize("mean", [0.2, 5, 300])
def test_the_scan_of_histograms_holds_its_level(mean):
    counts = np.random.default_rng(0).poisson(mean, (2000, 75)).astype(float)
    expected = np.full(counts.shape, float(mean))
    assert 0.01 < np.mean(scan.scan_histograms(counts, expected).pvalue < 0.05) < 0.075
    counts[:, -4:] += 6 * mean**0.5 + 4
    found = scan.scan_histograms(counts, expected)
    assert found.is_significant.all()
    assert np.mean((found.low == 71) & (found.high == 74)) > 0.9
    assert not scan.scan_histograms(counts, expected, dispersion=100).is_significant.any()


def test_the_fundamental_of_a_pulse_train_and_of_noise():
    rng = np.random.default_rng(0)

    def whitened(times):
        power = np.abs(periodogram.folded_transform(times, 1.0, 2**12)) ** 2
        power[0] = 0
        return power / periodogram.noise_level(power, 256)

    noise = rng.random((1, 2000))
    assert periodogram.fundamental(whitened(noise[0])) is None
    assert periodogram.fundamental(whitened(np.append(noise[0], np.arange(500) / 37))) == 37


def test_the_delta_method_of_a_ratio_and_a_product():
    def function(x):
        return np.array([x[0] / x[1], x[0] * x[1]])

    slopes, covariance = np.array([[1 / 4, -3 / 16], [4, 3]]), np.array([[2, 0.5], [0.5, 1]])
    assert delta_method(function, [3, 4], covariance) == pytest.approx(
        slopes @ covariance @ slopes.T
    )
    assert jacobian(function, [3, 4], [1e-6, 0]) == pytest.approx(slopes * [1, 0])
