"""The period finder, on timers, rhythms and grids, and where there is none."""

import numpy as np
import pytest

from skpointproc import Events
from skpointproc._correlogram.periods import hidden_grid, shared_period
from skpointproc.events._views import StreamPair, as_sorted

DURATION = 600


def pair_of(*streams):
    """On a clock of microseconds."""
    stamps = [np.rint(times * 1e6).astype(int) for times in streams]
    return StreamPair.of(as_sorted(Events.from_streams(stamps, unit="us")), (0, 1))


def poisson(rng, size=1500):
    return rng.uniform(0, DURATION, size)


def bursts(rng):
    starts = np.repeat(poisson(rng, 300), rng.geometric(0.2, 300))
    return starts + rng.exponential(0.02, starts.size)


@pytest.mark.parametrize("period", [0.1, 1, 0.1373])
def test_a_timer_in_both_streams(period):
    rng = np.random.default_rng(0)
    ticks = period * rng.integers(0, DURATION / period, (2, 500)) + rng.normal(0, 1e-3, (2, 500))
    pair = pair_of(*(np.append(poisson(rng), timed) for timed in ticks))
    assert shared_period(pair) == pytest.approx(period * 1e6, rel=1e-3)


@pytest.mark.parametrize("periods", [(0.17, 0.23), (0.1, 0.25, 0.3), (0.1373, 0.25)])
def test_several_timers_get_a_common_multiple(periods):
    rng = np.random.default_rng(0)
    times, period = rng.uniform(0, DURATION, (2, 1500)), rng.choice(periods, (2, 1500))
    timed = times // period * period + rng.exponential(0.006, times.shape)
    cycles = shared_period(pair_of(*timed)) / 1e6 / np.array(periods)
    assert cycles.min() >= 1
    assert cycles == pytest.approx(np.rint(cycles), abs=0.06)


@pytest.mark.parametrize("process", [poisson, bursts])
@pytest.mark.parametrize("share", [0, 0.7, 1])
@pytest.mark.parametrize("jitter", [0, 0.002])
def test_dependence_is_no_period(process, share, jitter):
    rng = np.random.default_rng(0)
    first = process(rng)
    copies = first[rng.random(first.size) < share]
    second = np.append(copies + rng.normal(0.003, jitter, copies.size), poisson(rng, 100))
    assert shared_period(pair_of(first, second)) == 0


@pytest.mark.parametrize(("step", "share"), [(0.001, 1), (0.001, 0.5), (0.015625, 1), (0.001, 0)])
def test_a_grid_under_a_finer_clock(step, share):
    rng = np.random.default_rng(0)
    times = poisson(rng, 3000)
    on_grid = np.where(rng.random(times.size) < share, np.rint(times / step) * step, times)
    pair = pair_of(on_grid, poisson(rng))
    expected = step * 1e6 if share else 0
    assert hidden_grid(pair.first, pair.timescale) == pytest.approx(expected, rel=1e-3)
