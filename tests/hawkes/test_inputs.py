"""Awkward data, bad parameters, limits and warnings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skpointproc import CumulantHawkes, Events, ParametricHawkes, simulate
from skpointproc._stats import newton

from .samples import allow_doubts, as_trials, both, two_streams

EVENTS = two_streams(1000, 0)
estimators = pytest.mark.parametrize("estimator", [CumulantHawkes, ParametricHawkes])


@both()
def test_times_as_datetimes_and_as_seconds(make):
    nanoseconds = (EVENTS.times * 1e9).astype(np.int64)
    stamps = pd.Timestamp("2024-03-01 09:30", tz="America/New_York") + pd.to_timedelta(nanoseconds)
    events = Events(stamps, EVENTS.streams)
    model = make().fit(events)
    assert_allclose(
        model.branching_matrix_, make().fit(np.asarray(EVENTS)).branching_matrix_, atol=1e-6
    )
    own = np.arange(len(events)), events.streams
    for times in (stamps, stamps.tz_convert("UTC"), events.times):
        assert_allclose(model.intensity(events, times)[own], model.predict(events), rtol=1e-12)
    jump = model.intensity(events, stamps[:1] + pd.Timedelta(1, "ns"))[0] - model.baseline_
    assert_allclose(jump, model.kernel_values("1ns")[:, events.streams[0]], rtol=1e-6)
    with pytest.raises(ValueError, match="naive datetimes"):
        model.intensity(events, stamps.tz_localize(None))


@both()
def test_intensity_between_and_far_from_the_windows(make):
    events = Events([1.1, 1.9, 10.5], [0, 1, 0], window=[(0, 2), (10, 12)])
    model = make().fit(EVENTS)
    before, night, morning = model.intensity(events, [-1, 2.2, 10.4])
    assert_allclose([before, morning], [model.baseline_] * 2)
    added = model.kernel_values([1.1, 0.3])
    assert_allclose(night, model.baseline_ + added[:, 0, 0] + added[:, 1, 1])
    assert model.intensity(events, []).shape == (0, 2)
    with pytest.raises(ValueError, match="far outside the windows"):
        model.intensity(events, [11_000])
    with pytest.raises(ValueError, match="realization is None"):
        model.intensity(as_trials([EVENTS, EVENTS]), [1.0])
    with pytest.raises(ValueError, match="no realizations"):
        model.intensity(events, [1.0], realization=3)


@both()
def test_a_silent_stream_keeps_its_place(make):
    silent = Events.from_streams(
        {"a": EVENTS.select(0).times, "b": [], "c": EVENTS.select(1).times}, (0, 1000)
    )
    model, expected = make().fit(silent), make().fit(EVENTS)
    assert_allclose(model.branching_matrix_[::2, ::2], expected.branching_matrix_, atol=1e-4)
    assert not model.branching_matrix_[1].any()
    assert not model.branching_matrix_[:, 1].any()
    assert np.isnan(model.branching_matrix_se_[:, 1]).all()
    assert np.isnan(model.goodness_of_fit(silent).loc["b", "pvalue"])
    assert np.isfinite(model.score(Events([1.5, 2.7, 2.8], ["a", "b", "c"])))


@both()
def test_streams_picks_and_orders(make):
    events = simulate.hawkes(
        [0.5, 1, 0.3], [[0, 0, 0], [0, 0, 0], [0.5, 0, 0]], 2, 2000, random_state=0
    )
    model = make(streams=(2, 0)).fit(events)
    assert model.streams_ == (2, 0)
    assert model.branching_matrix_[0, 1] == pytest.approx(0.5, abs=0.1)
    for method in (model.predict, model.residuals, model.background_probability):
        assert_array_equal(np.isnan(method(events)), events.streams == 1)
    with pytest.raises(ValueError, match="streams must name"):
        make(streams=(0, 7)).fit(events)


@allow_doubts
@estimators
def test_tiny_samples_give_finite_fits(estimator):
    fits = [estimator().fit(np.array(times)) for times in ([1, 1, 1, 2], [2, 1, 1, 1])]
    assert fits[0].summary().equals(fits[1].summary())
    assert np.isfinite(fits[0].score([1, 1, 1, 2]))
    for seed in range(10):
        events = two_streams(100, seed)[:20]
        model = estimator().fit(events)
        assert np.isfinite([*model.summary()["estimate"], model.score(events)]).all()
    for times, message in (([3.0], "at least two events"), ([3.0, 3.0], "span no time")):
        with pytest.raises(ValueError, match=message):
            estimator().fit(times)


@both()
def test_events_on_the_last_tick_stay_in_their_window(make):
    times = np.append(np.rint(EVENTS.times * 5), [5000, 5000, 0, 0])
    events = Events(times / 5, window=(0, 1000))
    model = make().fit(events)
    assert model.rates_ == pytest.approx(times.size / 1000)
    assert (model.residuals(events) > 0).all()


def test_an_explosive_fit_warns_and_cannot_be_sampled():
    times = np.log1p(np.cumsum(np.random.default_rng(0).exponential(size=3000)) / 20)
    with pytest.warns(UserWarning, match="explode"):
        model = ParametricHawkes(decay=3, baseline="constant").fit(times)
    with pytest.raises(ValueError, match="explodes"):
        model.sample(10)
    with pytest.raises(ValueError, match="Lower horizon"):
        model.forecast(times, 100, n_samples=100_000)


def test_warnings_of_shapes_at_their_limits(monkeypatch):
    with pytest.warns(UserWarning, match="from 0 to 0 has an exponent at the end"):
        ParametricHawkes(kernel="power_law").fit(
            simulate.hawkes(1, 0.5, 5, 2000, shape=1.5, random_state=0)
        )
    times = simulate.hawkes(1, 0.5, 4000, 1000, resolution=1e-3, random_state=0)
    with pytest.warns(UserWarning, match="within one tick"):
        ParametricHawkes(ties="spread").fit(times)
    rising = np.log1p(3 * np.random.default_rng(0).uniform(size=3000))
    with pytest.warns(UserWarning, match="drift") as caught:
        ParametricHawkes(baseline="constant", history="empty").fit(rising)
    assert any("as slow as the windows allow" in str(warning.message) for warning in caught)
    monkeypatch.setattr(newton, "MAX_STEPS", 1)
    with pytest.warns(UserWarning, match="still rising"):
        ParametricHawkes().fit(EVENTS)


def test_fixed_decays_in_every_shape():
    matrix = np.array([[1.1, 2.3], [3.7, 0.9]])
    assert_array_equal(ParametricHawkes(decay=matrix).fit(EVENTS).decay_, matrix)
    for decay in ([0.3, 2, 30], np.stack([matrix, 7 * matrix, matrix / 7], axis=2)):
        model = ParametricHawkes(kernel="sum_exponential", decay=decay).fit(EVENTS)
        assert_array_equal(model.decay_, np.broadcast_to(decay, (2, 2, 3)))
        assert model.n_parameters_ == 14
        assert not model.summary().index.str.startswith("decay").any()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (CumulantHawkes(support=-1), "support must be a positive"),
        (CumulantHawkes(support="1s"), "plain numbers"),
        (CumulantHawkes(support=1000), "shorter than the longest window"),
        (CumulantHawkes(n_bins=0), "n_bins must be"),
        (CumulantHawkes(n_bins=10**6), "Lower n_bins"),
        (CumulantHawkes(support=3, n_bins=2000, grid="log"), "Lower n_bins"),
        (CumulantHawkes(grid="geometric"), "grid must be one of"),
        (CumulantHawkes(grid="linear", min_width=0.1), "min_width is for"),
        (CumulantHawkes(support=1, n_bins=20, min_width=0.1), "Lower min_width"),
        (CumulantHawkes(alpha=-1), "alpha"),
        (CumulantHawkes(ties="drop"), "ties must be one of"),
        (ParametricHawkes(kernel="gamma"), "kernel must be one of"),
        (ParametricHawkes(kernel="laguerre", order=11), "at most 10"),
        (ParametricHawkes(order=0), "order must be"),
        (ParametricHawkes(decay="auto"), "decay must be None"),
        (ParametricHawkes(decay=-1), "decay must be positive"),
        (ParametricHawkes(decay=[1, 2]), r"shape \(2, 2\)"),
        (ParametricHawkes(kernel="sum_exponential", decay=2), "repeats a value"),
        (ParametricHawkes(kernel="sum_exponential", order=3, decay=[1, 2]), r"shape \(3,\)"),
    ],
    ids=str,
)
def test_bad_parameters(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(EVENTS)


def test_too_much_work_is_refused():
    with pytest.raises(ValueError, match="Lower support"):
        CumulantHawkes(support=0.9).fit(simulate.poisson(500_000, 1, random_state=0))
    with pytest.raises(ValueError, match="fewer streams"):
        ParametricHawkes().fit(simulate.poisson([1] * 400, 20, random_state=0))


@estimators
def test_marks_taken_for_streams_are_refused(estimator):
    sizes = np.random.default_rng(0).integers(1000, size=len(EVENTS))
    with pytest.raises(ValueError, match="marks go in the third"):
        estimator().fit(np.column_stack((EVENTS.times, sizes)))


def test_a_time_just_before_a_window_opens_between_ticks():
    times, model = [1, 2, 31, 32, 33, 40, 50], ParametricHawkes(decay=1).fit(EVENTS.select(0))
    both_windows, first = (
        Events(times, window=[(0, 33.5), (33.5, 70)]),
        Events(times[:5], window=(0, 34)),
    )
    assert_allclose(model.intensity(both_windows, [33.2]), model.intensity(first, [33.2]))


def test_bad_arguments_of_methods():
    model = CumulantHawkes(support=3).fit(EVENTS)
    for options, message in [({"level": 95}, "level"), ({"n_samples": 0}, "n_samples")]:
        with pytest.raises(ValueError, match=message):
            model.forecast(EVENTS, 1, **options)
    with pytest.raises(ValueError, match="horizon"):
        model.forecast(EVENTS, -1)
    with pytest.raises(ValueError, match="finite time"):
        model.intensity(EVENTS, [np.nan])
    with pytest.raises(ValueError, match="at least one row"):
        model.score(EVENTS[:0])
