"""Absurd requests are refused before the work starts, and failures stay small."""

import inspect
import io
import os
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.cbook import is_math_text
from matplotlib.text import Text
from sklearn.base import clone

from skpointproc import (
    Connectivity,
    CumulantHawkes,
    Events,
    KernelLeadLag,
    LeadLagNetwork,
    MarkMoments,
    NBNSPGammaQMLE,
    ParametricHawkes,
    plotting,
)
from skpointproc._core import runtime
from skpointproc.model_selection import EventSplit
from skpointproc.preprocessing import DiurnalAdjuster, MarkFilter, MergeTies

from .test_contract import CASES, EXCITED

RNG = np.random.default_rng(0)
X = Events(np.sort(RNG.uniform(0, 1000, 2000)), RNG.integers(0, 2, 2000), RNG.normal(size=2000))


def many(n_streams):
    return Events(np.arange(30_000) ** 1.1, np.arange(30_000) % n_streams)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: MarkMoments(n_permutations=10**9).fit(X), "n_permutations"),
        (lambda: LeadLagNetwork().fit(many(20_000)), "streams"),
        (lambda: CumulantHawkes().fit(many(1000)), "streams"),
        (lambda: DiurnalAdjuster(period=100.0, n_bins=10**9).fit(X), "n_bins"),
        (lambda: next(EventSplit(10**9).split(X)), "n_splits"),
        (lambda: ParametricHawkes(decay=1).fit(X).forecast(X, 1e-9, n_samples=10**9), "n_samples"),
    ],
)
def test_counts_have_a_limit(call, name):
    with pytest.raises(ValueError, match=name):
        call()


FLAGS = [
    pytest.param(estimator, data, name, id=f"{type(estimator).__name__}-{name}")
    for estimator, data, *_ in [*CASES.values(), (MarkFilter(), X), (MergeTies(), X)]
    for name, parameter in inspect.signature(type(estimator)).parameters.items()
    if isinstance(parameter.default, bool)
]


@pytest.mark.parametrize(("estimator", "data", "name"), FLAGS)
def test_flags_refuse_text(estimator, data, name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        clone(estimator).set_params(**{name: "False"}).fit(data)


@pytest.mark.parametrize("kind", [KernelLeadLag, CumulantHawkes, ParametricHawkes, NBNSPGammaQMLE])
def test_short_calls_give_the_result_of_long_ones(kind, monkeypatch):
    model, data = CASES[kind][:2]
    expected = clone(model).fit(data).summary()
    monkeypatch.setattr(runtime, "WORK_PER_CALL", 2000)
    np.testing.assert_allclose(clone(model).fit(data).summary(), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_damaged_cache_is_rebuilt(tmp_path):
    script = (
        "from skpointproc import metrics\n"
        "assert metrics.cross_correlogram([[1, 5], [2, 6]], 1, 2)[1].sum() == 2"
    )
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "check": True}
    subprocess.run([sys.executable, "-c", script], **options)
    for suffix in ("nbc", "nbi"):
        paths = list(tmp_path.rglob(f"*.{suffix}"))
        assert paths
        for path in paths:
            path.write_bytes(path.read_bytes()[:40])
        subprocess.run([sys.executable, "-c", script], **options)
        assert all(path.stat().st_size > 40 for path in paths)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("display", "model", "takes_events"),
    [
        (plotting.LeadLagDisplay, KernelLeadLag(max_lag=1), False),
        (plotting.LeadLagNetworkDisplay, LeadLagNetwork(KernelLeadLag(max_lag=1)), False),
        (plotting.ConnectivityDisplay, Connectivity(), False),
        (plotting.CorrelogramDisplay, Connectivity(), False),
        (plotting.NeymanScottDisplay, NBNSPGammaQMLE(max_lag=1), False),
        (plotting.KernelMatrixDisplay, CumulantHawkes(support=1), False),
        (plotting.BaselineDisplay, ParametricHawkes(decay=5), False),
        (plotting.PairCorrelationDisplay, ParametricHawkes(decay=5), False),
        (plotting.ResidualDisplay, ParametricHawkes(decay=5), True),
        (plotting.TransformedTimeDisplay, ParametricHawkes(decay=5), True),
    ],
)
def test_labels_are_drawn_as_typed(display, model, takes_events):
    events = EXCITED.assign(stream=np.array(["$A_$", "$B#1$"])[EXCITED.streams])
    display.from_estimator(model.fit(events), *[events] * takes_events)
    plt.savefig(io.BytesIO())
    texts = [text for text in plt.gcf().findobj(Text) if "#1" in text.get_text()]
    plt.close("all")
    assert not [text for text in texts if text.get_parse_math() and is_math_text(text.get_text())]
