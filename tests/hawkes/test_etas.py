"""ETAS against its formula, other tools' fits and simulated truths."""

import json
from itertools import product
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from skpointproc import ETAS, Events, simulate
from skpointproc._core.aftershocks import best_runs, cascade

pytestmark = pytest.mark.slow

TRUTH = {"mu": 0.5, "K": 0.02, "c": 0.01, "alpha": 1.4, "p": 1.2}
MAGNITUDES = {"threshold": 3, "max_magnitude": 7}
allow_doubts = pytest.mark.filterwarnings(
    "ignore:.*(does not determine|do not support|counts stray)"
)


def catalogue(duration, seed=0, **options):
    return simulate.etas(**TRUTH, duration=duration, **MAGNITUDES, random_state=seed, **options)


def rate(params, events, time, reference=3):
    mu, K, c, alpha, p = params.values()
    past = events.times < time
    sizes = K * np.exp(alpha * (events.marks[past] - reference))
    return mu + np.sum(sizes / (time - events.times[past] + c) ** p)


def area(params, events, time, reference=3):
    mu, K, c, alpha, p = params.values()
    past = events.times < time
    sizes = K * np.exp(alpha * (events.marks[past] - reference))
    return mu * time + sizes @ ((time - events.times[past] + c) ** (1 - p) - c ** (1 - p)) / (1 - p)


def log_likelihood(params, events, start=0):
    logs = sum(np.log(rate(params, events, t)) for t in events.times if t >= start)
    return logs - area(params, events, events.windows[0, 1]) + area(params, events, start)


@pytest.fixture(scope="module")
def fitted():
    events = catalogue(2000)
    return events, ETAS(threshold=3).fit(events)


@pytest.mark.parametrize("p", [0.6, 0.999, 1.2, 2.5])
@pytest.mark.parametrize("start", [None, 20])
def test_a_given_model_follows_the_formula(p, start):
    events, params = catalogue(200), TRUTH | {"p": p}
    model = ETAS.from_params(**params, threshold=3, start=start)
    assert_allclose(model.predict(events), [rate(params, events, t) for t in events.times], 1e-5)
    assert model.log_likelihood(events) == pytest.approx(
        log_likelihood(params, events, start or 0), rel=1e-5
    )
    times = np.append(start or 0, events.times[events.times >= (start or 0)])
    gaps = np.diff([area(params, events, t) for t in times])
    assert_allclose(model.residuals(events)[-gaps.size :], gaps, rtol=1e-4)


def test_the_fit_is_the_maximum_and_near_the_truth(fitted):
    events, model = fitted
    best, table = log_likelihood(model.params_, events), model.summary()
    assert model.log_likelihood_ == pytest.approx(best, abs=1e-3)
    for name, value in model.params_.items():
        for step in np.array([-0.1, 0.1]) * table.loc[name, "std_error"]:
            assert log_likelihood(model.params_ | {name: value + step}, events) < best
    z = (table["estimate"] - pd.Series(TRUTH | {"b_value": 1})) / table["std_error"]
    assert z.drop("branching").abs().max() < 3.5


def test_the_reference_only_scales_k(fitted):
    events, model = fitted
    expected = model.params_ | {"K": model.params_["K"] * np.exp(2 * model.params_["alpha"])}
    assert ETAS(threshold=3, reference=5).fit(events).params_ == pytest.approx(expected)


@allow_doubts
@settings(max_examples=3)
@given(st.integers(0, 1000), st.sampled_from([1e-3, 86_400]))
def test_shift_scale_and_row_order(seed, factor):
    events = catalogue(500, seed)
    order = np.random.default_rng(seed).permutation(len(events))
    times, window = (events.times[order] + 50) * factor, (events.windows + 50) * factor
    other = Events(times, marks=events.marks[order] - 3, window=window)
    first, second = ETAS(threshold=3).fit(events), ETAS(threshold=0).fit(other)
    assert_allclose(second.predict(other) * factor, first.predict(events)[order], rtol=1e-3)
    assert second.b_value_ == pytest.approx(first.b_value_)


