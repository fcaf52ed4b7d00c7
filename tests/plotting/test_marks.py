import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import LineCollection

from skpointproc import Events, MarkMoments, MarkTailIndex
from skpointproc.plotting import HillDisplay, MarkCurveDisplay

from ..marks.samples import pareto

PLAIN = pareto(0, 3000)
EVENTS = Events(PLAIN.times, marks=PLAIN.marks, unit="ms")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_past_and_future_are_drawn_apart_with_band_and_envelope():
    model = MarkTailIndex(lags=["2ms", "-3ms", "-1ms"], n_permutations=19, random_state=0).fit(
        EVENTS
    )
    display = MarkCurveDisplay.from_estimator(model, color="red")
    np.testing.assert_allclose(display.line_.get_xdata(), [-3, -1, np.nan, 2])
    np.testing.assert_array_equal(display.line_.get_ydata()[[3, 0, 1]], model.curve_)
    np.testing.assert_array_equal(display.band.T, model.summary().iloc[4:, 2:])
    np.testing.assert_array_equal(display.envelope, model.envelope_)
    assert "(ms)" in display.ax_.get_xlabel()
    assert f"p = {model.pvalue_:.2g}" in display.ax_.get_legend().get_texts()[0].get_text()


@pytest.mark.parametrize("curve", ["mean", "variance", "covariance", "extremal_coefficient"])
def test_each_moment_over_intervals(curve):
    model = MarkMoments(lags=[("-4ms", 0), (0, "2ms")]).fit(EVENTS)
    display = MarkCurveDisplay.from_estimator(model, curve=curve)
    np.testing.assert_allclose(display.line_.get_xdata(), [-4, 0, np.nan, 0, 2, np.nan])
    np.testing.assert_array_equal(display.line_.get_ydata()[::3], getattr(model, f"{curve}_"))
    assert display.envelope is None


def test_the_hill_plot_is_the_estimate_at_each_threshold():
    marks = np.round(PLAIN.marks, 2)
    display = HillDisplay.from_estimator(MarkTailIndex().fit(PLAIN.times, marks))
    thresholds, estimates = display.line_.get_data()
    np.testing.assert_allclose(estimates, [np.log(marks[marks > u] / u).mean() for u in thresholds])
    np.testing.assert_array_equal(display.counts, [(marks > u).sum() for u in thresholds])
    assert thresholds.min() < display.threshold < thresholds.max()


def test_the_labels_of_a_hill_plot_do_not_overlap():
    ax = plt.subplots(figsize=(4, 3))[1]
    HillDisplay.from_estimator(MarkTailIndex().fit(PLAIN.times, 1000 * PLAIN.marks), ax)
    ax.figure.canvas.draw()
    labels = [label for label in ax.get_xticklabels(which="both") if label.get_text()]
    boxes = sorted(tuple(label.get_window_extent().intervalx) for label in labels)
    assert len(boxes) > 2
    assert (np.diff(np.ravel(boxes)) > 0).all()


def test_wrong_estimator_or_curve():
    with pytest.raises(TypeError, match="MarkTailIndex"):
        HillDisplay.from_estimator(MarkMoments().fit(EVENTS))
    with pytest.raises(ValueError, match="curve must be one of 'tail_index'"):
        MarkCurveDisplay.from_estimator(MarkTailIndex().fit(EVENTS), curve="mean")


@pytest.mark.parametrize(
    ("lags", "place"), [([-0.003, -0.001, 0.002], 2), ([(-1, -0.5), (0.5, 1), (0, 0.002)], 0.001)]
)
def test_a_lone_lag_or_narrow_interval_gets_bars(lags, place):
    model = MarkTailIndex(lags=lags, n_permutations=19, random_state=0).fit(EVENTS)
    display = MarkCurveDisplay.from_estimator(model)
    bars = [c.get_segments() for c in display.ax_.collections if isinstance(c, LineCollection)]
    for (bar,), ends in zip(bars, (display.envelope, display.band), strict=True):
        np.testing.assert_allclose(bar.T, [[place, place], ends[:, 2]])
