import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skpointproc import Connectivity
from skpointproc.plotting import ConnectivityDisplay, CorrelogramDisplay

from ..connectivity.test_connectivity import EDGES, EVENTS, LAGS, TRAINS


@pytest.fixture(scope="module")
def model():
    yield Connectivity(lags=LAGS).fit(EVENTS)
    plt.close("all")


def test_the_matrix_has_targets_in_rows(model):
    display = ConnectivityDisplay.from_estimator(model, streams=["c", "a", "e"])
    signs = np.sign(display.image_.get_array().filled(np.nan))
    assert_array_equal(signs, [[np.nan, -1, 0], [0, np.nan, 0], [0, 0, np.nan]])
    assert [label.get_text() for label in display.ax_.get_yticklabels()] == [*"cae"]


def test_correlograms_with_their_fitted_parts(model):
    assert set(CorrelogramDisplay.from_estimator(model).pairs) == set(EDGES)
    display = CorrelogramDisplay.from_estimator(model, pairs=[("b", "d"), ("d", "b"), ("e", "e")])
    lags, later = np.subtract.outer(TRAINS["d"], TRAINS["b"]), display.lags > 0
    expected = np.bincount(lags[(lags >= 0) & (lags < 42_000)] // 500)
    assert_array_equal(display.counts[0, later], expected)
    for curves in (display.counts, display.baselines, display.effects):
        assert_allclose(curves[0], curves[1, ::-1])
    assert display.effects[0].sum() == pytest.approx(0.3 * TRAINS["b"].size, rel=0.1)
    assert (display.baselines + display.effects)[0].sum() == pytest.approx(
        display.counts[0].sum(), rel=0.02
    )
    with pytest.raises(ValueError, match="pairs must list"):
        CorrelogramDisplay.from_estimator(model, pairs=["a", "b"])


@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (2, 3)])
def test_any_grid_with_room_for_the_pairs(shape):
    model = Connectivity().fit(EVENTS)
    axes = plt.subplots(*shape)[1]
    display = CorrelogramDisplay.from_estimator(model, axes, pairs=[*EDGES, ("e", "a")])
    assert [bool(ax.lines) for ax in axes.flat] == [k < 5 for k in range(axes.size)]
    assert display.axes_.size == axes.size
    plt.close("all")
