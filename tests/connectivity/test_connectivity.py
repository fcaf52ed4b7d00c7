"""Edges against simulated truths, and none where there are none."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skpointproc import (
    Connectivity,
    Events,
    KernelLeadLag,
    LeadLagNetwork,
    ParametricHawkes,
    read_events,
)
from skpointproc.exceptions import ClockWarning, ModelWarning

LAGS = ("1ms", "6ms")


@pytest.fixture
def study(study):
    return study("connectivity")


def wired(seed=0, seconds=300):
    """a and b excite each other, a inhibits c, b excites d, and e is alone. In microseconds."""
    rng = np.random.default_rng(seed)
    own = {name: np.sort(rng.uniform(0, seconds, 15 * seconds)) for name in "abcde"}
    trains = dict(own)
    for source, target, share, delay in (
        ("a", "b", 0.2, 2),
        ("b", "a", 0.1, 4),
        ("b", "d", 0.3, 2),
    ):
        causes = (trains if target == "d" else own)[source]
        causes = causes[rng.random(causes.size) < share]
        echoes = causes + rng.normal(delay, 0.2, causes.size) / 1000
        trains[target] = np.sort(np.append(own[target], echoes))
    before, after = (trains["a"].searchsorted(own["c"] - lag) for lag in (0.005, 0.002))
    trains["c"] = own["c"][before == after]
    return {name: (1e6 * t[t < seconds]).astype(int) for name, t in trains.items()}


TRAINS = wired()
EVENTS = Events.from_streams(TRAINS, window=(0, 3e8), unit="us")
EDGES = {("a", "b"): 0.2 / 1.1, ("b", "a"): 0.1 / 1.2, ("b", "d"): 0.3, ("a", "c"): -0.003 * 14.3}


@pytest.fixture(scope="module")
def model():
    return Connectivity(lags=LAGS).fit(EVENTS)


def test_signs_directions_strengths_and_latencies(model):
    edges = model.to_frame().query("significant").set_index(["source", "target"])
    assert set(edges.index) == set(EDGES)
    for pair, strength in EDGES.items():
        assert abs(edges.loc[pair, "strength"] - strength) < 3 * edges.loc[pair, "std_error"] < 0.08
    assert_allclose(edges.loc[[*EDGES], "latency"], [0.002, 0.004, 0.002, 0.0035], atol=3e-4)
    assert model.strength_[1, 0] == edges.loc[("a", "b"), "strength"]
    assert model.lags_ == (0.001, 0.006)


def test_a_chain_is_an_edge_only_without_its_middle(model):
    assert not model.significant_[3, 0]
    assert Connectivity(lags=LAGS, streams=["a", "d"]).fit(EVENTS).significant_[1, 0]


@pytest.mark.slow  # CI has networkx only for the slow tests
def test_networkx_reads_the_edges(model):
    nx, frame = pytest.importorskip("networkx"), model.to_frame()
    graph = nx.from_pandas_edgelist(
        frame[frame.significant], edge_attr=True, create_using=nx.DiGraph
    )
    assert set(graph.edges) == set(EDGES)
    assert graph.edges["a", "c"]["strength"] < 0


@pytest.mark.slow
def test_default_lags_assume_no_unit():
    plain = Connectivity().fit(TRAINS)
    assert plain.lags_[0] < 1800 < 4200 < plain.lags_[1]
    assert plain.significant_[[1, 0, 3], [0, 1, 1]].all()
    assert Connectivity().fit(EVENTS).lags_ == (0.001, 0.006)


@pytest.mark.filterwarnings("ignore:.*too few events")
@pytest.mark.parametrize("factor", [0.02, 20])
def test_many_peaks_elsewhere_move_the_default_range(factor):
    rng = np.random.default_rng(0)
    trains = [rng.uniform(0, 600, 3000)]
    for _ in range(3):
        echoes = trains[0][rng.random(3000) < 0.3]
        trains.append(
            np.append(rng.uniform(0, 600, 2000), rng.normal(echoes + 0.003 * factor, 3e-4 * factor))
        )
    model = Connectivity().fit(Events.from_streams(trains, unit="s"))
    assert model.lags_[0] < 0.003 * factor < model.lags_[1]
    assert np.argwhere(model.significant_).tolist() == [[1, 0], [2, 0], [3, 0]]


@pytest.mark.filterwarnings("ignore:.*too few events")
@pytest.mark.parametrize("unit", ["us", None])
def test_duplicates_and_silent_units_do_not_capture_the_default_range(unit):
    rng = np.random.default_rng(9)
    twice = np.append(rng.integers(0, 3e8, 4000), TRAINS["e"][::10] + rng.integers(80, 110, 450))
    silent = {f"silent {k}": rng.integers(0, 3e8, 10) for k in range(7)}
    model = Connectivity().fit(Events.from_streams(TRAINS | {"twice": twice} | silent, unit=unit))
    edges = model.to_frame().query("significant")
    assert set(zip(edges["source"], edges["target"], strict=True)) == set(EDGES)


def test_a_late_effect_is_an_edge_by_default_and_explains_others():
    a, delays = TRAINS["a"], np.random.default_rng(0).normal(0, 500, (2, TRAINS["a"].size))
    streams = {"a": a, "b": TRAINS["b"]}
    for k, (name, delay) in enumerate({"c": 12_000, "e": 15_000}.items()):
        echoes = (a + delay + delays[k]).astype(int)[:: 3 + k]
        streams[name] = np.append(wired(k + 1)["e"], echoes)
    events = Events.from_streams(streams | {"x": wired(3)["a"], "y": wired(3)["b"]}, unit="us")
    model = Connectivity().fit(events)
    assert model.lags_ == (0.001, 0.006)
    assert_allclose(model.strength_[2:4, 0], [1 / 3, 1 / 4], rtol=0.1)
    assert_allclose(model.latency_[2:4, 0], [0.012, 0.015], atol=1e-3)
    assert_array_equal(model.significant_[2:4, :4], [[True, False, False, False]] * 2)
    assert model.predict(events)[np.asarray(events.streams) == "c"].max() > 80


@pytest.mark.parametrize("rate", [25_000, 30_000, 2_500])
def test_a_warped_sample_grid_is_not_aliased(rate):
    samples = np.random.default_rng(0).integers(0, 600 * rate, (4, 40_000))
    times = np.interp(samples / rate, [0, 200, 600], [0, 200.002, 600.013])
    model = Connectivity(lags=("1.1ms", "5ms")).fit(Events.from_streams(list(times), unit="s"))
    assert not model.significant_.any()
    counts = model._counts.sum(axis=(0, 1))[1:]
    assert counts.std() < 2 * counts.mean() ** 0.5


def test_an_effect_that_only_moves_events_has_no_strength():
    a, e = TRAINS["a"], TRAINS["e"]
    since = e - a[a.searchsorted(e) - 1]
    moved = np.where((since > 3000) & (since < 5000), e - 2000, e)
    table = Connectivity().fit(Events.from_streams(TRAINS | {"e": moved}, unit="us")).to_frame()
    row = table.set_index(["source", "target"]).loc["a", "e"]
    assert row["shape_pvalue"] < 1e-6 < 0.05 < row["pvalue"]
    excludes_zero = table["strength"].abs() > stats.norm.isf(0.025) * table["std_error"]
    assert_array_equal(excludes_zero, table["pvalue"] < 0.05)


@pytest.mark.filterwarnings("ignore:The pairs")
def test_stimuli_that_the_cells_answer_in_their_own_order():
    """Each of two stimuli makes a and b answer in its own order, at every 30 ms."""
    rng = np.random.default_rng(0)
    trials, is_b = rng.integers(200, size=8000), rng.random(8000) < 0.5
    stimulus = np.random.default_rng(1).permutation(200)[trials] % 3 == 0
    times = 30 * rng.integers(8, size=8000) + 5 + 12 * stimulus + 3 * (is_b == stimulus)
    times = np.where(rng.random(8000) < 0.5, rng.normal(times, 0.5), rng.uniform(0, 240, 8000))
    events = Events(
        times / 1000,
        is_b,
        realizations=trials,
        window=(0, 0.24),
        unit="s",
        fields={"tone": stimulus},
    )
    assert not Connectivity(lags=LAGS, condition="tone").fit(events).significant_.any()
    with pytest.raises(ValueError, match="no field of X, which has 'tone'"):
        Connectivity(condition="pitch").fit(events)


@pytest.mark.slow
@settings(max_examples=4)
@given(st.permutations("abcde"), st.integers(0, 10**15), st.sampled_from([1, 1000]))
def test_labels_origin_and_unit_change_nothing(model, names, origin, scale):
    streams = {name: origin + scale * TRAINS[name] for name in names}
    events = Events.from_streams(streams, window=(origin, origin + 3 * 10**8 * scale))
    other = Connectivity(lags=(1000 * scale, 6000 * scale), n_jobs=2).fit(events)
    order = np.ix_(*[[*map(names.index, "abcde")]] * 2)
    for name in ("strength_", "strength_se_", "pvalues_"):
        assert_allclose(getattr(other, name)[order], getattr(model, name), rtol=1e-6)
    assert_allclose(other.latency_[order], model.latency_ * 1e6 * scale, rtol=1e-6)


def test_a_clock_of_milliseconds():
    coarse = Events.from_streams({name: t // 1000 for name, t in TRAINS.items()}, unit="ms")
    edges = Connectivity(lags=LAGS).fit(coarse).to_frame().query("significant")
    assert set(zip(edges["source"], edges["target"], strict=True)) == set(EDGES)


def test_predictions_add_the_significant_effects(model):
    X = Events([0, 2100, 2100, 3600, 50_000], [*"abdcb"], window=(0, 10**5), unit="us")
    with pytest.warns(UserWarning, match="no stream 'e'"):
        rates = model.predict(X)
    assert rates[1] > 100 > rates[4] == pytest.approx(15, rel=0.1)
    assert rates[2] == pytest.approx(15, rel=0.1)  # the tied event of b has no effect yet
    assert rates[3] < 3
    later = Events.from_streams(wired(1), unit="us")
    assert model.score(later) > Connectivity(lags=("9ms", "20ms")).fit(EVENTS).score(later) + 0.1


def test_sparse_and_silent_streams_are_not_judged():
    streams = {"a": TRAINS["a"], "b": TRAINS["b"], "rare": TRAINS["e"][::500], "silent": []}
    with pytest.warns(ModelWarning, match="10 of 12 ordered pairs have too few events"):
        model = Connectivity(lags=LAGS).fit(Events.from_streams(streams, unit="us"))
    assert_array_equal(~np.isnan(model.pvalues_), model.significant_)
    assert model.significant_.sum() == 2


def test_a_peak_beyond_lags_is_no_trough_within_them():
    streams = {"a": TRAINS["a"], "late": np.append(TRAINS["e"], TRAINS["a"][::4] + 7200)}
    events = Events.from_streams(streams, unit="us")
    with pytest.warns(ModelWarning, match=r"\('a', 'late'\).*widen lags"):
        assert not Connectivity(lags=LAGS).fit(events).significant_.any()
    wider = Connectivity(lags=("1ms", "9ms")).fit(events)
    assert_array_equal(wider.significant_, [[False, False], [True, False]])
    assert wider.strength_[1, 0] == pytest.approx(0.25, rel=0.1)


def responses(n_trials=300):
    """Microseconds, units and trials; unit k answers k + 50 ms into each trial."""
    rng = np.random.default_rng(0)
    units, trials = rng.integers(6, size=30 * n_trials), rng.integers(n_trials, size=30 * n_trials)
    answers, others = rng.normal(50 + units, 0.7), rng.uniform(0, 500, units.size)
    return (
        (1000 * np.where(rng.random(units.size) < 0.3, answers, others)).astype(int),
        units,
        trials,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The pairs")
def test_trials_are_aligned_by_their_clocks_starts_or_first_events():
    times, units, trials = responses()
    model, in_a_row = Connectivity(lags=LAGS), times + 10**7 * trials
    assert not model.fit(Events(times, units, realizations=trials, unit="us")).significant_.any()
    assert not model.fit(Events(in_a_row, units, max_gap="2s", unit="us")).significant_.any()
    assert len(model.responses_)
    with pytest.warns(ModelWarning, match="of 15 pairs of streams have an edge"):
        model.fit(Events(in_a_row, units, window=(0, 3 * 10**9), unit="us"))
    windows = 10**7 * np.arange(300)[:, None] + [0, 500_000]
    assert not model.fit(Events(in_a_row, units, window=windows, unit="us")).significant_.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": "5ms"}, "two ends"),
        ({"lags": ("6ms", "1ms")}, "two ends"),
        ({"lags": ("-1ms", "1ms")}, "two ends"),
        ({"lags": (0, "100ns")}, "before one tick"),
        ({"lags": (1, 600)}, "numbers are in seconds"),
        ({"lags": LAGS, "max_lag": "8ms"}, "at least twice"),
        ({"lags": LAGS, "max_lag": "60s"}, "lower max_lag"),
        ({"fdr": 5}, "fdr must be"),
        ({"streams": ["a"]}, "between streams"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        Connectivity(**options).fit(EVENTS)


def test_other_methods_point_here_at_a_trough():
    pair = EVENTS.select(["a", "c"])
    assert not LeadLagNetwork(KernelLeadLag(max_lag="20ms")).fit(pair).significant_.any()
    with pytest.warns(ModelWarning, match="'c' are clearly rarer just after those of 'a'") as notes:
        ParametricHawkes(decay=300).fit(pair)
    assert "Connectivity" in str(notes[0].message)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("number", range(25))
def test_confounds_make_no_edges(study, number):
    assert len(study.CONFOUNDS) == 25
    rng = np.random.default_rng(number)
    found = np.array([study.any_edge(rng, study.CONFOUNDS[number]) for _ in range(10)])
    assert found[:, 0].sum() <= stats.binom.isf(1e-3, 10, 0.02)
    assert found[:, 1].mean() < 0.07


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("confound", ["8 Hz rhythm", "bursty units"])
def test_intervals_cover_and_indirect_edges_go(study, confound):
    rng = np.random.default_rng(0)
    runs = [study.coupled(rng, strength, confound) for strength in (0.05, 0.3, -0.7) * 6]
    found, reciprocal, covers, chain, common, false = np.mean(runs, axis=0)
    assert min(found, reciprocal) > 0.85
    assert covers > 0.9
    assert max(chain, common, false) < 0.1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_labelled_networks(study, shared_data):
    least = {"lif20": (0.97, 0.9), "spycon_tiny": (0.8, 0.6)}
    for name, (events, weights) in study.labelled(shared_data / "connectivity").items():
        model = Connectivity().fit(events)
        precision, matthews, false = study.scores(model, weights)
        assert np.greater_equal((precision, matthews), least[name]).all()
        assert false <= 0.25
        assert (model.significant_ & (weights != 0)).sum() >= 11


def test_the_tetrode_has_only_peaks_beside_its_dead_time(shared_data):
    path = shared_data / "spikes/tetrode_units.csv"
    events = read_events(path, time="sample_25khz", stream="unit", sampling_rate=25_000)
    with pytest.warns(ClockWarning, match=r"\(8, 11\).* right beside a deficit"):
        model = Connectivity().fit(events)
    assert model.significant_.sum() <= 1
    assert model.lags_ == pytest.approx((0.001, 0.006), rel=0.05)
    assert Connectivity(lags=("2ms", "6ms")).fit(events).significant_.sum() <= 1
