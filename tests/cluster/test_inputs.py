"""Shift, scale, swap and row order; awkward data, bad parameters and warnings."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skpointproc import Events, NBNSPGammaQMLE, simulate
from skpointproc._stats import newton
from skpointproc.cluster import _nbnsp_likelihood

from .samples import bursts, clusters

EVENTS = clusters(2000, 0, rates=4)


def few(test):
    """On small samples the check of the fit has false alarms, which do not matter here."""
    test = pytest.mark.filterwarnings("ignore:The fitted curve misses")(
        settings(max_examples=8)(test)
    )
    return pytest.mark.slow(test)


@st.composite
def samples(draw):
    tick = draw(st.sampled_from([1e-6, 0.01]))
    events = clusters(1500, draw(st.integers(0, 1000)), rates=4, resolution=tick)
    return np.rint(events.times / tick).astype(np.int64), events.streams


def fit(*columns, **options):
    return NBNSPGammaQMLE(**options).fit(Events(*columns))


@few
@given(samples(), st.sampled_from([86_400, -(10**9), 1_700_000_000 * 10**9 + 7]))
def test_shift(sample, shift):
    assert fit(*sample).summary().equals(fit(sample[0] + shift, sample[1]).summary())


@few
@given(samples(), st.sampled_from([1000, 1e-3]))
def test_scale(sample, factor):
    first, second = fit(*sample), fit(sample[0] * factor, sample[1])
    powers = np.array([1, 0, 0, -1, -1, 1, 1])[:, None]
    assert_allclose(second.summary(), first.summary() * float(factor) ** powers, rtol=1e-4)


@few
@given(samples())
def test_swap(sample):
    # Silence at both ends takes away the edge terms, which belong to the first stream.
    span = int(np.ptp(sample[0]))
    events = Events(*sample, window=(-span // 20, span + span // 10))
    first, second = (NBNSPGammaQMLE(streams=streams).fit(events) for streams in ((0, 1), (1, 0)))
    assert_allclose(
        [*second.shapes_, *second.rates_], [*first.shapes_[::-1], *first.rates_[::-1]], 1e-3
    )
    assert second.mean_lag_ == pytest.approx(-first.mean_lag_, abs=1e-3 / first.rates_.min())
    assert_allclose(second.predict(events), first.predict(events), rtol=1e-3)


@few
@given(samples(), st.integers(0, 1000))
def test_row_order(sample, seed):
    order = np.random.default_rng(seed).permutation(sample[0].size)
    here, there = Events(*sample), Events(sample[0][order], sample[1][order])
    first, second = NBNSPGammaQMLE().fit(here), NBNSPGammaQMLE().fit(there)
    assert first.summary().equals(second.summary())
    assert_array_equal(first.predict(here)[order], second.predict(there))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(at (its|their) limit|still rising)")
@pytest.mark.parametrize("tick", [1e-6, None])
def test_an_exact_echo(tick):
    first = simulate.poisson(1, 1000, resolution=tick, random_state=0).times
    model = NBNSPGammaQMLE().fit({"a": first, "b": first + 0.003})
    assert model.lag_ == pytest.approx(0.003, abs=1e-6)
    assert model.lead_lag_test().pvalue < 1e-9


def test_later_data_may_be_short_or_lack_a_stream():
    model = NBNSPGammaQMLE(max_lag=1).fit(EVENTS)
    assert model.score(EVENTS[:3]) == model.score(EVENTS[EVENTS.streams == 0]) == 0
    assert not model.predict(EVENTS[EVENTS.streams == 0]).any()
    assert np.isfinite(model.score(Events.from_streams([[5, 10, 20], [10, 15]], (0, 30))))
    three = Events(np.append(EVENTS.times, 5.0), np.append(EVENTS.streams, 2))
    predicted = model.set_params(streams=(0, 1)).predict(three)
    assert_array_equal(np.isnan(predicted), three.streams == 2)


def test_one_repeated_stamp_is_no_dependence():
    first, second = (simulate.poisson(1, 500, random_state=seed).times for seed in (0, 1))
    with pytest.warns(UserWarning, match="No dependence"):
        NBNSPGammaQMLE().fit([first, np.append(second, first[100])])


def test_twenty_events():
    with pytest.warns(UserWarning, match="No dependence"):
        assert (
            NBNSPGammaQMLE().fit(simulate.poisson([1, 1], 20, random_state=0)[:20]).amplitude_ == 0
        )
    with pytest.raises(ValueError, match="Lower max_lag, or pass more data"):
        NBNSPGammaQMLE().fit({"a": [1, 1, 1], "b": [2]})


@pytest.mark.filterwarnings("ignore:The fitted curve misses")
def test_warnings_at_the_bounds(monkeypatch):
    with pytest.warns(UserWarning, match="No dependence.*raise max_lag"):
        model = NBNSPGammaQMLE(max_lag=0.05, shapes=(1, 1), shift=0).fit(
            clusters(20_000, 0, 1, 0.1)
        )
    assert model.amplitude_ == 0
    with pytest.warns(UserWarning, match="at (its|their) limit") as caught:
        model = NBNSPGammaQMLE(max_lag=2, shift=0).fit(clusters(3000, 0, (1, 200), (1e3, 200)))
    assert np.isnan(model.shapes_[1])
    assert any("stream 1 is nearly constant" in str(one.message) for one in caught)
    monkeypatch.setattr(newton, "MAX_STEPS", 1)
    with pytest.warns(UserWarning, match="still rising"):
        NBNSPGammaQMLE(shift=0).fit(EVENTS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shapes": (1, 30)}, "shapes must lie within"),
        ({"shapes": (1, 2, 3)}, "shapes must be"),
        ({"shift": "fit"}, "shift, unless it is a duration"),
        ({"shift": None}, "shift must be"),
        ({"shift": [1, 2]}, "one duration"),
        ({"shift": np.nan}, "shift must be finite"),
        ({"shift": 2, "max_lag": 1}, "beyond max_lag"),
        ({"max_lag": -1}, "max_lag must be"),
        ({"max_lag": 1500}, "Lower max_lag"),
        ({"max_lag": 1e-11}, "Raise max_lag"),
        ({"streams": (0, 5)}, "streams must name"),
    ],
    ids=str,
)
def test_bad_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        NBNSPGammaQMLE(**options).fit(EVENTS)


@pytest.mark.filterwarnings("ignore:The fitted curve misses")
def test_bad_arguments_and_limits(monkeypatch):
    model = NBNSPGammaQMLE(shapes=(1, 1), shift=0).fit(EVENTS)
    assert model.summary().index.tolist() == ["amplitude", "rate[0]", "rate[1]", "lag", "mean_lag"]
    with pytest.raises(ValueError, match="shapes are fixed"):
        model.lead_lag_test("equal_shapes")
    with pytest.raises(ValueError, match="hypothesis must be one of"):
        model.lead_lag_test("means")
    with pytest.raises(ValueError, match="at most 1"):
        model.sample(signal_shares=2)
    monkeypatch.setattr(_nbnsp_likelihood, "MAX_PAIRS", 100)
    with pytest.raises(ValueError, match="Lower max_lag"):
        model.fit(EVENTS)


def test_given_noise_is_added_as_it_is():
    noise = bursts(500, 0)
    events, alone = clusters(500, 0, noise=noise, shift=0.3), clusters(500, 0, shift=0.3)
    for name in (0, 1):
        expected = np.union1d(alone.select(name).times, noise.select(name).times)
        assert_array_equal(events.select(name).times, expected)
    with pytest.raises(ValueError, match=r"one window \(0, 400\)"):
        clusters(400, 0, noise=noise)
