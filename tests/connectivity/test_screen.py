"""The screen of large networks finds what a full fit of every pair finds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skpointproc import Connectivity, Events


@pytest.mark.slow
def test_the_screen_changes_no_edge(monkeypatch):
    rng, spikes = np.random.default_rng(0), []
    for unit in range(60):
        times = rng.uniform(0, 600, 9000)
        depth = 0.4 * (unit % 3 == 0)
        spikes.append(times[rng.random(9000) < 0.5 + depth * np.cos(2 * np.pi * 9 * times)])
    for source in range(0, 40, 2):
        causes = np.sort(spikes[source])
        target = spikes[source + 15]
        if source % 4:
            added = rng.choice(causes, 90) + 0.0015 + rng.exponential(0.001, 90)
            spikes[source + 15] = np.append(target, added)
        else:
            since = target - causes[causes.searchsorted(target) - 1]
            spikes[source + 15] = target[(since < 0.0015) | (since > 0.005)]
    events = Events.from_streams(spikes, unit="s")
    monkeypatch.setattr("skpointproc.connectivity._network.PAIRS_PER_BLOCK", 400)
    screened = Connectivity().fit(events)
    monkeypatch.setattr("skpointproc.connectivity._effects.SCREEN_LEVEL", 2)
    full = Connectivity().fit(events)
    assert full.significant_.sum() >= 20
    assert (screened.pvalues_ != full.pvalues_).mean() > 0.4
    assert_array_equal(screened.significant_, full.significant_)
    assert_allclose(screened.strength_[full.significant_], full.strength_[full.significant_])
