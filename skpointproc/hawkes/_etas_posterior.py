"""The law of the parameters of ETAS, from which forecasts draw.

Early in a sequence the likelihood cannot tell a background from the tail of Omori's law, and its
maximum may lie far out on that ridge. So forecasts draw the parameters from the posterior under
weak priors, as in Omi, Ogata, Hirata and Aihara (2015), "Intermediate-term forecasting of
aftershocks from an early aftershock sequence: Bayesian and ensemble forecasting approaches".
"""

import numpy as np
from scipy import stats
from scipy.special import expit, log_expit, logit, softmax

from ..events._timeline import Timeline
from ..models.hawkes._kernels import Omori
from ..models.hawkes._magnitudes import MagnitudeLaw
from ._likelihood import HawkesModel, TargetSample

N_DRAWS = 1000
# The means and standard deviations of normal priors. That of p covers the 0.9 to 1.5 of Utsu, Ogata
# and Matsu'ura (1995), "The centenary of the Omori formula". That of alpha covers the sequences of
# Guo and Ogata (1997), "Statistical relations between the parameters of aftershocks".
EXPONENT_PRIOR, ALPHA_PRIOR, B_PRIOR = (1.15, 0.2), (2.2, 0.5), (1.0, 0.2)
# The priors of log c, and of the log of the background's share of the events down to this, are
# flat.
MIN_SHARE = 1e-4
# Missed early events flatten a decay as a background does. So if the window opens on a main shock
# and small events are missing, that prior falls beyond this share, as a normal one of its log.
USUAL_SHARE = 0.01
# Sequences die out: that of the log of the branching, within nine times the time observed, falls as
# a normal one above the first value.
LARGE_BRANCHING, LOG_BRANCHING_SD = 0.35, 0.25
# After a main shock, all generations together decay with a published exponent of about 1.1 (Utsu
# and others; Reasenberg and Jones 1989, "Earthquake hazard after a mainshock in California"). It is
# measured from the last decade of the time observed to the next. Its law is Student's, by degrees
# of freedom, centre and scale, and is tighter if missed events distort the decay that was seen.
APPARENT_PRIORS = {True: (6, 1.1, 0.12), False: (30, 1.1, 0.08)}
# The normal approximation serves below these errors of log(mu) and of p, or beyond so many events.
NORMAL_BASELINE_ERROR, NORMAL_EXPONENT_ERROR, MAX_POSTERIOR_EVENTS = 1 / 8, 0.04, 50_000
# Adaptive importance sampling: its rounds, their size, and the distinct tilts in each.
N_ROUNDS, N_PROPOSALS, N_TILTS = 5, 2400, 16
# It ends early at this effective sample size.
MIN_EFFECTIVE = 800


def normal_approximation(
    model: HawkesModel, values: np.ndarray, covariance: np.ndarray
) -> np.ndarray | None:
    """Draws around the estimate ``values``; None where the priors matter."""
    errors = np.sqrt(np.diagonal(covariance))
    is_normal = errors[0] < NORMAL_BASELINE_ERROR * values[0]
    is_normal &= 0 < errors[3] < NORMAL_EXPONENT_ERROR
    is_normal |= model.pieces.size > 1  # the priors are those of a constant background
    if not is_normal and model.timeline.steps.size <= MAX_POSTERIOR_EVENTS:
        return None
    bounds = np.column_stack(([[0, 0], [np.inf, np.inf]], model.shape_bounds[:, 0, 0, 0]))
    return normal_draws(values, covariance, bounds)


