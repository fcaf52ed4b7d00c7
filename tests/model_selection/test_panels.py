"""Tables by symbol, day and pair: their rows, their pooled lags, their figure and the placebo."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skpointproc import Events, KernelLeadLag, LeadLagNetwork
from skpointproc.metrics import pool_lags
from skpointproc.model_selection import fit_by, placebo
from skpointproc.plotting import EstimateDisplay

NETWORK = LeadLagNetwork(KernelLeadLag(max_lag=20))
PAIRS = [("a", "b"), ("a", "c"), ("b", "c")]


def day_of(rng, lag, order="abc"):
    news = rng.uniform(50, 99_950, 800)
    delays = {"a": 0, "b": lag, "c": -2}
    streams = {name: news + rng.normal(delays[name], 0.3, 800) for name in order}
    return Events.from_streams(streams, window=(0, 100_000))


@pytest.fixture(scope="module")
def days():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([["X", "Y"], [1, 2, 3]], names=["symbol", "day"])
    entries = np.empty(len(index), object)
    for k, (symbol, day) in enumerate(index):
        entries[k] = day_of(rng, 3 if symbol == "X" else 5, "cba" if day == 2 else "abc")
    return pd.Series(entries, index)


@pytest.fixture(scope="module")
def table(days):
    return fit_by(NETWORK, days)


def test_a_network_has_a_row_for_each_group_and_pair(days, table):
    assert table.index.names == ["symbol", "day", "first", "second"]
    own = table.sort_index().loc["X", 1]
    columns = ["lag", "lag_std_error", "lag_lower", "lag_upper"]
    assert_array_equal(own[columns], NETWORK.fit(days["X", 1]).summary())
    # A day that lists its streams the other way round keeps the order of the first.
    turned = table.sort_index().loc["X", 2]
    assert turned.index.tolist() == PAIRS
    assert_allclose(turned["lag"], [3, -2, -5], atol=0.2)
    assert (turned["lag_lower"] < turned["lag_upper"]).all()
    assert turned["leader"].tolist() == own["leader"].tolist() == ["a", "c", "c"]


def test_lags_are_pooled_over_days_and_then_over_symbols(table):
    pooled = pool_lags(table)
    assert pooled.index.tolist() == [(symbol, *pair) for symbol in "XY" for pair in PAIRS]
    assert_allclose(pooled["lag"], [3, -2, -5, 5, -2, -7], atol=0.1)
    assert pooled["leader"].tolist() == ["a", "c", "c"] * 2
    twice = pool_lags(pooled).loc["a", "b"]
    assert twice[["lag", "between_std"]].tolist() == pytest.approx([4, 2**0.5], abs=0.1)
    assert pool_lags(table, over=["symbol", "day"])["n_pooled"].tolist() == [6] * 3


def test_a_failed_group_keeps_its_row_and_is_not_pooled(days):
    with pytest.warns(UserWarning, match="1 of 3 groups failed"):
        table = fit_by(NETWORK, [days.iloc[0], Events([1, 2]), days.iloc[1]])
    assert (table["error"] != "").tolist() == [False] * 3 + [True] + [False] * 3
    assert pool_lags(table).index.tolist() == PAIRS


def test_pooling_has_its_textbook_limits():
    lags = np.array([1.0, 4, 2, 7])
    spread = pool_lags(pd.DataFrame({"lag": lags, "lag_std_error": 0.01})).iloc[0]
    test = stats.ttest_1samp(lags, 0)
    assert_allclose(spread[["lag_lower", "lag_upper"]].tolist(), test.confidence_interval())
    assert spread["lead_pvalue"] == pytest.approx(test.pvalue)
    alike = pool_lags(pd.DataFrame({"lag": [1, 2], "lag_std_error": [3, 4]})).iloc[0]
    assert alike[["lag", "lag_std_error", "between_std"]].tolist() == pytest.approx([1.36, 2.4, 0])


def test_rows_without_dependence_have_no_lag():
    rows = {"lag": [1, 1.1, 40], "lag_lower": -50, "lag_upper": 50, "pvalue": [0, 0, 0.5]}
    pooled = pool_lags(pd.DataFrame(rows)).iloc[0]
    assert (round(pooled["lag"], 2), pooled["n_pooled"], pooled["n_rows"]) == (1.05, 2, 3)
    assert pool_lags(pd.DataFrame(rows)[1:])["lag"].isna().all()
    with pytest.raises(ValueError, match="intervals=True"):
        pool_lags(pd.DataFrame(rows)[["lag"]])
    with pytest.raises(ValueError, match="over must name"):
        pool_lags(pd.DataFrame(rows), over="week")


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 1, 5])
def test_pooled_intervals_cover(spread):
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(1000), range(6)])
    errors = rng.lognormal(0, 0.5, len(index))
    table = pd.DataFrame({"lag": rng.normal(0, np.hypot(errors, spread)), "lag_std_error": errors})
    assert 0.93 < pool_lags(table.set_axis(index))["leader"].isna().mean() < 0.999


def test_a_line_or_a_violin_for_each_symbol_and_pair(table):
    lines = EstimateDisplay.from_table(table).ax_.lines
    assert [line.get_label()[0] for line in lines] == [*"XXXYYY"]
    assert_array_equal(lines[3].get_ydata(), table["lag"].iloc[9::3])
    violins = EstimateDisplay.from_table(table, kind="violin").ax_
    assert len(violins.get_xticklabels()) == 6
    assert_array_equal(violins.lines[3].get_ydata(), table["lag"].iloc[9::3])
    assert len(EstimateDisplay.from_table(pool_lags(pool_lags(table))).times) == 3
    plt.close("all")


def test_the_placebo_keeps_every_event_and_has_no_leader(days):
    fake = placebo(list(days["X"]))
    for name, day in zip("abc", days["X"], strict=True):
        assert_array_equal(fake.to_streams(0)[name], day.to_streams()[name])
    assert len(fake) == sum(map(len, days["X"]))
    assert fit_by(NETWORK, fake)["leader"].isna().all()
    leaders = fit_by(NETWORK, placebo(list(days["X"]), streams="b"))["leader"]
    assert leaders.tolist() == [None, "c", None] * 3


@pytest.mark.parametrize("is_labelled", [False, True])
def test_days_are_aligned_on_the_wall_clock(is_labelled):
    """A weekend with a change of the clocks lies between them."""
    text = ["2024-03-08 09:31", "2024-03-08 15:00", "2024-03-11 10:00", "2024-03-11 15:59"]
    stamps = pd.DatetimeIndex(text, tz="America/New_York") + pd.Timedelta(1, "ns")
    options = {"realizations": [*"ffmm"]} if is_labelled else {"max_gap": "10h"}
    frame = placebo(Events(stamps, [*"abba"], [1, 2, 3, 4], **options)).to_frame()
    assert frame["mark"].tolist() == [1, 3, 2, 4]
    assert frame["time"].dt.strftime("%d %H:%M").tolist() == [
        "08 09:31",
        "08 10:00",
        "11 15:00",
        "11 15:59",
    ]
    assert (frame["time"].dt.nanosecond == 1).all()


def test_trials_are_aligned_on_their_start_and_cut_to_the_shorter():
    events = Events([11, 12, 18, 41, 43], [*"abbab"], window=[(10, 20), (40, 45)])
    fake = placebo(events)
    assert (fake.times.tolist(), fake.streams.tolist()) == ([11, 13, 41, 42], [*"abab"])
    assert fake.windows.tolist() == [[10, 15], [40, 45]]
    for X, message in ((events[:3], "needs 2 days"), (events.select("a"), "one that stays")):
        with pytest.raises(ValueError, match=message):
            placebo(X)
