"""SpaceTimeETAS against its formula and simulated truths, and its share of the common contract."""

import inspect
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skpointproc import Events, SpaceTimeETAS, simulate
from skpointproc._core.source_tree import SourceTree
from skpointproc.plotting import SeismicityDisplay

from ..samples import is_plain
from ..test_contract import documented

pytestmark = pytest.mark.slow

TRUTH = {"mu": 1, "K": 0.02, "c": 0.01, "alpha": 1.2, "p": 1.2, "d": 1, "gamma": 1, "q": 1.8}
REGION = [(0, 200), (0, 100)]


def catalogue(duration, region=REGION, seed=0, **options):
    return simulate.space_time_etas(
        **TRUTH, duration=duration, region=region, random_state=seed, **options
    )


def on_a_fault(n, rng):
    places = rng.uniform(0, [200, 100], (n, 2))
    places[:, 1] = np.where(rng.random(n) < 0.8, rng.normal(30, 4, n), places[:, 1])
    return places


@pytest.fixture(scope="module")
def fitted():
    events = catalogue(1500, background=on_a_fault)
    return events, SpaceTimeETAS(threshold=0, region=REGION).fit(events)


def slow_intensities(params, t, m, distances, area):
    mu, K, c, alpha, p, d, gamma, q = params.values()
    squares = d * np.exp(gamma * m)
    in_space = (q - 1) / (np.pi * squares) * (1 + distances**2 / squares) ** -q
    in_time = (t[:, None] > t) * (np.abs(t[:, None] - t) + c) ** -p
    return mu / area + (K * np.exp(alpha * m) * in_time * in_space).sum(axis=1)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 400))
def test_the_tree_sums_as_all_pairs_do(seed, n):
    rng = np.random.default_rng(seed)
    places = rng.standard_cauchy((n, 3)).round(1)
    widths, times, amounts = rng.lognormal(size=n), np.sort(rng.random(n)), rng.lognormal(0, 2, n)
    tree = SourceTree.of(np.column_stack((places, widths, times)), amounts)
    ranges = np.outer(np.arange(n), [0, 1, 0, 0])
    squares = ((places[:, None] - places) ** 2).sum(axis=2) + widths**2
    parts = amounts * (np.abs(times[:, None] - times) + 0.01) ** -1.1 * squares**-1.7
    expected = np.tril(parts, -1).sum(axis=1)
    for tolerance, error in ((0, 1e-9), (5e-4, 1e-2)):
        targets = np.column_stack((places, times))
        sums, draws = tree.at(targets, ranges, (0.01, 1.1, 1.7), np.zeros(n), tolerance, 4)
        assert_allclose(sums, expected, rtol=error)
        assert (draws < np.arange(n)[:, None]).all()


def test_the_likelihood_is_that_of_the_formula():
    events = catalogue(800)
    model = SpaceTimeETAS(threshold=0, region=REGION, background="uniform").fit(events)
    t, m, z = events.times, events.marks, events.fields["x"] + 1j * events.fields["y"]
    rates = slow_intensities(model.params_, t, m, np.abs(z[:, None] - z), 200 * 100)
    assert_allclose(model.predict(events), rates, rtol=1e-2)
    mu, K, c, alpha, p, d, gamma, q = model.params_.values()
    rays = np.exp(2j * np.pi * (np.arange(2000) + 0.5) / 2000)[:, None]
    reach = np.minimum(
        np.maximum(-z.real / rays.real, (200 - z.real) / rays.real),
        np.maximum(-z.imag / rays.imag, (100 - z.imag) / rays.imag),
    )
    inside = 1 - np.mean((1 + reach**2 / (d * np.exp(gamma * m))) ** (1 - q), axis=0)
    in_time = ((800 - t + c) ** (1 - p) - c ** (1 - p)) / (1 - p)
    expected = np.log(rates).sum() - 800 * mu - K * np.exp(alpha * m) @ (inside * in_time)
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-3 * len(events))
    assert model.log_likelihood(events) == pytest.approx(model.log_likelihood_)


def test_degrees_give_kilometres():
    events = catalogue(800, [(130, 134), (55, 57)], degrees=True)
    model = SpaceTimeETAS(threshold=0, region=[(130, 134), (55, 57)], background="uniform")
    frame = events.to_frame().drop(columns="stream").rename(columns={"mark": "mag"})
    model.fit(frame)
    east, north = (np.radians(events.fields[name]) for name in ("longitude", "latitude"))
    haversine = np.sin((north[:, None] - north) / 2) ** 2
    haversine += np.outer(np.cos(north), np.cos(north)) * np.sin((east[:, None] - east) / 2) ** 2
    distances = 2 * 6371 * np.arcsin(np.sqrt(haversine))
    area = 6371**2 * np.radians(4) * (np.sin(np.radians(57)) - np.sin(np.radians(55)))
    expected = slow_intensities(model.params_, events.times, events.marks, distances, area)
    assert_allclose(model.predict(frame), expected, rtol=1e-2)
    assert model.params_["d"] == pytest.approx(1, rel=0.5)


def test_the_truth_the_background_and_its_probabilities(fitted):
    events, model = fitted
    table = model.summary().loc[list(TRUTH)]
    assert ((table["estimate"] - pd.Series(TRUTH)).abs() < 3.5 * table["std_error"]).all()
    on, off, outside = model.background_at([[100, 30], [100, 80], [300, 30]])
    assert on > 10 * off > 0
    assert np.isnan(outside)
    chances, is_background = model.background_probability(events), events.fields["is_background"]
    for rows in (chances < 0.5, chances >= 0.5):
        assert chances[rows].mean() == pytest.approx(is_background[rows].mean(), abs=0.04)
    kept = model.decluster(events, random_state=0).fields["is_background"]
    assert kept.mean() == pytest.approx(chances @ chances / chances.sum(), abs=0.04)


