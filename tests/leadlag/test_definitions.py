"""The estimators against brute force, on continuous and gridded times."""

from fractions import Fraction
from functools import partial

import numpy as np
import pytest

from skpointproc import DSEstimator, KernelLeadLag, LepskiCV

from .. import naive
from ..samples import allow_doubts, echo

pytestmark = [
    pytest.mark.parametrize("gridded", [False, True]),
    pytest.mark.parametrize(("seed", "n_windows"), [(0, 1), (1, 1), (2, 2), (3, 3)]),
    allow_doubts,
]
kernels = pytest.mark.parametrize("kernel", ["triangular", "uniform"])


@pytest.fixture(params=["in memory", "in slabs"])
def blocked(request, seed, n_windows, gridded):
    if request.param == "in slabs":
        request.getfixturevalue("small_budget")
    return echo(seed, gridded, n_windows=n_windows)


def grid_for(gridded):
    return [1, Fraction(3, 2), 4, 13] if gridded else [Fraction(1, 10**6), Fraction(1, 10), 1, 13]


@pytest.mark.slow
@kernels
def test_maximizers_and_lepski_choice(blocked, gridded, kernel):
    events, windows = blocked
    lags, grid = naive.all_lags(windows), grid_for(gridded)
    path = []
    for h in grid:
        model = KernelLeadLag(bandwidth=float(h), max_lag=30.3, kernel=kernel, intensity="constant")
        model.fit(events)
        expected = np.array(naive.maximizers(lags, h, 30.3, kernel), float)
        np.testing.assert_allclose(model.maximizers_, expected, rtol=0, atol=1e-11)
        path.append(model.lag_)
    for threshold in (0.7, 2.1):
        model = LepskiCV(
            bandwidths=np.array(grid, float), threshold=threshold, max_lag=30.3, kernel=kernel
        ).fit(events)
        assert model.bandwidth_ == float(naive.lepski(lags, grid, threshold, 30.3, kernel))
        assert model.lag_path_.tolist() == path
        assert model.lag_ == path[model.bandwidths_.tolist().index(model.bandwidth_)]


@pytest.mark.slow
@kernels
def test_curve(blocked, gridded, kernel):
    events, windows = blocked
    points = [4.25, -90, 0, 1, -0.5, 33.125, 90]
    for h in (1.5, 20):
        model = KernelLeadLag(bandwidth=h, max_lag=90, kernel=kernel).fit(events)
        expected = [naive.pair_correlation(windows, u, h, kernel, gridded) for u in points]
        np.testing.assert_allclose(model.pair_correlation(points), expected, rtol=1e-6, atol=1e-12)


@pytest.mark.slow
def test_score(blocked, gridded, seed):
    events, windows = blocked
    held_out, held_windows = echo(seed + 100, gridded)
    for h in grid_for(gridded)[::3]:
        pieces = naive.maximizers(naive.all_lags(windows), h, 40)
        for trim in (0.025, 0.3):
            model = KernelLeadLag(bandwidth=float(h), max_lag=40, trim=trim).fit(events)
            loss = naive.nearest_loss(naive.all_lags(held_windows), pieces, 40, trim, gridded)
            assert model.score(held_out) == pytest.approx(-loss, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["nearest", "mse"])
def test_cross_validation(blocked, gridded, criterion):
    events, windows = blocked
    grid = grid_for(gridded)[1:]
    loss = partial(naive.mse_loss, r=20)
    if criterion == "nearest":
        loss = partial(naive.nearest_loss, r=20, trim=0.2, gridded=gridded)
    expected = naive.cv_losses(windows, grid, 20, 3, loss)
    model = LepskiCV(
        bandwidths=np.array(grid, float), criterion=criterion, cv=3, max_lag=20, trim=0.2
    ).fit(events)
    np.testing.assert_allclose(model.cv_losses_, expected, rtol=1e-8)
    assert model.bandwidth_ == float(grid[np.argmin(np.round(expected, 7))])


@pytest.mark.parametrize(("width", "max_lag"), [(1, 12), (7, 50), (20, 400)])
def test_ds_activity(seed, n_windows, gridded, width, max_lag):
    events, windows = echo(seed, gridded, n_windows=n_windows)
    raw, relative = naive.ds_activity(windows, width, max_lag)
    model = DSEstimator(bin_width=width, max_lag=max_lag).fit(events)
    reach = max_lag // width
    assert model.lags_.tolist() == [width * k for k in range(-reach, reach + 1)]
    assert model.raw_activity_.tolist() == raw
    assert model.relative_activity_.tolist() == relative
    best = model.lags_[np.array(relative) == max(relative)]
    assert model.maximizers_[:, 0].tolist() == best.tolist()