def test_events_under_the_threshold_are_left_out(fitted):
    events = fitted[0]
    is_kept = events.marks >= 3.3
    large = Events(events.times[is_kept], marks=events.marks[is_kept], window=events.windows)
    model = ETAS(threshold=3.3).fit(events)
    assert model.params_ == pytest.approx(ETAS(threshold=3.3).fit(large).params_)
    assert_array_equal(np.isnan(model.predict(events)), ~is_kept)


def test_the_b_value_allows_for_rounding(fitted):
    events = fitted[0]
    rounded = Events(events.times, marks=np.floor(events.marks * 2) / 2, window=events.windows)
    model = ETAS().fit(rounded)
    assert abs(model.b_value_ - 1) < 3 * model.b_value_se_ < 0.1
    assert set(model.sample(200, random_state=0).marks) <= set(np.arange(3, 7.5, 0.5))


def test_the_threshold_rises_above_missing_small_events(fitted):
    events = fitted[0]
    is_seen = np.random.default_rng(0).random(len(events)) < ((events.marks - 2.9) / 0.5) ** 2
    model = ETAS().fit(events[is_seen])
    assert 3.25 < model.threshold_ < 3.8
    assert abs(model.b_value_ - 1) < 3 * model.b_value_se_
    row = model.forecast(events[is_seen], 10, n_samples=100, random_state=0).iloc[0]
    assert row["threshold"] == model.threshold_
    assert clone(model).set_params(**model.selected_params_).fit(events[is_seen]).params_ == (
        pytest.approx(model.params_)
    )


def test_a_complete_catalogue_is_kept_whole(fitted):
    model = ETAS().fit(fitted[0])
    assert (model.threshold_, len(model.incomplete_)) == (fitted[0].marks.min(), 0)


@allow_doubts
def test_early_years_without_small_events_are_not_scored():
    events = catalogue(6000)
    events = events[(events.times > 2500) | (events.marks > 3.6)]
    model = ETAS().fit(events)
    assert_allclose(model.incomplete_, [[0, 2500]], atol=60)
    assert abs(model.b_value_ - 1) < 3 * model.b_value_se_
    assert model.params_["mu"] == pytest.approx(0.5, rel=0.15)


def test_the_likelihood_leaves_out_a_stretch_in_the_middle():
    events = catalogue(1500)
    events = events[(np.abs(events.times - 700) > 150) | (events.marks > 3.4)]
    model = ETAS(threshold=3).fit(events)
    ((low, high),) = model.incomplete_
    assert (low, high) == pytest.approx((550, 850), abs=40)
    params, times = model.params_, events.times
    is_scored = (times <= low + 1e-9) | (times > high + 1e-9)
    logs = sum(np.log(rate(params, events, time)) for time in times[is_scored])
    areas = area(params, events, 1500) - area(params, events, high) + area(params, events, low)
    assert model.log_likelihood_ == pytest.approx(logs - areas, abs=1e-2)


@settings(max_examples=20)
@given(st.integers(0, 1000))
def test_the_best_runs_are_those_of_a_full_search(seed):
    rng = np.random.default_rng(seed)
    scores, penalties, is_first = rng.normal(size=8), rng.random(8), rng.random(8) < 0.2

    def worth(inside):
        goes_on = np.append(False, inside[:-1]) & ~is_first
        return scores[inside].sum() - penalties[inside & ~goes_on].sum()

    best = max(worth(np.array(inside)) for inside in product([False, True], repeat=8))
    assert worth(best_runs(scores, penalties, is_first)) == pytest.approx(best)


@pytest.mark.parametrize("kind", ["one finer", "half finer", "converted"])
def test_the_b_value_under_mixed_precision_and_converted_scales(kind):
    events = simulate.etas(**TRUTH, duration=6000, threshold=2.95, max_magnitude=7, random_state=0)
    marks, truth = events.marks.round(1), 1
    if kind == "converted":
        marks, truth = (0.85 * marks + 1.03).round(2), 1 / 0.85
    else:
        rows = np.flatnonzero(events.marks > 3)[:: len(events) if kind == "one finer" else 2]
        marks[rows] = events.marks[rows].round(2)
    assert ETAS().fit(events.assign(mark=marks)).b_value_ == pytest.approx(truth, rel=0.06)


