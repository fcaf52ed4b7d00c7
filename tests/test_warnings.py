"""Warnings have classes by which users can filter them, also when one stands for many."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from skpointproc import ACD, Events, KernelLeadLag, LeadLagNetwork, NBNSPGammaQMLE, simulate
from skpointproc._stats import newton
from skpointproc.exceptions import ClockWarning, ModelWarning
from skpointproc.model_selection import fit_by

from .samples import poisson_ticks

TICKS = poisson_ticks(0)
ECHO = [TICKS, TICKS + 3]
NOISE = simulate.poisson([1, 1], 1000, random_state=0)
CALLS = {
    "precision": (ClockWarning, lambda: Events([1.7e18, 1.8e18])),
    "coarse clock": (ClockWarning, lambda: KernelLeadLag(bandwidth=0.1).fit(ECHO)),
    "network": (ModelWarning, lambda: LeadLagNetwork(KernelLeadLag(max_lag=3)).fit(ECHO).pvalues_),
    "no dependence": (ModelWarning, lambda: NBNSPGammaQMLE().fit(NOISE)),
    "groups": (ModelWarning, lambda: fit_by(NBNSPGammaQMLE(), NOISE, by=500)),
    "label": (UserWarning, lambda: ACD(streams=0).fit(NOISE).predict(np.array([[1.0, 1]]))),
}


@pytest.mark.parametrize("name", CALLS)
def test_classes(name):
    category, call = CALLS[name]
    with pytest.warns(UserWarning) as record:  # noqa: PT030
        call()
    assert record[-1].category is category
    assert record[-1].filename == __file__


def test_no_convergence(monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        ACD().fit(simulate.acd(0.1, 0.2, 0.7, 2000, random_state=0))
