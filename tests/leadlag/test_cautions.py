"""A lag that may not be the answer is corrected, or has no leader."""

import numpy as np
import pytest

from skpointproc import DSEstimator, Events, KernelLeadLag, LepskiCV, simulate

from ..samples import allow_doubts
from .test_inputs import A


@pytest.mark.parametrize("model", [DSEstimator(), KernelLeadLag()], ids=repr)
def test_a_peak_at_the_end_of_the_search_warns(model):
    with pytest.warns(UserWarning, match="end of the search.*Raise max_lag") as caught:
        model.set_params(max_lag=3).fit([A, A + 3])
    assert caught[0].filename == __file__


def test_bandwidths_below_the_clock_are_raised_with_a_warning():
    with pytest.warns(UserWarning, match="below the clock's resolution"):
        model = LepskiCV(bandwidths=[4, 0.01, 0.1], max_lag=50).fit([A, A + 3])
    assert model.bandwidths_.tolist() == [1, 4]


def test_two_equal_peaks_have_no_leader():
    model = LepskiCV(bandwidths=[1, 2], max_lag=50).fit([A, np.append(A - 20, A + 20)])
    assert (model.bandwidth_, model.leader_) == (2, None)


def test_short_windows_do_not_hide_a_peak():
    rng = np.random.default_rng(0)
    first = rng.uniform(0, 1, 40_000)
    trial = np.arange(first.size) // 5
    echoed = (first < 0.55) & (rng.uniform(size=first.size) < 0.15)
    events = Events(
        np.concatenate((first, rng.uniform(0, 1, first.size), first[echoed] + 0.45)),
        np.repeat([0, 1, 1], [first.size, first.size, echoed.sum()]),
        realizations=np.concatenate((trial, trial, trial[echoed])),
        window=(0, 1),
    )
    model = KernelLeadLag(bandwidth=0.05, max_lag=0.5).fit(events)
    assert model.leader_ == 0
    assert model.lag_ == pytest.approx(0.45, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [-0.05, 0.05])
def test_a_curve_that_still_rises_at_the_end_warns(shift):
    rng = np.random.default_rng(0)
    for _ in range(10):
        events = simulate.scenario("ns_gamma_3", 8000, shift=shift, random_state=rng)
        with pytest.warns(UserWarning, match="end of the search"):
            KernelLeadLag(max_lag=0.04, bandwidth=0.002).fit(events)
    assert KernelLeadLag(max_lag=100).fit([A, A + 99]).lag_ == 99


def test_the_default_range_widens_to_a_lag_beyond_it():
    model = KernelLeadLag().fit([A, A + 20_000])
    assert (model.lag_, model.leader_) == (20_000, 0)


def test_a_lag_within_the_coarser_of_two_clocks_has_no_leader():
    first = np.random.default_rng(0).integers(10**12, size=5000)
    events = Events.from_streams([first, (first + 300_000) // 10**6 * 10**6], unit="ns")
    model = KernelLeadLag(max_lag="50ms").fit(events)
    low, high = model.confidence_interval()
    assert model.leader_ is None
    assert low < 0.0003 < high


@allow_doubts
def test_ds_warns_of_maxima_that_mean_nothing():
    events = simulate.scenario("ns_gamma_1", 1000, shift=0.05, random_state=0)
    with pytest.warns(UserWarning, match="few buckets are left"):
        DSEstimator(bin_width=0.01, max_lag=499).fit(events)
    saturated = np.random.default_rng(0).integers(1000, size=20_000)
    with pytest.warns(UserWarning, match="distant lags tie"):
        DSEstimator(max_lag=10).fit([saturated, saturated + 3])


@pytest.mark.parametrize(
    "stamp",
    [
        lambda t, rng, k: t // 1000 * 1000 + 137 * k,
        lambda t, rng, k: np.where(rng.random(t.size) < 0.25, t // 1000 * 1000, t),
        lambda t, rng, k: t // 1000 * 1000 + rng.integers(30, size=t.size),
        lambda t, rng, k: np.rint(np.rint(t / 333.33) * 333.33).astype(int),
    ],
    ids=["two phases", "mixed feeds", "jitter", "odd step"],
)
def test_stamps_on_a_coarser_grid_than_they_claim_show_no_dependence(stamp):
    rng = np.random.default_rng(0)
    streams = [stamp(rng.integers(10**8, size=5000), rng, k) for k in (0, 1)]
    model = KernelLeadLag(max_lag="20ms").fit(Events.from_streams(streams, unit="us"))
    assert model.pvalue_ > 0.01
    assert model.leader_ is None


def test_two_phases_of_one_grid_make_no_leader():
    times = np.random.default_rng(0).integers(10**9, size=3000)
    model = KernelLeadLag().fit([times // 1000 * 1000, (times - 250) // 1000 * 1000 + 250])
    assert model.leader_ is None
