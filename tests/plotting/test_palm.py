import matplotlib.pyplot as plt
import numpy as np
import pytest

from skpointproc import Events, PalmLikelihood
from skpointproc.metrics import k_function, pair_correlation
from skpointproc.plotting import PalmDisplay

from ..cluster.palm.samples import POLYGON, box, draw

POINTS = draw(box(3000))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def share_inside(display):
    low, high = display.envelope[:, 0]
    return np.mean((low <= display.empirical[0]) & (display.empirical[0] <= high))


def test_it_shows_the_data_and_the_fit():
    model = PalmLikelihood(radius=0.1).fit(POINTS)
    display = PalmDisplay.from_estimator(model, n_simulations=0)
    edges = display.bin_edges
    np.testing.assert_allclose(display.empirical[0], pair_correlation(POINTS, edges), rtol=0.03)
    excess = np.sqrt(k_function(POINTS, edges[1:]) / np.pi) - edges[1:]
    np.testing.assert_allclose(display.empirical[1], excess, atol=0.005 * excess.max())
    r, g = display.lines_[0].get_data()
    np.testing.assert_allclose(g, model.pair_correlation(r))
    assert [ax.get_ylabel()[:4] for ax in display.axes_] == ["Pair", "L(r)"]


def test_the_envelope_holds_a_right_model_and_not_a_wrong_one():
    def share(points, name):
        model = PalmLikelihood(model=name, radius=0.1).fit(points)
        return share_inside(PalmDisplay.from_estimator(model, n_simulations=39, random_state=0))

    assert share(POINTS, "thomas") >= 0.9
    assert share(draw(box(3000), {"model": "vargamma"}), "matern") < 0.7


def test_overlays_own_families_polygons_and_time_units():
    def decay(r, strength=1.0, scale=0.1):
        return 1 + strength * np.exp(-r / scale)

    first = PalmDisplay.from_estimator(PalmLikelihood(window=POLYGON).fit(draw(POLYGON)))
    second = PalmDisplay.from_estimator(PalmLikelihood(model=decay).fit(POINTS), first.axes_)
    assert second.envelope is None
    legend = [text.get_text() for text in first.axes_[0].get_legend().get_texts()]
    assert legend == ["data", "thomas", f"95% envelope, p = {first.pvalue:.2g}", "decay"]
    times = draw([(0, 2)])[:, 0]
    model = PalmLikelihood().fit(Events(np.where(times < 1.5, times, times + 90), unit="s"))
    display = PalmDisplay.from_estimator(model, n_simulations=39, random_state=0)
    assert display.axes_[0].get_xlabel() == "Distance r (ms)"
    assert share_inside(display) >= 0.9


@pytest.mark.parametrize("name", ["thomas", "poisson"])
@pytest.mark.filterwarnings("ignore:The points cluster")
def test_the_envelope_is_that_of_the_test_of_fit(name):
    points = draw(box(500))
    model = PalmLikelihood(model=name).fit(points)
    display = PalmDisplay.from_estimator(model, n_simulations=39, random_state=0)
    assert display.pvalue == model.goodness_of_fit(points, 39, 0)["pvalue"].item()
    low, high = display.envelope
    leaves = ((display.empirical < low) | (display.empirical > high)).any()
    assert leaves == (display.pvalue <= 0.05) == (name == "poisson")


def test_too_few_simulations_are_refused():
    with pytest.raises(ValueError, match="at least 19"):
        PalmDisplay.from_estimator(PalmLikelihood().fit(POINTS), n_simulations=10)


def test_the_window_of_a_lone_event_is_left_out_of_the_envelope():
    events = Events([*draw([(0, 2)])[:, 0], 99], max_gap=9)
    model = PalmLikelihood().fit(events)
    display = PalmDisplay.from_estimator(model, n_simulations=39, random_state=0)
    assert np.isfinite(display.envelope).all()