def test_a_frame_and_a_test_period(fitted):
    events, model = fitted
    frame = pd.DataFrame({"time": events.times, "Mag": events.marks, "depth": 8.0})
    assert_allclose(model.predict(frame), model.predict(events))
    expected = log_likelihood(model.params_, events, 1500)
    assert model.log_likelihood(events, start=1500) == pytest.approx(expected, abs=1e-2)
    per_event = expected / np.sum(events.times >= 1500)
    assert model.score(events, start=1500) == pytest.approx(per_event, abs=1e-4)


def test_simulations_have_unit_residuals_under_the_formula():
    events = catalogue(1500, mainshock=6)
    gaps = np.diff([area(TRUTH, events, t) for t in events.times])
    assert stats.kstest(gaps, "expon").pvalue > 0.01
    assert (
        stats.kstest(events.marks[1:], "truncexpon", (4 * np.log(10), 3, 1 / np.log(10)))[1] > 0.01
    )


def test_a_forecast_agrees_with_whole_simulations():
    model, past = ETAS.from_params(**TRUTH, **MAGNITUDES), Events([0], marks=[6], window=(0, 1e-9))
    samples = [catalogue(10, seed, mainshock=6).marks[1:] for seed in range(1000)]
    counts = np.array([marks.size for marks in samples])
    row = model.forecast(past, 10, magnitude=5, random_state=0).iloc[0]
    assert abs(row["expected"] - counts.mean()) < 4 * stats.sem(counts)
    assert_allclose(row[["lower", "median"]], np.quantile(counts, [0.025, 0.5]), atol=2)
    assert row["upper"] == pytest.approx(np.quantile(counts, 0.975), rel=0.2)
    assert row["probability"] == pytest.approx(np.mean([m.max() >= 5 for m in samples]), abs=0.06)


def test_declustering_leaves_the_background(fitted):
    events, model = fitted
    kept = model.decluster(events, random_state=0)
    assert len(kept) == pytest.approx(0.5 * 2000, rel=0.15)
    assert_array_equal(kept.windows, events.windows)
    gaps, all_gaps = (np.diff(own.times) / np.diff(own.times).mean() for own in (kept, events))
    assert stats.kstest(gaps, "expon").pvalue > 0.01 > stats.kstest(all_gaps, "expon").pvalue


def test_nothing_to_find():
    rng = np.random.default_rng(0)
    events = Events(rng.uniform(0, 1000, 1000), marks=rng.exponential(0.43, 1000))
    with pytest.warns(UserWarning, match="do not cluster"):
        model = ETAS().fit(events)
    assert np.isnan([model.params_[name] for name in ("K", "c", "alpha", "p")]).all()
    assert model.forecast(events, 100, random_state=0)["expected"].item() == pytest.approx(100, 0.2)


