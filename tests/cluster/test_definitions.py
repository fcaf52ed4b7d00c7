"""The reduced likelihood against its definition and against the authors' package."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skpointproc import Events, NBNSPGammaQMLE

from ..hawkes.samples import as_trials
from . import naive
from .samples import clusters


def with_parameters(model, values):
    model = copy.copy(model)
    model.amplitude_, model.shapes_, model.rates_ = values[0], *np.split(np.array(values[1:]), 2)
    model._fitted_values = np.array(values)
    return model


def parameters_of(model):
    return np.array([model.amplitude_, *model.shapes_, *model.rates_])


@pytest.mark.parametrize(
    ("tick", "shift", "max_lag", "law"),
    [
        (0, 0, 1, {}),
        (0, -0.3, 1, {}),
        (0, 0, 2, {"shapes": (4.2, 2.4), "rates": (10, 20)}),
        (0.01, 0, 0.6, {}),
        (0.01, 0.0537, 0.6, {}),
        (0.25, 0, 2, {"shapes": (1.3, 0.4), "rates": (6, 1)}),
    ],
    ids=str,
)
def test_likelihood_score_and_predictions(tick, shift, max_lag, law):
    options = {"shift": shift, "resolution": tick or None, "noise": 0.5, **law}
    events = as_trials([clusters(length, k, **options) for k, length in enumerate((900, 1, 1500))])
    model = NBNSPGammaQMLE(max_lag=max_lag, shift=shift).fit(events)
    value, gain, shared = naive.likelihood(model, events, tick)
    assert model.log_likelihood_ == pytest.approx(value, abs=2e-3)
    assert model.score(events) * len(events) == pytest.approx(gain, abs=2e-3)
    assert_allclose(model.predict(events), shared, atol=2e-3)
    lags = np.array([-0.5, -1e-6, 0.001, 0.2])
    assert_allclose(model.pair_correlation(lags), naive.curve(model)(lags), rtol=1e-7)
    for step in (*0.01 * np.eye(5), *-0.01 * np.eye(5)):
        moved = with_parameters(model, parameters_of(model) * np.exp(step))
        assert moved.score(events) < model.score(events)


def test_the_authors_package(shared_data):
    folder = shared_data.parent / "reference"
    reference = json.loads((folder / "noisy_bnsp.json").read_text())
    frame = pd.read_csv(folder / reference["data"])
    events = Events(frame["time"], frame["stream"], window=(0, reference["T"]))
    model = NBNSPGammaQMLE(max_lag=reference["r"]).fit(events)
    independent = model.log_likelihood_ - model.score(events) * len(events)
    for case in reference["evaluations"]:
        fixed = with_parameters(model, case["params"])
        assert_allclose(fixed.pair_correlation(case["u"]), case["ccf"], rtol=1e-8)
        value = independent + fixed.score(events) * len(events)
        assert value == pytest.approx(-case["neg_loglik_wl"], abs=1e-5)
    assert model.score(events) >= with_parameters(model, reference["estimate"]).score(events)
    assert_allclose(parameters_of(model), reference["estimate"], rtol=1e-3)


@pytest.mark.slow
def test_the_sandwich_against_leaving_out_trials():
    samples = [clusters(300, seed, noise=1) for seed in range(40)]
    model = NBNSPGammaQMLE(max_lag=1, shift=0)
    left_out = [
        parameters_of(model.fit(as_trials(samples[:k] + samples[k + 1 :]))) for k in range(40)
    ]
    jackknife = np.sqrt(39 * np.var(left_out, axis=0))
    errors = np.sqrt(np.diag(model.fit(as_trials(samples)).covariance_))
    assert_allclose(errors, jackknife, rtol=0.35)


def test_threads_change_nothing(eager_threads):
    events = clusters(2000, 0)
    tables = [NBNSPGammaQMLE(n_jobs=n_jobs).fit(events).summary() for n_jobs in (None, 2)]
    assert tables[0].equals(tables[1])
