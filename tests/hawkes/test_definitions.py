"""The fast kernels against the definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from skpointproc import CumulantHawkes, Events, ParametricHawkes, simulate
from skpointproc.events._timeline import Timeline
from skpointproc.events._views import SortedEvents
from skpointproc.hawkes._fitted_baseline import FittedBasis
from skpointproc.hawkes._likelihood import (
    HawkesModel,
    TargetLikelihood,
    TargetParameters,
    TargetSample,
)
from skpointproc.models.hawkes import _erlang
from skpointproc.models.hawkes._erlang import Excitation
from skpointproc.models.hawkes._kernels import (
    Laguerre,
    Omori,
    PowerLaw,
    PowerProductivity,
    SumExponential,
)

from . import naive
from .samples import allow_doubts, as_trials, two_streams

pytestmark = allow_doubts
TRAINING = two_streams(600, 0)
REFRACTORY = simulate.hawkes_laguerre(
    [2, 1], [[[-0.5, -0.5], [0, 0]], [[0.5, -0.7], [-0.2, 0]]], 6, 400, random_state=0
)


def trials(**options):
    """Three windows of unequal length, and an empty one."""
    samples = [two_streams(length, seed, **options) for seed, length in enumerate((30, 2, 14))]
    return as_trials([*samples, simulate.poisson([0, 0], 5)], [0, 7, -3, 1])


def assert_follows(model, events, kernel, tolerance, **options):
    windows = naive.windows_of(events)
    process = (model.baseline_, kernel, model.min_intensity_)
    rows, areas = naive.follow(*process, windows, **options)
    assert_allclose(model.predict(events), [at for _, at, _ in rows], rtol=1e-9)
    assert_allclose(model.log_likelihood(events), naive.log_likelihood(rows, areas), atol=tolerance)
    assert model.score(events) == pytest.approx(model.log_likelihood(events) / len(events))
    for pooled in (False, True):
        expected = naive.residuals(rows, pooled)
        assert_allclose(model.residuals(events, pooled=pooled), expected, atol=tolerance)
    times = np.random.default_rng(0).uniform(-5, 15, 50)
    expected = naive.intensity(*process, windows[2][2], times).T
    assert_allclose(model.intensity(events, times, realization=2), expected, rtol=1e-9)
    lags = np.linspace(0.001, 5, 37)
    assert_allclose(model.kernel_values(lags), kernel(lags), atol=1e-10)
    assert not model.kernel_values([-1e-9, -3]).any()
    return rows


@pytest.mark.parametrize("grid", ["linear", "log"])
@pytest.mark.parametrize("training", [TRAINING, REFRACTORY], ids=["exciting", "inhibiting"])
def test_step_kernels(grid, training):
    model = CumulantHawkes(support=2.5, n_bins=9, grid=grid).fit(training)
    kernel = naive.step_kernel(model.bin_edges_, model.kernels_)
    rows = assert_follows(model, trials(), kernel, 1e-9, edges=model.bin_edges_)
    on_the_floor = [at == model.min_intensity_[stream] for stream, at, _ in rows]
    assert training is TRAINING or any(on_the_floor)


@pytest.mark.parametrize("kernel", ["exponential", "sum_exponential"])
@pytest.mark.parametrize("chunk", [_erlang.CHUNK, 7])
def test_exponential_kernels(kernel, chunk, monkeypatch):
    model = ParametricHawkes(kernel=kernel).fit(TRAINING)
    monkeypatch.setattr(_erlang, "CHUNK", chunk)
    monkeypatch.setattr(_erlang, "MIN_POINTS", 1)
    truth = naive.exponential_kernel(model.weights_, model.decay_)
    assert_follows(model, trials(), truth, 1e-7, pieces=60)


@pytest.mark.slow
def test_laguerre_kernels_with_their_floor():
    model = ParametricHawkes(kernel="laguerre").fit(REFRACTORY)
    kernel = naive.laguerre_kernel(model.weights_, model.decay_)
    rows = assert_follows(model, trials(), kernel, 2e-4, pieces=150)
    assert any(at == model.min_intensity_[stream] for stream, at, _ in rows)
    assert_allclose(model.branching_matrix_, model.weights_[:, :, 0], atol=1e-12)
    assert model.log_likelihood_ == pytest.approx(model.log_likelihood(REFRACTORY), abs=1e-7)


@pytest.mark.parametrize("kernel", ["exponential", "laguerre"])
def test_windows_that_end_on_an_event(kernel):
    rows = trials().to_frame()
    events = Events(rows["time"], rows["stream"].astype(int), realizations=rows["realization"])
    model = ParametricHawkes(kernel=kernel, decay=2).fit(events)
    truth = naive.laguerre_kernel(model.weights_, model.decay_)
    assert_follows(model, events, truth, 2e-4, pieces=100)
    assert model.log_likelihood_ == pytest.approx(model.log_likelihood(events), abs=1e-8)


def test_a_steady_history_is_a_dense_past_of_light_events():
    events = trials()
    model = ParametricHawkes(kernel="laguerre", decay=5, history="steady").fit(REFRACTORY)
    kernel = naive.laguerre_kernel(model.weights_, model.decay_)
    lags = np.linspace(0, 8, 80_001)
    tails = np.cumsum(kernel(lags[:0:-1] - 5e-5), axis=2)[:, :, ::-1] * 1e-4

    def baseline(elapsed):
        inherited = np.einsum("ijl,j->il", tails, model.rates_)
        return model.baseline_[:, None] + [np.interp(elapsed, lags[:-1], row) for row in inherited]

    rows, areas = naive.follow(
        baseline, kernel, model.min_intensity_, naive.windows_of(events), pieces=100
    )
    assert_allclose(model.predict(events), [at for _, at, _ in rows], atol=1e-6)
    assert_allclose(model.residuals(events), naive.residuals(rows, False), atol=3e-4)
    assert model.log_likelihood(events) == pytest.approx(
        naive.log_likelihood(rows, areas), abs=1e-3
    )


@pytest.mark.parametrize("exponent", [1.6, 2.5, 5.0])
def test_the_mixture_is_a_power_law(exponent):
    expansion = PowerLaw(1e-7, 100).expand(np.array([[np.log(3), exponent]]))
    lags = np.append(0, np.geomspace(1e-3, 1e4, 200))
    mixture = naive.exponential_kernel(expansion.value.reshape(1, 1, -1), expansion.rates[None])
    assert_allclose(
        mixture(lags)[0, 0], 3 * (exponent - 1) * (1 + 3 * lags) ** -exponent, rtol=1e-2
    )


@pytest.mark.parametrize(
    "model",
    [CumulantHawkes(support=3, n_bins=4), ParametricHawkes(decay=2)],
    ids=["cumulant", "parametric"],
)
def test_simultaneous_events_and_lags_on_an_edge(model):
    model.set_params(ties="simultaneous").fit(two_streams(600, 0, resolution=0.25))
    events = trials(resolution=0.25)
    if isinstance(model, CumulantHawkes):
        kernel, edges = naive.step_kernel(model.bin_edges_, model.kernels_), model.bin_edges_
    else:
        kernel, edges = naive.exponential_kernel(model.weights_, model.decay_), [0]
    assert (np.diff(events.times) == 0).sum() > 10
    assert_follows(model, events, kernel, 1e-8, edges=edges, pieces=8)


@pytest.mark.parametrize(
    ("family", "weights", "extra"),
    [
        (SumExponential(2), [[0.2], [0.1]], []),
        (Laguerre(3), [[0.3, -0.05, 0.1]], []),
        (Laguerre(2), [[-0.45, 0.4]], []),
        (PowerLaw(0.01, 100), [[0.3]], [1.7]),
        (Omori(1e-6, 100, 30), [[0.3]], [0.8]),
    ],
    ids=["sum", "laguerre", "floored", "power law", "Omori"],
)
@pytest.mark.parametrize("variant", ["plain", "steady history", "marks, a trend and a start"])
def test_derivatives_against_differences(family, weights, extra, variant):
    is_floored = weights[0][0] < 0
    events = SortedEvents(REFRACTORY[:400] if is_floored else trials())
    marks = np.random.default_rng(0).lognormal(size=len(events))
    timeline, baseline, productivity = Timeline.of(events, (0, 1), marks=marks), "constant", None
    if variant != "plain":
        timeline = timeline.with_past(np.array([0.7, 1.4]))
    if variant.startswith("marks"):
        timeline, baseline, extra = timeline.with_start(events, 2.5), "trend", [*extra, 0.05]
        productivity = PowerProductivity.of([marks[::2], marks[1::2]])
    pieces = FittedBasis.of(events, timeline, baseline, None, 3).pieces(events, timeline)
    settings = np.full(2, 1e-9), None, np.ones((2, 2), bool), None, False
    sample = TargetSample(HawkesModel(pieces, Excitation(family, productivity), *settings), 0)
    decays = np.log([[6.0], [5.0]] if is_floored else [[1.0, 9.0], [2.0, 0.4]])[:, : len(weights)]
    shapes = np.array([[[decay, *extra] for decay in row] for row in decays])
    levels = np.array([1.9, 2.1, 2.0])[: pieces.size]
    at = TargetParameters(levels, np.array([weights, np.multiply(weights, 0.1)]), shapes)

    def point(flat):
        likelihood = TargetLikelihood(sample, sample.design([]), np.arange(2))
        return likelihood.evaluate(at.with_values(flat))

    flat, centre = at.flat(), point(at.flat())
    steps = [(point(flat + h), point(flat - h)) for h in 1e-5 * np.eye(flat.size)]
    slopes = [(up.value - down.value) / 2e-5 for up, down in steps]
    bends = np.array([(down.gradient - up.gradient) / 2e-5 for up, down in steps])
    assert_allclose(centre.gradient, slopes, rtol=1e-4, atol=1e-5)
    n, tolerance = centre.n_banded, (2e-3 if is_floored else 1e-6) * abs(bends).max()
    assert_allclose(centre.curvature, bends[n:, n:], atol=tolerance)
    if n:
        upper = np.append(np.diag(bends, 1)[: n - 1], 0)
        band = np.column_stack((np.diag(bends)[:n], upper, bends[:n, n:]))
        assert_allclose(centre.band, band, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_the_maximum_and_its_errors_against_a_general_optimiser(shared):
    events = two_streams(350, 1)
    lags = events.times[:, None] - events.times
    targets, sources = np.meshgrid(events.streams, events.streams, indexing="ij")

    def loss(x):
        baseline, branching, decay = x[:2], x[2:6].reshape(2, 2), np.resize(x[6:], (2, 2))
        rates = decay[targets, sources]
        added = branching[targets, sources] * rates * np.exp(-rates * abs(lags)) * (lags > 0)
        spent = -np.expm1(-decay[:, events.streams] * (350 - events.times))
        area = 350 * baseline.sum() + (branching[:, events.streams] * spent).sum()
        return area - np.log(baseline[events.streams] + added.sum(axis=1)).sum()

    model = ParametricHawkes(
        kernel="exponential", decay="shared" if shared else None, fdr=None
    ).fit(events)
    table = model.summary().drop("spectral_radius")[: 7 if shared else 10]
    best = table["estimate"].to_numpy()
    assert model.log_likelihood_ == pytest.approx(-loss(best), abs=1e-8)
    bounds = [(1e-3, None)] * best.size
    other = optimize.minimize(loss, 1.02 * best, bounds=bounds, options={"maxiter": 4})
    assert other.fun >= loss(best) - 1e-6
    assert model.aic_ == pytest.approx(2 * loss(best) + 2 * best.size)
    assert model.bic_ == pytest.approx(2 * loss(best) + np.log(len(events)) * best.size)
    if shared:
        steps = 1e-4 * np.eye(7)
        hessian = [
            [
                loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b)
                for a in steps
            ]
            for b in steps
        ]
        covariance = np.linalg.inv(np.array(hessian) / 4e-8)
        assert_allclose(table["std_error"], np.sqrt(np.diag(covariance)), rtol=1e-3)

        def radius(x):
            return abs(np.linalg.eigvals(x[2:6].reshape(2, 2))).max()

        slopes = optimize.approx_fprime(best, radius)
        error = model.summary().loc["spectral_radius", "std_error"]
        assert error == pytest.approx(np.sqrt(slopes @ covariance @ slopes), rel=1e-3)


def lattice(lengths):
    samples = [
        simulate.hawkes(
            [0.05, 0.03], [[0.3, 0.1], [0.4, 0.2]], 0.2, n, resolution=1, random_state=k
        )
        for k, n in enumerate(lengths)
    ]
    return as_trials(samples)


def test_threads_leave_the_estimate_as_it_is(eager_threads):
    events = lattice([2000, 13, 900, 40])
    expected = ParametricHawkes().fit(events).summary()
    assert ParametricHawkes(n_jobs=2).fit(events).summary().equals(expected)


def test_no_excitation_gives_the_poisson_likelihood():
    events = Events(np.arange(1, 200) * 1.25, window=(0, 250))
    model = ParametricHawkes(decay=50).fit(events)
    assert model.branching_matrix_ == 0
    assert model.log_likelihood(events) == pytest.approx(199 * np.log(199 / 250) - 199)
    assert (model.background_probability(events) == 1).all()
