"""With default settings: honest tail indices or none, valid tests, and no daily pattern left."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from skpointproc import ACD, UHFGARCH, Events, MarkMoments, MarkTailIndex, read_events, simulate
from skpointproc.preprocessing import BarReturns, DiurnalAdjuster, LogReturns, MergeTies, TimeOfDay

allow_no_index = pytest.mark.filterwarnings("ignore:The marks have no tail index")
allow_bounds = pytest.mark.filterwarnings("ignore:.*at a bound")


@pytest.fixture
def defaults(study):
    return study("mark_defaults")


def marked(marks):
    return Events(np.random.default_rng(1).exponential(size=len(marks)).cumsum(), marks=marks)


@pytest.mark.slow
@allow_no_index
@pytest.mark.parametrize("law", ["Lomax 4", "Burr 2, 2", "Student 4", "exponential"])
def test_intervals_of_the_index_and_its_curve(defaults, law):
    rng = np.random.default_rng(0)
    has_index, covers, by_lag, _ = np.mean(
        [defaults.fit_tail(rng, law, 20_000) for _ in range(40)], 0
    )
    assert has_index < 0.15 if law == "exponential" else min(covers, by_lag) > 0.8


def test_the_default_index_is_the_shape_of_the_pareto_fit():
    marks = np.random.default_rng(0).standard_t(3, 20_000)
    model = MarkTailIndex().fit(marked(marks))
    shape = stats.genpareto.fit(marks[marks > model.threshold_], floc=model.threshold_)[0]
    assert model.tail_index_ == pytest.approx(shape, abs=1e-3)


@pytest.mark.parametrize(("scale", "index"), [(2, 1 / 3), (1, 0.6)])
def test_the_curve_tells_a_heavier_tail_from_larger_marks(scale, index):
    rng = np.random.default_rng(0)
    gaps = rng.exponential(size=400_000)
    is_near = gaps < 0.3
    marks = stats.genpareto.rvs(np.where(is_near, index, 1 / 3), random_state=rng)
    events = Events(gaps.cumsum(), marks=marks * np.where(is_near, scale, 1))
    row = MarkTailIndex(lags=[(-0.3, 0)]).fit(events).summary().iloc[-1]
    assert abs(row["estimate"] - index) < 3 * row["std_error"] < 0.2


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda rng: rng.normal(size=50_000), "exponential law"),
        (
            lambda rng: rng.normal(size=50_000) * rng.choice([1, 10], 50_000, p=[0.99, 0.01]),
            "expon",
        ),
        (lambda rng: (0.4 * rng.standard_t(3, 50_000)).round(), "few ticks"),
        (lambda rng: rng.choice([-1, 0, 1], 50_000) / rng.uniform(1400, 1450, 50_000), "one tick"),
    ],
)
def test_no_index_without_a_power_tail_but_the_right_risk(draw, cause):
    marks = draw(np.random.default_rng(0))
    with pytest.warns(UserWarning, match=f"no tail index.*{cause}"):
        model = MarkTailIndex().fit(marked(marks))
    assert np.isnan([model.tail_index_, model.alpha_, *model.curve_]).all()
    for level in (0.95, 0.99, 0.999):
        limit = model.value_at_risk(level)
        assert (marks > limit).mean() < 1.5 * (1 - level) < 2.25 * (marks >= limit).mean()
        largest = np.sort(marks)[round(level * marks.size) :]
        assert model.expected_shortfall(level) == pytest.approx(largest.mean(), rel=0.05)


@allow_no_index
def test_ticks_are_not_hidden_by_the_adjuster(defaults):
    for seed, size in enumerate((0.1, 0.2, 0.4, 0.6)):
        rng = np.random.default_rng(seed)
        times = np.sort(rng.uniform(0, 5 * defaults.SESSION, 30_000))
        days = defaults.on_days(Events(times, marks=size * rng.normal(size=times.size)), 5)
        adjusted = DiurnalAdjuster().fit_transform(days.assign(mark=days.marks.round()))
        assert np.isnan(MarkTailIndex().fit(adjusted).tail_index_)


def test_the_errors_of_risk_below_the_threshold():
    rng = np.random.default_rng(0)
    tables = [
        MarkTailIndex().fit(marked(rng.standard_t(3, 10_000))).risk_summary(0.9) for _ in range(40)
    ]
    table = pd.concat(tables).groupby("parameter")
    assert_allclose(table["std_error"].mean(), table["estimate"].std(), rtol=0.4)
    assert table["estimate"].mean()["value_at_risk"] == pytest.approx(stats.t(3).isf(0.1), 0.02)


@pytest.mark.parametrize("estimator", [MarkMoments, MarkTailIndex])
def test_marks_are_rotated_where_their_level_or_size_is_autocorrelated(estimator):
    rng = np.random.default_rng(0)
    found = []
    for _ in range(4):
        noise, slow = rng.standard_t(2, 5000), np.repeat(rng.normal(size=1000), 5)
        model = estimator(lags=[-1, 1], n_permutations=19, random_state=0)
        kinds = noise, noise + slow, noise * 2**slow
        found.append([model.fit(marked(marks)).selected_params_["null"] for marks in kinds])
    independent, *dependent = np.mean(np.array(found) == "rotation", axis=0)
    assert independent <= 0.25
    assert dependent == [1, 1]


@allow_bounds
@pytest.mark.parametrize("n_days", [1, 5])
def test_a_daily_pattern_is_no_persistence(defaults, n_days):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, n_days * defaults.SESSION, 10_000))
    days = defaults.on_days(Events(times, marks=rng.normal(size=times.size)), n_days)
    for estimator in (ACD, UHFGARCH):
        model = estimator().fit(days)
        assert model.params_["alpha"] < 0.02
        assert not model.summary().loc["alpha", "lower"] > 0
        assert clone(model).set_params(**model.selected_params_).fit(days).params_ == model.params_
    assert ACD(seasonal=None).fit(days).summary().loc["alpha", "lower"] > 0


def test_predictions_and_forecasts_follow_the_pattern(defaults):
    times = simulate.acd(0.3, 0.1, 0.8, 5 * defaults.SESSION, random_state=0)
    days = defaults.on_days(
        simulate.uhf_garch(times, 0.1, 0.1, 0.8, 0.01, return_exponent=0, random_state=1), 5
    )
    durations, returns = ACD().fit(days), UHFGARCH().fit(days)
    for model in (durations, returns):
        assert_allclose([model.params_["alpha"], model.params_["beta"]], [0.1, 0.8], atol=0.03)
    hours = days.times % 86_400 // 3600
    gaps = np.diff(days.times, prepend=-np.inf)
    ratios = {"gaps": np.where(gaps < 1e4, gaps, np.nan) / durations.predict(days)}
    ratios["squares"] = days.marks**2 / returns.predict(days)
    assert_allclose(pd.DataFrame(ratios).groupby(hours).mean(), 1, atol=0.1)
    for row in days.times.searchsorted([34_500, 46_000]):
        expected = durations.forecast(days[:row], n_samples=9)["expected"].item()
        assert expected == pytest.approx(durations.predict(days)[row])
        variance = returns.forecast(days[:row], gaps[row], n_samples=9)["variance"].item()
        assert variance == pytest.approx(returns.predict(days)[row])


@pytest.mark.parametrize("hours", [[(0, 24)], [(9, 11.5), (12.5, 15)], [(22, 27)]])
def test_the_adjuster_is_the_same_in_every_zone(hours):
    rng = np.random.default_rng(0)
    seconds = rng.uniform(0, 4 * 86_400, 150_000)
    is_open = np.any([(seconds / 3600 - low) % 24 < high - low for low, high in hours], axis=0)
    is_kept = is_open & (rng.random(seconds.size) < 0.6 + 0.4 * np.cos(seconds * np.pi / 14_400))
    stamps = pd.Timestamp("2024-01-08", tz="UTC") + pd.to_timedelta(np.sort(seconds[is_kept]), "s")
    zones = "UTC", "Asia/Kathmandu", "America/St_Johns"
    results = [DiurnalAdjuster().fit_transform(Events(stamps.tz_convert(zone))) for zone in zones]
    for other in results[1:]:
        assert_allclose(np.diff(other.times), np.diff(results[0].times), rtol=1e-4, atol=1e-6)
    gaps = np.diff(results[0].times)[np.diff(results[0].window_index) == 0]
    assert stats.kstest(gaps / gaps.mean(), "expon").statistic < 0.015


def test_real_trades(shared_data):
    files = sorted((shared_data / "equity_trades").glob("ibm*"))
    prices = read_events(files, mark="price_e4", unit="ms", where={"exchange": "N"})
    session = TimeOfDay("09:30", "16:00")
    returns = make_pipeline(session, LogReturns(), MergeTies()).fit_transform(prices)
    with pytest.warns(UserWarning, match="no tail index"):
        MarkTailIndex().fit(DiurnalAdjuster().fit_transform(returns))
    model = ACD().fit(returns)
    assert model.selected_params_ == {"seasonal": 86_400}
    assert model.params_["alpha"] + model.params_["beta"] < 0.99
    assert len(make_pipeline(session, BarReturns("1min")).fit_transform(prices)) in range(
        1940, 1951
    )
