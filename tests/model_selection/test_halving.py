"""Halving searches draw samples at random, which must be whole stretches of time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import HalvingGridSearchCV

from skpointproc import Events, ParametricHawkes, simulate
from skpointproc.model_selection import EventSplit
from skpointproc.preprocessing import SplitWindows

from ..test_contract import CASES, TEMPORAL

EVENTS = simulate.hawkes([1], [[0.85]], 10, 1500, random_state=0)
GRID = {"decay": [0.3, 0.6, 1, 1.5, 2, 3, 5, 10, 20]}


def search(X):
    options = {"cv": 3, "random_state": 0, "error_score": "raise"}
    return HalvingGridSearchCV(ParametricHawkes(history="steady"), GRID, **options).fit(X)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(drifts|spectral radius)")
def test_the_recipe_chooses_rightly_and_the_others_point_to_it():
    found = search(EVENTS.split(25))
    assert (found.best_params_, found.n_iterations_) == ({"decay": 10}, 3)
    with pytest.raises(ValueError, match=r"events\.split"):
        search(EVENTS)
    with pytest.raises(ValueError, match="drawn at random"):
        search(EVENTS.to_frame())


def test_a_frame_that_is_only_shuffled_or_filtered_is_not_reported():
    frame = EVENTS.to_frame()
    expected = ParametricHawkes(decay=10).fit(frame).baseline_
    for X in (frame.sample(frac=1, random_state=0), frame.set_axis(3 * frame.index)[::-1]):
        assert ParametricHawkes(decay=10).fit(X).baseline_ == expected


@pytest.mark.slow
@pytest.mark.parametrize("kind", TEMPORAL)
def test_a_list_of_parts_is_fitted_as_their_windows(kind):
    model, X = CASES[kind][:2]
    model, length = type(model)(**model.get_params(deep=False)), X.windows[0, 1] // 4
    X = X.restrict((length, 4 * length))  # so that both cut at the same times
    expected = model.fit(SplitWindows(length).transform(X)).summary()["estimate"]
    assert_allclose(model.fit(X.split(length)).summary()["estimate"], expected, rtol=1e-5)


def test_parts_made_apart_are_put_on_one_clock():
    parts = [Events([2, 4], ["a", "b"], window=(0, 5)), Events([3, 9], ["c", "a"], window=(0, 10))]
    model = ParametricHawkes(decay=1e3).fit(parts)
    assert dict(zip(model.streams_, model.rates_ * 15, strict=True)) == {"a": 2, "b": 1, "c": 1}
    with pytest.raises(ValueError, match="differ in the type or unit"):
        model.fit([parts[0], Events(np.arange(3), unit="s")])
    with pytest.raises(ValueError, match="Use KFold"):
        next(EventSplit(2).split(parts))
