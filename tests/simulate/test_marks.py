import numpy as np
import pytest
from scipy import stats

from skpointproc import simulate
from skpointproc.simulate import _marks


@pytest.mark.parametrize("chunk", [2**20, 150])
def test_counts_have_the_moments_of_a_cox_process(monkeypatch, chunk):
    monkeypatch.setattr(_marks, "_CHUNK", chunk)
    events = simulate.frechet_cox(4e4, variance=0.3, rise_weights=[], rise_step=1, random_state=0)
    counts, rate = np.bincount((events.times // 10).astype(int)), 2 * np.exp(0.15)
    lags = np.arange(0.005, 10, 0.01)
    excess = 2 * 0.01 * (10 - lags) @ np.expm1(0.3 * np.exp(-lags / 4))
    assert counts.mean() == pytest.approx(10 * rate, rel=0.03)
    assert counts.var() == pytest.approx(10 * rate + rate**2 * excess, rel=0.12)


def test_frechet_marks():
    marks = simulate.frechet_cox(5000, base_alpha=2, extra_alpha=0, random_state=0).marks
    assert stats.kstest(np.abs(marks), stats.invweibull(2).cdf).pvalue > 0.001
    assert np.mean(marks > 0) == pytest.approx(0.5, abs=0.02)


def test_shot_noise_marks_have_the_variance_of_their_past():
    events = simulate.shot_noise(1500, mean=0, response=lambda t: t**2, support=3, random_state=0)
    delays = events.times[:, None] - events.times
    variances = np.where((delays > 0) & (delays <= 3), delays**2, 0).sum(axis=1)
    inner = events.times > 3
    assert (events.marks[inner & (variances == 0)] == 0).all()
    used = inner & (variances > 0)
    assert stats.kstest(events.marks[used] / variances[used] ** 0.5, "norm").pvalue > 0.001


@pytest.mark.slow
def test_no_start_up_is_seen():
    first = [
        simulate.shot_noise(20, mean=0, variance=0, support=20, random_state=k).marks[0]
        for k in range(300)
    ]
    assert np.var(first) == pytest.approx(np.exp(-2e-4 * np.arange(20) ** 2).sum(), rel=0.25)
    counts = [len(simulate.acd(0.3, 0.2, 0.5, 1, shape=3, random_state=k)) for k in range(1000)]
    assert np.mean(counts) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("draw", [simulate.frechet_cox, simulate.shot_noise])
def test_a_clock_rounds_only_the_stamps(draw):
    exact, rounded = (draw(3000, resolution=step, random_state=0) for step in (None, 5))
    np.testing.assert_array_equal(rounded.times, exact.times // 5 * 5)
    np.testing.assert_array_equal(rounded.marks, exact.marks)
    assert len(draw(1e-6, random_state=0)) == 0


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: simulate.frechet_cox(1e9), "max_events"),
        (lambda: simulate.frechet_cox(1e6, scale=1e-6, rise_weights=[]), "cells"),
        (lambda: simulate.frechet_cox(10, variance=-1), "variance must be a non-negative"),
        (lambda: simulate.frechet_cox(100, base_alpha=1e-4, extra_alpha=0), "too large"),
        (lambda: simulate.shot_noise(1e3, response=np.negative), "non-negative"),
        (lambda: simulate.shot_noise(1e3, response=1), "a function"),
        (lambda: simulate.acd(1, 0.5, 0.5, 10), "less than 1"),
        (lambda: simulate.acd(1, 0.1, 0.5, 1e12), "max_events"),
        (lambda: simulate.uhf_garch([1, 1, 2], 1, 0.1, 0.5), "MergeTies"),
        (lambda: simulate.uhf_garch([1, 2], 1, 0.1, 0.5, ar=1), "ar must"),
    ],
)
def test_refusals(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
