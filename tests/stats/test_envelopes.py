import numpy as np
import pytest

from skpointproc._stats.envelopes import global_envelope


@pytest.mark.parametrize("by_rank", [False, True])
def test_the_envelope_is_left_exactly_when_the_test_rejects(by_rank):
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(300):
        curves = rng.exponential(size=(rng.integers(20, 70), 6)) * np.arange(1, 7)
        curves[0] *= 2
        curves[3, 2] = np.nan
        pvalue, (lower, upper) = global_envelope(curves, by_rank)
        outcomes.append(pvalue <= 0.05)
        assert outcomes[-1] == ((curves[0] < lower - 1e-9) | (curves[0] > upper + 1e-9)).any()
    assert 0.1 < np.mean(outcomes) < 0.9


def test_extreme_rank_length_by_its_definition():
    rng = np.random.default_rng(0)
    for _ in range(20):
        curves = rng.normal(size=(30, 5)).cumsum(axis=1)
        words = [
            sorted(
                min((curves[:, k] <= x).sum(), (curves[:, k] >= x).sum()) for k, x in enumerate(row)
            )
            for row in curves
        ]
        assert global_envelope(curves, True).pvalue == np.mean([w <= words[0] for w in words])
