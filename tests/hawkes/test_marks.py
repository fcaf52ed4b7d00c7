"""Kernels that grow with the source's mark, and events that only excite."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skpointproc import Events, ParametricHawkes

from .samples import allow_doubts, two_streams

FACTORS = {"power": lambda m, alpha: m**alpha, "exponential": lambda m, alpha: np.exp(alpha * m)}


def marked(duration, form, seed=0):
    """By generations: a baseline of 1, a branching of 0.5, a decay of 2 and an alpha of 0.7."""
    rng, marks = np.random.default_rng(seed), []
    times = [rng.uniform(0, duration, rng.poisson(duration))]
    mean = FACTORS[form](np.linspace(0.1, 4, 10_001), 0.7).mean()
    while times[-1].size:
        marks.append(rng.uniform(0.1, 4, times[-1].size))
        counts = rng.poisson(0.5 * FACTORS[form](marks[-1], 0.7) / mean)
        later = np.repeat(times[-1], counts) + rng.exponential(0.5, counts.sum())
        times.append(later[later < duration])
    return Events(np.concatenate(times), marks=np.concatenate(marks), window=(0, duration))


@pytest.mark.slow
@pytest.mark.parametrize("form", FACTORS)
def test_the_truth_is_found_and_drawn_again(form):
    events = marked(5000, form)
    model = ParametricHawkes(productivity=form).fit(events)
    rows = [f"{name}[0, 0]" for name in ("branching", "decay", "productivity")]
    table = model.summary().loc[rows]
    again = ParametricHawkes(productivity=form).fit(model.sample(random_state=0)).summary()
    for other in ([0.5, 2, 0.7], again.loc[rows, "estimate"]):
        assert (np.abs(table["estimate"] - other) < 3.5 * table["std_error"]).all()
    held_out = marked(5000, form, 1)
    assert model.score(held_out) > ParametricHawkes().fit(events).score(held_out)


@allow_doubts
@pytest.mark.parametrize("form", FACTORS)
@pytest.mark.parametrize("start", [None, 30])
def test_the_likelihood_by_its_definition(form, start):
    events = marked(200, form)
    model = ParametricHawkes(productivity=form, start=start).fit(events)
    times, start = events.times, start or 0
    mu, a, beta = model.baseline_.item(), model.weights_.item(), model.decay_.item()
    sizes = FACTORS[form](events.marks, model.productivity_.item())
    sizes *= a / sizes.mean()
    lags = times[:, None] - times
    at = mu + np.where(lags > 0, beta * np.exp(-beta * np.abs(lags)), 0) @ sizes
    kept = np.exp(-beta * np.maximum(start - times, 0)) - np.exp(-beta * (200 - times))
    expected = np.log(at[times >= start]).sum() - mu * (200 - start) - sizes @ kept
    assert_allclose(model.predict(events), at, rtol=1e-4)
    assert_allclose([model.log_likelihood_, model.log_likelihood(events)], expected, rtol=1e-4)
    assert (np.isnan(model.residuals(events)) == (times < start)).all()


def test_bad_input():
    plain = two_streams(100, 0)
    marks = np.linspace(-1, 1, len(plain))
    for options, given, message in [
        ({"productivity": "power"}, None, "marks"),
        ({"productivity": "power"}, marks, "positive"),
        ({"productivity": "exponential"}, np.where(marks > 0, np.nan, marks), "mark"),
        ({"productivity": "linear"}, marks, "'power'"),
        ({"start": 200}, None, "start"),
    ]:
        with pytest.raises(ValueError, match=message):
            ParametricHawkes(**options).fit(Events(plain.times, plain.streams, given))
