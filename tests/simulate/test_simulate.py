from functools import partial

import numpy as np
import pytest
from scipy import integrate, stats

from skpointproc import simulate
from skpointproc.metrics import cross_correlogram

BRANCHING = np.array([[0.3, 0.0], [0.4, 0.2]])
HAWKES_RATES = np.linalg.solve(np.eye(2) - BRANCHING, [1, 0.5])
# Delays far longer than the short window below, so that a cold start would show.
SIMULATORS = {
    "poisson": (partial(simulate.poisson, [1, 3]), [1, 3]),
    "hawkes": (partial(simulate.hawkes, [1, 0.5], BRANCHING, 0.1), HAWKES_RATES),
    "hawkes gamma": (partial(simulate.hawkes, [1, 0.5], BRANCHING, 0.5, shape=6), HAWKES_RATES),
    "neyman_scott": (
        partial(simulate.neyman_scott, 0.5, (2, 4), (0.1, 0.2), shapes=(0.5, 3), noise=(0, 1)),
        [1, 3],
    ),
}
simulators = pytest.mark.parametrize(("simulator", "rates"), SIMULATORS.values(), ids=SIMULATORS)


@pytest.mark.slow
@simulators
@pytest.mark.parametrize("shift", [5, -5])
def test_stationary_from_time_zero(simulator, rates, shift):
    rng = np.random.default_rng(0)
    samples = [simulator(3, shift=shift, random_state=rng) for _ in range(400)]
    counts = np.array([np.bincount(events.streams, minlength=2) for events in samples])
    error = counts.std(axis=0) / np.sqrt(len(counts))
    assert (np.abs(counts.mean(axis=0) - 3 * np.array(rates)) < 4 * error).all()


@simulators
def test_seed_order_window_and_clock(simulator, rates):
    events, again = (simulator(200, random_state=1) for _ in range(2))
    np.testing.assert_array_equal(events, again)
    assert len(simulator(200, random_state=np.random.RandomState(0))) > 0
    assert (np.diff(events.times) > 0).all()
    assert (events.windows.tolist(), events.resolution) == ([[0, 200]], 0)
    rounded = simulator(200, resolution=0.01, random_state=1)
    assert rounded.resolution == 0.01
    np.testing.assert_allclose(events.times - rounded.times, 0.005, atol=0.005)


@simulators
def test_max_events_is_an_error_not_a_cut(simulator, rates):
    for duration, limit in ((1000, 100), (1e15, 10**8)):
        with pytest.raises(ValueError, match="max_events"):
            simulator(duration, max_events=limit)


def test_poisson_gaps_are_exponential():
    gaps = np.diff(simulate.poisson(4, 2000, random_state=0).times)
    assert stats.kstest(gaps, stats.expon(scale=1 / 4).cdf).pvalue > 1e-3


def test_hawkes_times_rescale_to_unit_poisson():
    baseline, decay = np.array([0.5, 0.2]), np.array([[1, 2], [5, 0.7]])
    shape, branching = np.array([[1, 3], [0.5, 1]]), np.array([[0.3, 0.1], [0.5, 0.2]])
    events = simulate.hawkes(baseline, branching, decay, 1500, shape=shape, random_state=0)
    times = [events.select(stream).times for stream in (0, 1)]
    for i in (0, 1):
        compensator = baseline[i] * times[i]
        for j in (0, 1):
            delay = stats.gamma(shape[i, j], scale=1 / decay[i, j])
            compensator += branching[i, j] * delay.cdf(times[i][:, None] - times[j]).sum(axis=1)
        assert stats.kstest(np.diff(compensator[times[i] > 30]), "expon").pvalue > 1e-3


def test_neyman_scott_pair_correlation():
    events = simulate.neyman_scott(
        0.2, (2, 1), (10, 4), 400_000, shapes=(1, 2), noise=(0.4, 0), shift=0.2, random_state=0
    )
    lags, counts = cross_correlogram(events, 0.05, 1)
    first, second = stats.gamma(1, scale=1 / 10), stats.gamma(2, scale=1 / 4)
    delays, edges = np.linspace(0, 5, 2001), np.append(lags - 0.025, 1.025)[:, None]
    below = integrate.simpson(first.pdf(delays) * second.cdf(edges - 0.2 + delays), x=delays)
    density = np.diff(below) / 0.05
    observed = counts / (0.8 * 0.2 * 400_000 * 0.05)
    np.testing.assert_allclose(observed, 1 + 0.5 / 0.2 * density, rtol=0.08)


@pytest.mark.parametrize("name", simulate.SCENARIOS)
def test_scenarios_have_their_rate_and_peak_at_the_shift(name):
    events = simulate.scenario(name, 100_000, shift=-0.3, random_state=0)
    assert len(events) / 200_000 == pytest.approx(0.25 if "hawkes" in name else 0.4, rel=0.04)
    lags, counts = cross_correlogram(events, 0.1, 1)
    assert lags[counts.argmax()] == pytest.approx(-0.3)


def test_the_asymmetric_scenario_is_sharp_where_the_second_stream_excites_the_first():
    events = simulate.scenario("hawkes_gamma_asym", 100_000, random_state=0)
    before, _, after = cross_correlogram(events, 1e-3, 1e-3)[1]
    assert before > 2 * after


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(simulate.hawkes, 1, 1.1, 1, 10), "spectral radius 1.1"),
        (partial(simulate.hawkes, 1, 0.5, -1, 10), "decay must be positive"),
        (partial(simulate.hawkes, [1, 1], [0.1, 0.2], 1, 10), r"shape \(2, 2\)"),
        (partial(simulate.hawkes, 1, -0.5, 1, 10), "branching_matrix must be non-negative"),
        (partial(simulate.poisson, [1, np.nan], 10), "rates must be"),
        (partial(simulate.poisson, [], 10), "rates must be"),
        (partial(simulate.poisson, 1, 0), "duration must be"),
        (partial(simulate.poisson, 1, 10, resolution=-1), "resolution must be"),
        (partial(simulate.poisson, 1, 10, shift=[0, 1]), "shift must be"),
        (partial(simulate.neyman_scott, 1, 1, 1, 10, shapes=0), "shapes must be positive"),
        (partial(simulate.scenario, "hawkes", 10), "name must be one of"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
