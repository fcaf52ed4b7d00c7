"""Each Hawkes simulator against the law that it should have."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skpointproc import simulate

from ..hawkes import naive

BASELINE, BRANCHING = np.array([0.6, 0.3]), np.array([[0.3, 0.1], [0.5, 0.0]])
RATES = np.linalg.solve(np.eye(2) - BRANCHING, BASELINE)
EDGES = np.array([0, 0.3, 1, 1.2])
TABLE = np.array([[[-1, 0, 2], [0, 0.2, 0]], [[0.5, 0.5, -2], [0, 0, 0]]])
SERIES = np.array([[[0.1, -0.6, 0], [0, 0, 0]], [[0.5, -0.5, 0.4], [-0.3, 0, 0]]])
TERMS, DECAYS = BRANCHING[:, :, None] * [0.6, 0.4], np.array([8, 0.7])


def omori(lags):
    return BRANCHING[:, :, None] * 2 * 4 * (1 + 4 * lags) ** -3.0


def compensators(events, kernel, edges):
    """Each intensity's integral up to every event, and in all, by Gauss's rule between jumps."""
    ((start, end, rows),) = naive.windows_of(events)
    cuts = np.union1d([start, end], np.minimum(np.add.outer(events.times, edges), end))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(cuts)[:, None] / 2
    times = cuts[:-1, None] + halves * (1 + nodes)
    values = naive.intensity(BASELINE, kernel, [0, 0], rows, times.ravel())
    areas = np.cumsum((values.reshape(2, *times.shape) * halves) @ weights, axis=1).T
    return areas[cuts[1:].searchsorted(events.times)], areas[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulator", "arguments", "kernel", "edges"),
    [
        (
            simulate.hawkes,
            (TERMS, DECAYS),
            naive.exponential_kernel(TERMS, DECAYS[None, None]),
            [0],
        ),
        (simulate.hawkes_power_law, (BRANCHING, 4, 3), omori, [0]),
        (simulate.hawkes_tabulated, (TABLE, EDGES), naive.step_kernel(EDGES, TABLE), EDGES),
        (
            simulate.hawkes_laguerre,
            (SERIES, 3),
            naive.laguerre_kernel(SERIES, np.full((2, 2), 3)),
            [0],
        ),
    ],
    ids=["sum", "power law", "tabulated", "laguerre"],
)
def test_rescaled_times_are_poisson(simulator, arguments, kernel, edges):
    samples = [simulator(BASELINE, *arguments, 45, random_state=seed) for seed in range(30)]
    rescaled, before = [], np.zeros(2)
    for events in samples:
        at_events, total = compensators(events, kernel, edges)
        rescaled.append(before + at_events)
        before = before + total
    rescaled = np.concatenate(rescaled)
    streams = np.concatenate([events.streams for events in samples])
    for times in (rescaled[streams == 0, 0], rescaled[streams == 1, 1], rescaled.sum(axis=1)):
        sample = np.diff(times, prepend=0)
        assert stats.kstest(sample, "expon").pvalue > 0.001
        assert sample.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulator", "arguments"),
    [
        (simulate.hawkes, (TERMS, DECAYS / 20)),
        (simulate.hawkes_power_law, (BRANCHING, 1, 1.1)),
        (simulate.hawkes_tabulated, (BRANCHING[:, :, None] * [0, 0.1], [0, 5, 15])),
        (simulate.hawkes_laguerre, (BRANCHING[:, :, None] * [1, -1], 0.2)),
    ],
    ids=["sum", "power law", "tabulated", "laguerre"],
)
def test_rates_are_stationary_from_the_start(simulator, arguments):
    rng = np.random.default_rng(0)
    samples = [simulator(BASELINE, *arguments, 4, random_state=rng) for _ in range(250)]
    counts = [np.bincount(events.streams.astype(int), minlength=2) for events in samples]
    assert_allclose(np.mean(counts, axis=0), 4 * RATES, rtol=0.13)


def test_a_dead_time_gives_a_renewal_process():
    events = simulate.hawkes_tabulated(2, [-7], [0, 1], 5000, random_state=0)
    assert stats.kstest(2 * (np.diff(events.times) - 1), "expon").pvalue > 0.001


def test_mutually_inhibiting_streams_do_not_explode():
    events = simulate.hawkes_tabulated(
        [1, 1], [[[0], [-1.5]], [[-1.5], [0]]], [0, 1], 500, random_state=0
    )
    assert np.diff(events.times)[np.diff(events.streams) != 0].min() > 1
    assert 400 < len(events) < 1000


def test_shift_resolution_and_silence():
    events = simulate.hawkes_tabulated(BASELINE, TABLE, EDGES, 200, shift=3, resolution=0.5)
    assert (events.resolution, events.windows.tolist()) == (0.5, [[0, 200]])
    assert not len(simulate.hawkes_tabulated(0, [0.5], [0, 1], 10))
    assert len(simulate.hawkes_laguerre(5, [0, 0], 1, 10, random_state=0)) > 20


@pytest.mark.parametrize(
    ("simulator", "arguments", "message"),
    [
        (simulate.hawkes, (1, [[[0.6, 0.5]]], [1, 2], 10), "explodes"),
        (simulate.hawkes, (1, [[[0.2, 0.5]]], [1, 2, 3], 10), "decay must be"),
        (simulate.hawkes_power_law, (1, 1.1, 1, 2, 10), "explodes"),
        (simulate.hawkes_power_law, (1, 0.5, 1, 1, 10), "exponent must be above 1"),
        (simulate.hawkes_power_law, (1, 0.5, 1, 2, 1e9), "max_events"),
        (simulate.hawkes_tabulated, (1, [1.1], [0, 1], 10), "explodes"),
        (simulate.hawkes_tabulated, (1, [0.5], [1, 2], 10), "start at 0"),
        (simulate.hawkes_tabulated, (1, [0.5], [0, 1, 2], 10), "bin_edges must be"),
        (simulate.hawkes_tabulated, ([1, 1], [0.5], [0, 1], 10), "three axes"),
        (simulate.hawkes_tabulated, (1, [0.5], [0, 1], 1e9), "max_events"),
        (simulate.hawkes_laguerre, (1, [0.5], -1, 10), "decay must be positive"),
        (simulate.hawkes_laguerre, (1, [0.01] * 11, 1, 10), "hawkes_tabulated"),
    ],
)
def test_bad_arguments(simulator, arguments, message):
    with pytest.raises(ValueError, match=message):
        simulator(*arguments)


def test_an_explosion_behind_an_inhibition_is_never_cut_off():
    with pytest.raises(ValueError, match="max_events"):
        simulate.hawkes_tabulated(1, [3, -0.1], [0, 1, 41], 100, max_events=3000, random_state=0)
