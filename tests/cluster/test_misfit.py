"""Data that the Neyman-Scott model does not describe."""

import tracemalloc

import numpy as np
import pytest

from skpointproc import NBNSPGammaQMLE, read_events
from skpointproc.cluster._nbnsp_tests import strongest_lags
from skpointproc.events._views import StreamPair, as_sorted
from skpointproc.exceptions import ModelWarning
from skpointproc.preprocessing import SelectStreams

from ..samples import delayed
from .samples import clusters

allow_limits = pytest.mark.filterwarnings("ignore:The (delay|shape) of stream")


@allow_limits
def test_two_peaks_are_a_misfit():
    rng = np.random.default_rng(0)
    events = delayed(rng, lambda n: rng.laplace(np.resize([0, 0, 0.5], n), 0.01))
    with pytest.warns(ModelWarning, match="misses the data.*KernelLeadLag"):
        NBNSPGammaQMLE(max_lag=1, shift=0).fit(events)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_the_true_model_neither_warns_nor_moves(seed):
    assert NBNSPGammaQMLE().fit(clusters(2000, seed, noise=1, resolution=0.01)).shift_ == 0


@pytest.mark.slow
@allow_limits
def test_the_interval_of_the_mean_lag_agrees_with_its_test():
    n_lopsided = 0
    for seed in range(30):
        model = NBNSPGammaQMLE(max_lag=0.5, shift=0).fit(clusters(2000, seed, rates=(3, 0.5)))
        estimate, _, low, high = model.summary().loc["mean_lag"]
        if np.isnan(estimate):  # the slow delay does not decay within so short a range
            assert np.isnan([low, high, model.rates_[1]]).all()
            continue
        assert low < estimate < high
        assert (low * high > 0) == (model.lead_lag_test().pvalue < 0.05)
        n_lopsided += not np.isclose(low + high, 2 * estimate)
    assert n_lopsided


def test_the_search_for_an_excess_holds_no_array_of_pairs():
    ticks = np.repeat(np.arange(200), 100)
    pair = StreamPair.of(as_sorted([ticks, ticks]), (0, 1))
    strongest_lags(pair, 1, None)
    tracemalloc.start()
    strongest_lags(pair, 30, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8 / 10  # a tenth of a byte for each pair


@allow_limits
@pytest.mark.parametrize(
    ("day", "streams", "lag"), [(10, "ZK", 0.002), (9, "BJ", 0.002), (9, "JY", -0.002)]
)
def test_the_shift_moves_to_the_peak_of_few_trades(shared_data, day, streams, lag):
    path = shared_data / "equity_trades" / f"ibm_201310{day:02}.csv.gz"
    model = NBNSPGammaQMLE(streams=tuple(streams))
    row = model.fit(read_events(path, stream="exchange", unit="ms")).summary().loc["lag"]
    assert row["lower"] < lag < row["upper"]
    assert row["lower"] * row["upper"] > 0


@allow_limits
def test_an_overshoot_is_named_and_its_remedy_works(shared_data):
    events = read_events(next((shared_data / "lobster").iterdir()), 0, 1, unit="s")
    events = SelectStreams({"executions": [4, 5], "orders": 1}).fit_transform(events)
    with pytest.warns(ModelWarning, match=r"misses the data.*shorter max_lag, such as 1\.[01]"):
        NBNSPGammaQMLE().fit(events)
    assert NBNSPGammaQMLE(max_lag="1.1ms").fit(events).lag_ == pytest.approx(2.2e-4, abs=1e-5)
