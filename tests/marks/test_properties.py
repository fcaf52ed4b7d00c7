import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

from skpointproc import Events, MarkMoments, MarkTailIndex

from .samples import WINDOWS, small

LAGS = np.array([-12, -5, -2, 2, 5, 12])
MODELS = [
    MarkTailIndex(lags=LAGS, bandwidth=3, quantile=0.6, tail="both"),
    MarkMoments(lags=LAGS, bandwidth=3, kernel="gaussian"),
    MarkMoments(lags=[(-9, -3), (-3, 0), (-2, 2), (0, 3)], streams=("a", "b")),
]
every_model = pytest.mark.parametrize("model", MODELS, ids=["tail", "gaussian", "intervals"])
seeds, few = st.integers(0, 1000), settings(max_examples=12)


def table(model, events):
    return clone(model).fit(events).summary().to_numpy()


@pytest.mark.slow
@every_model
@few
@given(seed=seeds, shift=st.integers(-(10**18), 10**18), step=st.integers(1, 1000))
def test_shift_and_scale_of_time(model, seed, shift, step):
    events = small(seed)
    windows = np.array(WINDOWS) * step + shift
    moved = Events(
        events.times * step + shift, events.streams, events.marks, window=windows, unit="ns"
    )
    other = clone(model).set_params(lags=np.multiply(model.lags, step * 1e-9))
    other.set_params(bandwidth=model.bandwidth and f"{3 * step}ns")
    np.testing.assert_allclose(table(other, moved), table(model, events), rtol=1e-7)


@pytest.mark.slow
@every_model
@few
@given(seed=seeds)
def test_row_order(model, seed):
    events, model = small(seed), clone(model).set_params(n_permutations=19, random_state=0)
    order = np.random.default_rng(seed).permutation(len(events))
    first, second = clone(model).fit(events), clone(model).fit(events[order])
    np.testing.assert_equal(vars(first), vars(second))
    np.testing.assert_array_equal(first.predict(events)[order], second.predict(events[order]))


@few
@given(seed=seeds, power=st.integers(-30, 30))
def test_scale_and_sign_of_marks(seed, power):
    events, factor = small(seed), 3.0**power
    flipped = Events(events.times, marks=-factor * events.marks, window=WINDOWS)
    upper = MarkTailIndex(lags=LAGS, quantile=0.7).fit(events)
    lower = MarkTailIndex(lags=LAGS, quantile=0.7, tail="lower").fit(flipped)
    np.testing.assert_allclose(lower.curve_, upper.curve_)
    assert lower.value_at_risk() == pytest.approx(factor * upper.value_at_risk(), rel=1e-5)
    plain, scaled = (MarkMoments(lags=LAGS).fit(data) for data in (events, flipped))
    np.testing.assert_allclose(scaled.variance_, factor**2 * plain.variance_)
    assert scaled.score(flipped) == pytest.approx(plain.score(events))


@few
@given(seed=seeds)
def test_swapping_streams_or_reversing_time_mirrors_the_curves(seed):
    events = small(seed)
    first, second = (MarkMoments(lags=LAGS, streams=tuple(s)).fit(events) for s in ("ab", "ba"))
    np.testing.assert_allclose(first.covariance_, second.covariance_[::-1])
    np.testing.assert_allclose(first.extremal_coefficient_, second.extremal_coefficient_[::-1])
    mirrored = Events(-events.times, marks=events.marks, window=-np.array(WINDOWS)[:, ::-1])
    forward, backward = (clone(MODELS[0]).fit(data) for data in (events, mirrored))
    np.testing.assert_allclose(forward.curve_, backward.curve_[::-1])


@every_model
@few
@given(seed=seeds, now=st.integers(260, 600))
def test_predict_uses_no_mark_and_no_later_or_tied_event(model, seed, now):
    events = small(seed)
    model = clone(model).fit(events)
    earlier = events.times < now

    def predict(later, streams, marks):
        times = np.append(events.times[earlier], later)
        labels = np.append(events.streams[earlier], streams)
        return model.predict(Events(times, labels, marks, window=WINDOWS))[: earlier.sum() + 1]

    rng = np.random.default_rng(seed)
    later = np.append([now] * 4, rng.integers(now, 610, 50))
    crowded = predict(later, ["a", "b"] * 27, rng.normal(size=earlier.sum() + 54))
    np.testing.assert_array_equal(crowded, predict([now], ["a"], None))
    assert np.nanstd(crowded) > 0


@every_model
def test_threads_change_nothing(model, eager_threads):
    events = small()
    one, two = (clone(model).set_params(n_jobs=n_jobs).fit(events) for n_jobs in (1, 2))
    np.testing.assert_array_equal(one.summary(), two.summary())
    np.testing.assert_array_equal(one.predict(events), two.predict(events))