def test_a_search_prefers_the_smoothed_background_on_a_fault(fitted):
    grid = {"background": ["uniform", "smoothed"]}
    search = GridSearchCV(SpaceTimeETAS(threshold=0, region=REGION), grid, cv=3).fit(fitted[0])
    assert search.best_params_ == {"background": "smoothed"}


def test_a_forecast_on_a_grid_shares_out_the_whole(fitted):
    model = fitted[1]
    shock = Events([0.0], marks=[5], window=(0, 1e-3), fields={"x": [55.0], "y": [75.0]})
    cells = model.forecast_grid(shock, 5, (20, 10), random_state=0)
    whole = model.forecast(shock, 5, n_samples=200, random_state=0)["expected"].item()
    assert cells["expected"].sum() == pytest.approx(whole)
    assert cells.loc[cells["expected"].idxmax(), ["x", "y"]].tolist() == [55, 75]


def test_simulated_aftershocks_lie_at_the_distances_of_the_kernel():
    events = simulate.space_time_etas(
        *(0, 1e-6, 0.01, 4, 1.2, 2, 0.5, 1.8, 10, [(-1e5, 1e5)] * 2),
        background=lambda n, rng: np.zeros((n, 2)),
        max_magnitude=1,
        mainshock=4.8,
        random_state=0,
    )
    squares = (events.fields["x"] ** 2 + events.fields["y"] ** 2)[1:] / (2 * np.exp(0.5 * 4.8))
    assert squares.size > 1000
    assert stats.kstest(squares, "lomax", (0.8,)).pvalue > 0.001


def test_a_polygon_leaves_out_the_events_outside():
    events, triangle = catalogue(1500), shapely.Polygon([(0, 0), (200, 0), (0, 100)])
    model = SpaceTimeETAS(threshold=0, region=triangle).fit(events)
    is_inside = events.fields["x"] / 2 + events.fields["y"] < 100
    assert_array_equal(np.isfinite(model.predict(events)), is_inside)
    assert model.params_["mu"] == pytest.approx(0.5, rel=0.15)
    sample = model.sample(random_state=0)
    assert (sample.fields["x"] / 2 + sample.fields["y"] < 100).all()
    assert len(sample) == pytest.approx(is_inside.sum(), rel=0.2)


def test_nothing_to_find():
    t, x, y, u = np.random.default_rng(0).random((4, 800))
    with pytest.warns(UserWarning, match="do not cluster"):
        model = SpaceTimeETAS().fit(pd.DataFrame({"time": t, "x": x, "y": y, "mag": -np.log(u)}))
    assert np.isnan([*model.params_.values()][1:]).all()


def test_the_common_contract(fitted):
    events, model = fitted
    assert documented(SpaceTimeETAS, "Parameters") == sorted(
        inspect.signature(SpaceTimeETAS).parameters
    )
    assert sorted(name for name in vars(model) if name.endswith("_")) == sorted(
        set(documented(SpaceTimeETAS, "Attributes")) & set(vars(model))
    )
    assert all(is_plain(value) for value in vars(model).values())
    expected = model.predict(events)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(events), expected)
    assert clone(model).set_params(**model.selected_params_).fit(events).params_ == model.params_
    order = np.random.default_rng(0).permutation(len(events))
    fields = {name: values[order] for name, values in events.fields.items()}
    rows = Events(events.times[order], marks=events.marks[order], window=(0, 1500), fields=fields)
    assert_array_equal(model.predict(rows), expected[order])
    # Later events change only how the earlier ones are grouped.
    assert_allclose(model.predict(events[:500]), expected[:500], rtol=1e-2)


def test_the_map(fitted):
    events, model = fitted
    display = SeismicityDisplay.from_estimator(model, events)
    assert display.y[display.values.mean(axis=1).argmax()] == pytest.approx(30, abs=3)
    assert len(display.events) == len(events)
    forecast = SeismicityDisplay.from_estimator(model, events, horizon=100, random_state=0)
    assert forecast.values.sum() == pytest.approx(len(events) / 15, rel=0.3)
    plt.close("all")


def test_bad_input(fitted):
    events, model = fitted
    for call, message in [
        (lambda: SpaceTimeETAS().fit(Events(events.times, marks=events.marks)), "longitude"),
        (lambda: SpaceTimeETAS(threshold=0).fit(events[:10]), "20 events"),
        (lambda: SpaceTimeETAS(background="flat").fit(events), "background"),
        (lambda: model.predict(catalogue(50, [(0, 2), (0, 2)], degrees=True)), "x and y"),
        (lambda: catalogue(50, [(30, 40), (130, 140)], degrees=True), "longitude comes first"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.filterwarnings("ignore:.*does not determine")
def test_isolated_earthquakes_of_the_world_are_background(shared_data):
    path = shared_data / "earthquakes" / "usgs_all_month_20200226.csv.gz"
    table = pd.read_csv(path, parse_dates=["time"]).query("mag >= 2.5").sort_values("time")
    east, north = np.radians(table[["longitude", "latitude"]].to_numpy()).T
    points = np.column_stack(
        (np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north))
    )
    is_alone = ~np.tril(points @ points.T > np.cos(300 / 6371), -1).any(axis=1)
    chances = SpaceTimeETAS().fit(table).background_probability(table)
    assert np.nanmean(chances[is_alone]) > 0.95 > 0.8 > np.nanmean(chances[~is_alone])