def normal_draws(values: np.ndarray, covariance: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    errors = np.sqrt(np.diagonal(covariance))
    scales = np.where(errors > 0, errors, 1)
    correlation = covariance / np.outer(scales, scales)
    rng = np.random.default_rng(0)
    noise = rng.multivariate_normal(0 * values, correlation, N_DRAWS, check_valid="ignore")
    return np.clip(values + errors * noise, *bounds)


def posterior_draws(
    model: HawkesModel,
    best: np.ndarray,
    law: MagnitudeLaw,
    is_complete: bool,
) -> np.ndarray:
    """Adaptive importance sampling with Student proposals, and then resampling (Rubin 1987).

    A proposal is the logit of the background's share, and a shape. The expected count is
    independent of those, and has a gamma posterior.
    """
    assert model.excitation.productivity is not None
    scale, rng = model.excitation.productivity.scale, np.random.default_rng(0)
    sample = TargetSample(model, 0)
    duration = model.timeline.scored_duration
    share = np.clip(best[0] * duration / sample.rows.size, 0.05, 0.9)
    tilt = (ALPHA_PRIOR[0] * scale + np.clip(best[4], 0, 3 * scale)) / 2
    centre = [logit(share) - 1, best[2], EXPONENT_PRIOR[0], tilt]
    spread = np.diag([3, 2, EXPONENT_PRIOR[1], scale / 2]) ** 2
    for number in range(N_ROUNDS):
        proposal = stats.multivariate_t(centre, spread, df=6)
        points = proposal.rvs(N_PROPOSALS, rng)
        # The sums over events are computed once for each distinct tilt.
        step = 6 * np.sqrt(spread[3, 3]) / N_TILTS
        rounded = points.copy()
        rounded[:, 3] = np.rint(points[:, 3] / step) * step
        densities, areas = _log_posterior(sample, rounded, law, is_complete)
        logs = densities - proposal.logpdf(points)
        if number and 1 / np.square(softmax(logs)).sum() > MIN_EFFECTIVE:
            break
        weights = _tempered(logs)
        centre = weights @ points
        spread = np.cov(points.T, aweights=weights)
    rows = rng.choice(N_PROPOSALS, N_DRAWS, p=softmax(logs))
    totals = rng.gamma(sample.rows.size, size=N_DRAWS)
    shares = expit(points[rows, 0])
    linear = totals * shares / duration, totals * (1 - shares) / areas[rows]
    return np.column_stack((*linear, rounded[rows, 1:]))


def _log_posterior(
    sample: TargetSample, points: np.ndarray, law: MagnitudeLaw, is_complete: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Up to a constant; and the events that each shape would set off at a branching of 1."""
    timeline = sample.timeline
    kernel, productivity = sample.model.excitation
    assert isinstance(kernel, Omori)
    assert productivity is not None
    assert timeline.marks is not None
    shares, shapes = expit(points[:, 0]), points[:, 1:]
    lower, upper = sample.model.shape_bounds[:, 0, 0, 0]
    is_possible = ((lower <= shapes) & (shapes <= upper)).all(axis=1) & (shares > MIN_SHARE)
    logs = np.full(len(points), -np.inf)
    areas = np.ones(len(points))
    n, span = sample.rows.size, kernel.span
    ages = timeline.from_steps(timeline.lengths[-1] - timeline.steps)
    elapsed = _age_of_sequence(timeline, ages)
    n_recent = np.count_nonzero(ages < 0.9 * elapsed)
    magnitudes, weights = law.table()
    for tilt in np.unique(shapes[is_possible, 2]):
        rows = np.flatnonzero(is_possible & (shapes[:, 2] == tilt))
        rates, masses = sample.model.excitation.masses(shapes[rows])
        states, integrals = sample.erlang_sums(0, shapes[rows[0]], rates[0])
        masses, rates = masses.reshape(rates.shape), rates[0]
        areas[rows] = np.maximum(masses @ integrals.ravel(), 1e-300)
        masses = masses * ((1 - shares[rows]) / areas[rows])[:, None]
        baselines = shares[rows] / timeline.scored_duration
        intensities = masses * rates @ states
        intensities += baselines[:, None]
        logs[rows] = np.log(intensities, out=intensities).sum(axis=1)

        past, future = (
            np.exp(tilt * productivity.covariates(0, marks) - productivity.cumulants(0, tilt)[0])
            for marks in (timeline.marks, magnitudes)
        )
        ahead = -np.expm1(-9 * span * rates)
        branching = n * (weights @ future) * masses @ ahead
        logs[rows] -= np.log(np.maximum(branching / LARGE_BRANCHING, 1)) ** 2 / (
            2 * LOG_BRANCHING_SD**2
        )
        if elapsed:
            # The first generation in the next decade of time, and then a geometric series.
            left = past @ np.exp(-np.outer(ages, rates)) * -np.expm1(-9 * elapsed * rates)
            total = n * masses @ left / np.maximum(1 - 0.9 * branching, 0.05)
            background = 0.9 * elapsed * n * baselines / np.maximum(1 - 0.7 * branching, 0.05)
            apparent = 1 - np.log10(
                total / np.maximum(n_recent + 1 - background, n_recent / 10 + 1)
            )
            logs[rows] += stats.t.logpdf(apparent, *APPARENT_PRIORS[is_complete])
    if not is_complete and main_shocks(timeline).any():
        logs -= np.log(np.maximum(shares / USUAL_SHARE, 1)) ** 2
    logs += log_expit(-points[:, 0]) + stats.norm.logpdf(shapes[:, 1], *EXPONENT_PRIOR)
    logs += stats.norm.logpdf(shapes[:, 2] / productivity.scale, *ALPHA_PRIOR)
    return logs, areas


def _age_of_sequence(timeline: Timeline, ages: np.ndarray) -> float:
    """The time since the largest event, if its sequence outweighs all before; else 0."""
    assert timeline.marks is not None
    largest = int(timeline.marks.argmax())
    n_later = ages.size - largest
    is_decaying = np.count_nonzero(ages[largest:] > 0.9 * ages[largest]) > 0.2 * n_later
    outweighs = main_shocks(timeline).any() or (is_decaying and n_later > largest)
    return float(ages[largest]) if outweighs and timeline.lengths.size == 1 else 0.0


def is_sequence(timeline: Timeline) -> bool:
    """Whether the catalogue is mainly the aftershocks of its largest events."""
    ages = timeline.from_steps(timeline.lengths[-1] - timeline.steps)
    elapsed = _age_of_sequence(timeline, ages)
    # The rate jumps at a main shock, but not at the largest event of a swarm.
    after, before = np.histogram(ages, elapsed * np.array([0.99, 1, 1.01]))[0]
    return bool(main_shocks(timeline).any() or (elapsed and after > 3 * before))


def forecast_b_value(estimate: float, error: float) -> tuple[float, float]:
    """The posterior mean of b, and its relative error, under `B_PRIOR` on the log scale."""
    weights = np.array([(estimate / error) ** 2, (B_PRIOR[0] / B_PRIOR[1]) ** 2])
    mean = np.exp(np.log([estimate, B_PRIOR[0]]) @ weights / weights.sum())
    return float(mean), float(weights.sum() ** -0.5)


def _tempered(logs: np.ndarray) -> np.ndarray:
    """Importance weights, tempered until the effective sample size is 5% of the proposals."""
    for power in 0.7 ** np.arange(60):
        weights = softmax(power * logs)
        if weights @ weights < 20 / weights.size:
            break
    return weights


def main_shocks(timeline: Timeline) -> np.ndarray:
    """The events for which a window was opened: its first and largest, early in it."""
    assert timeline.marks is not None
    windows = np.flatnonzero(np.diff(timeline.offsets))
    firsts = timeline.offsets[windows]
    opens = np.zeros(timeline.steps.size, bool)
    if firsts.size:
        opens[firsts] = timeline.marks[firsts] == np.maximum.reduceat(timeline.marks, firsts)
        opens[firsts] &= timeline.steps[firsts] < timeline.lengths[windows] / 10
    return opens