def test_bad_input(fitted):
    events, model = fitted
    for call, message in [
        (lambda: ETAS().fit(events.times), "magnitudes"),
        (
            lambda: ETAS().fit(np.column_stack((events.times, events.times > 9, events.marks))),
            "one",
        ),
        (lambda: ETAS().fit(Events(events.times, marks=0 * events.marks)), "All scored"),
        (lambda: ETAS(threshold=9).fit(events), "at least two|threshold"),
        (lambda: ETAS(max_magnitude=2).fit(events), "above the threshold"),
        (lambda: model.forecast(events, 1, magnitude=9.9), "max_magnitude"),
        (lambda: ETAS().fit(events.assign(mark=np.append(events.marks[1:], -9.9))), "for none"),
        (lambda: ETAS.from_params(**TRUTH | {"p": 9}), "p must"),
        (lambda: simulate.etas(1, 1, 0.01, 2, 1.1, 100, max_events=10_000), "never end"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def real_catalogue(shared_data, name, end):
    table = pd.read_csv(shared_data.parent / "reference" / f"etas_{name}.csv")
    table = table[table["time"] <= end]
    return Events(table["time"], marks=table["magnitude"], window=(0, end))


@allow_doubts
@pytest.mark.parametrize("name", ["miyagi", "phuket", "ridgecrest"])
def test_sapp_and_ptprocess(shared_data, name):
    sapp, ptprocess = (
        json.loads((shared_data.parent / "reference" / f"{tool}_etas.json").read_text())["fits"][
            name
        ]
        for tool in ("sapp", "ptprocess")
    )
    (start, end), options = sapp["target"], {key: sapp[key] for key in ("threshold", "reference")}
    model = ETAS(start=start, **options).fit(real_catalogue(shared_data, name, end))
    assert model.log_likelihood_ == pytest.approx(sapp["log_likelihood"], abs=1e-3)
    assert model.params_ == pytest.approx(sapp["estimates"], rel=0.01)
    errors = model.summary()["std_error"]
    for key in ("mu", "c", "alpha", "p"):
        assert errors[key] == pytest.approx(ptprocess["std_errors"][key], rel=0.1)
    _, K, c, _, p = model.params_.values()
    of_log_a = np.array([0, 1 / K, -p / c, 0, -np.log(c)])
    error = K / c**p * np.sqrt(of_log_a @ model.covariance_ @ of_log_a)
    assert error == pytest.approx(ptprocess["std_errors"]["A"], rel=0.1)


@allow_doubts
@pytest.mark.parametrize(("name", "horizon"), [("miyagi", 17), ("ridgecrest", 5.9)])
@pytest.mark.parametrize("start", [None, 0.01])
def test_forecasts_from_the_first_day(shared_data, name, horizon, start):
    day, whole = (real_catalogue(shared_data, name, end) for end in (1, 1 + horizon))
    model = ETAS() if start is None else ETAS(threshold=2.5, start=start)
    row = model.fit(day).forecast(day, horizon, random_state=0).iloc[0]
    came = np.sum((whole.times > 1) & (whole.marks >= row["threshold"]))
    assert came / 3 < row["expected"] < 3 * came
    assert row["lower"] < came < row["upper"]


def test_a_shock_may_exceed_the_largest_seen():
    events = simulate.etas(1, 0.02, 0.01, 1.2, 1.2, 2000, threshold=3, random_state=0)
    magnitude = events.marks.max() + 0.1
    row = ETAS().fit(events).forecast(events, 2000, magnitude=magnitude, random_state=0).iloc[0]
    chance = -np.expm1(-row["expected"] * 10 ** (3 - magnitude))
    assert row["probability"] == pytest.approx(chance, rel=0.35)


@allow_doubts
def test_forecasts_of_the_japanese_sequences(shared_data):
    table = pd.read_csv(shared_data / "earthquakes" / "japan_sequences.csv")
    logs, n_inside = [], 0
    for _, rows in table.groupby("sequence"):
        day = Events(rows["days"], marks=rows["magnitude"], window=(0, 8)).restrict((0, 1))
        row = ETAS().fit(day).forecast(day, 7, random_state=0).iloc[0]
        came = np.sum((rows["days"] > 1) & (rows["magnitude"] >= row["threshold"]))
        logs.append(np.log(row["expected"] / came))
        n_inside += row["lower"] <= came <= row["upper"]
    assert 0.75 < np.exp(np.median(logs)) < 1.33
    assert np.exp(np.abs(logs).mean()) < 2
    assert n_inside >= 15


def test_an_explosive_cascade_is_refused_long_before_max_events():
    with mock.patch("skpointproc.simulate._etas.cascade", wraps=cascade) as spy:
        with pytest.raises(ValueError, match="never end"):
            simulate.etas(1, 1, 0.01, 2, 1.1, 1000, random_state=0)
        simulate.etas(**TRUTH, duration=1000, random_state=0)
    assert [call.args[4] < 2e6 for call in spy.call_args_list] == [True, False]
