"""ACD and UHFGARCH against their definitions and the thesis's estimates."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skpointproc import ACD, UHFGARCH, Events, MarkMoments, simulate

from . import naive

EQUATION_3_6 = {"omega": 0.021, "alpha": 0.11, "beta": 0.87}
TABLE_3_3 = {
    **{"ar": -0.13, "ma": -0.2, "drift": -0.0092, "omega": 0.088, "alpha": 0.09, "beta": 0.87},
    **{"gamma": 0.013, "variance_exponent": 0.65, "return_exponent": 0.252},
}
QUICK = TABLE_3_3 | {"ar": 0.5, "omega": 0.2, "alpha": 0.2, "beta": 0.5, "gamma": 0.3}


def two_days(seed=0):
    """Durations and returns far from unit size, and some returns missing."""
    events = simulate.acd(0.2, 0.2, 0.6, 1500, shape=0.8, random_state=seed)
    marks = np.array(simulate.uhf_garch(events, **QUICK, random_state=seed + 1).marks)
    marks[50::70] = np.nan
    return Events(events.times * 40, marks=marks / 1000, window=[(0, 25_000), (25_000.001, 60_000)])


def split(events, values):
    return [values[events.window_index == k] for k in (0, 1)]


def later_rows(events):
    return np.diff(events.window_index, prepend=-1) == 0


@pytest.mark.parametrize("distribution", ["exponential", "weibull"])
def test_acd_is_the_maximum_of_its_definition(distribution):
    events = two_days()
    model, windows = ACD(distribution=distribution).fit(events), split(events, events.times)
    gaps = np.concatenate([np.diff(times) for times in windows])
    found, errors = model.summary().to_numpy().T[:2]
    expectations, terms = naive.acd_terms(windows, gaps.mean(), *found)
    assert model.log_likelihood_ == pytest.approx(terms.sum())
    assert model.score(events) == pytest.approx(terms.mean() + np.log(gaps.mean()) + 1)
    np.testing.assert_allclose(model.predict(events)[later_rows(events)], expectations)
    gradient, expected = naive.sandwich(
        lambda theta: naive.acd_terms(windows, gaps.mean(), *theta)[1], found, errors / 1000
    )
    assert np.abs(gradient * errors).max() < 0.01
    np.testing.assert_allclose(errors, expected, rtol=2e-3)


@pytest.mark.slow
def test_garch_is_the_maximum_of_its_definition():
    events = two_days()
    model, later = UHFGARCH().fit(events), later_rows(events)
    windows = list(zip(split(events, events.times), split(events, events.marks), strict=True))
    span, size = (
        np.diff(events.times)[later[1:]].mean(),
        np.nanmean(events.marks[later] ** 2) ** 0.5,
    )
    found, errors = model.summary().to_numpy().T[:2]
    variances, terms = naive.garch_terms(windows, span, size, *found)
    assert model.log_likelihood_ == pytest.approx(terms.sum())
    assert model.score(events) == pytest.approx(
        terms.mean() + np.log(2 * np.pi * np.e * size**2) / 2
    )
    np.testing.assert_allclose(model.predict(events)[later], variances)
    gradient, expected = naive.sandwich(
        lambda theta: naive.garch_terms(windows, span, size, *theta)[1], found, errors / 1000
    )
    assert np.abs(gradient * errors).max() < 0.03
    np.testing.assert_allclose(errors, expected, rtol=0.01)


@pytest.mark.slow
def test_the_thesis_estimates_are_recovered_and_its_check_runs():
    times = simulate.acd(**EQUATION_3_6, duration=200_000, random_state=0)
    events = simulate.uhf_garch(times, **TABLE_3_3, random_state=1)
    acd, garch = ACD().fit(events), UHFGARCH().fit(events)
    for model, truth in ((acd, EQUATION_3_6), (garch, TABLE_3_3)):
        table = model.summary()
        assert list(table.index) == list(truth)
        assert (np.abs(table["estimate"] - list(truth.values())) < 3.5 * table["std_error"]).all()
        assert table["std_error"].max() < 0.05
    again = garch.sample(acd.sample(random_state=2), random_state=3)
    first, second = (MarkMoments(lags=[-3, -0.2, 0.2, 3]).fit(data) for data in (events, again))
    np.testing.assert_allclose(second.variance_, first.variance_, rtol=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate of .omega. is at a bound")
def test_intervals_cover_under_the_wrong_law():
    """An estimate without an interval counts as a miss."""
    covered = {ACD: [], UHFGARCH: []}
    for seed in range(60):
        rng = np.random.default_rng(seed)
        times = simulate.acd(0.2, 0.2, 0.6, 5000, shape=0.7, random_state=rng)
        events = simulate.uhf_garch(times, **QUICK, random_state=rng)
        for kind, truth in ((ACD, [0.2, 0.2, 0.6]), (UHFGARCH, list(QUICK.values()))):
            table = kind().fit(events).summary()
            covered[kind].append((table["lower"] <= truth) & (truth <= table["upper"]))
    assert all(0.89 < np.mean(values) < 0.99 for values in covered.values())


@pytest.mark.parametrize("kind", [ACD, UHFGARCH])
def test_predict_uses_no_later_event_and_not_its_own_mark(kind):
    events = two_days()
    model, marks = kind().fit(events), np.append(events.marks[:900], 5)
    shorter = Events(events.times[:901], marks=marks, window=events.windows)
    np.testing.assert_allclose(model.predict(shorter), model.predict(events)[:901], rtol=1e-9)


@settings(max_examples=5)
@given(power=st.integers(-6, 6), shift=st.integers(0, 10**18), seed=st.integers(0, 99))
def test_shift_scale_and_row_order(power, shift, seed):
    events = two_days()
    ticks, order = (
        np.rint(events.times * 1e9).astype(int),
        np.random.default_rng(seed).permutation(len(events)),
    )
    plain = Events(ticks, marks=events.marks)
    moved = Events(ticks[order] + shift, marks=events.marks[order] * 10.0**power, unit="ns")
    for kind, factor in ((ACD, 1e-9), (UHFGARCH, 100.0**power)):
        first, second = kind().fit(plain), kind().fit(moved)
        np.testing.assert_allclose(
            second.predict(moved), factor * first.predict(plain)[order], 1e-3
        )
        assert second.score(moved) == pytest.approx(first.score(plain), rel=1e-6)


def test_tied_events_share_a_prediction():
    events = simulate.acd(0.1, 0.2, 0.7, 5000, resolution=0.2, random_state=0)
    predicted, tied = ACD().fit(events).predict(events), np.diff(events.times) == 0
    assert tied.any()
    assert (np.diff(predicted)[tied] == 0).all()


def test_samples_keep_the_stream_and_the_unit():
    days = two_days()
    labels = np.where(np.arange(len(days)) % 50, "Q", "K")
    events = Events(days.times, labels, days.marks, unit="ms")
    times = ACD(streams="Q").fit(events).sample("10s", resolution="1us", random_state=0)
    assert (times.stream_names, times.windows.tolist(), times.resolution) == (
        ("Q",),
        [[0, 10]],
        1e-6,
    )
    model = UHFGARCH(streams="Q", return_exponent=0.25, variance_exponent=0.65).fit(events)
    assert model.summary()["std_error"].isna().tolist() == [False] * 7 + [True] * 2
    marks = model.sample(events, random_state=0).marks
    assert np.isnan(marks[labels == "K"]).all()
    assert np.nanmedian(np.abs(marks)) == pytest.approx(np.nanmedian(np.abs(days.marks)), rel=0.15)
    with pytest.raises(ValueError, match="X has no marks"):
        model.predict(times)


@pytest.mark.parametrize("labels", [["Q"], ["Q", "K"]])
def test_fit_and_simulate_on_named_streams(labels):
    days = two_days()
    events = Events(days.times, np.resize(labels, len(days)), days.marks, window=days.windows)
    times = ACD().fit(events).sample(random_state=0)
    assert times.stream_names == (("Q",) if len(labels) == 1 else (0,))
    copy = UHFGARCH().fit(events).sample(times, random_state=0)
    assert np.isfinite(copy.marks[1:]).all()


def test_a_low_shape_gives_no_ties():
    times = simulate.acd(0.1, 0.1, 0.8, 20_000, shape=0.25, random_state=0)
    model = ACD(distribution="weibull").fit(times)
    assert model.params_["shape"] == pytest.approx(0.25, abs=0.01)
    assert np.isfinite(simulate.uhf_garch(times, 0.4, 0.1, 0.8, random_state=0).marks[1:]).all()
    with pytest.raises(ValueError, match="shape must be at least"):
        simulate.acd(0.1, 0.1, 0.8, 100, shape=0.005)
