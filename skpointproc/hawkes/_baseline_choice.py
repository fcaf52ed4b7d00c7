"""The automatic baseline: constant unless a test of `_drift` rejects that.

Each test that rejects names the forms that could describe what it found. Their least-squares fits
to the counts are compared by Mallows's Cp, with that test's dispersion. The winner gets twice its
knots: the kernels are wanted, not the baseline, and a drift that is left over would bias them.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._checks import check_choice
from .._core.walk import Stream
from ..events._timeline import Timeline
from ..events._views import SortedEvents, is_periodic
from ..models.hawkes._baselines import BASELINES, MAX_PIECES
from ._drift import Finding, Record, across_windows, rhythm, slow_drift, slow_period, with_sum
from ._fitted_baseline import DAY, MAX_KNOTS, FittedBasis, checked_knots
from ._local_rates import MAX_ABSORBED_SHARE, BasisSums

# The events of the busiest stream that each level needs, and the knots of a period.
MIN_EVENTS_PER_LEVEL, MAX_PERIODIC_KNOTS = 10, 256
# From this many levels on, the search of a form ends after two doublings that gain nothing.
PATIENT_LEVELS = 32
# The strongest line may be a harmonic.
HARMONICS = (1, 2, 3)
# In Cp, by how much a further period must beat an earlier one, whose multiples fit as well.
PERIOD_MARGIN = 12


class BaselineChoice(NamedTuple):
    """``params`` are the estimator's. ``memory`` is the mean delay of a slow kernel, or 0."""

    basis: FittedBasis
    params: dict[str, Any]
    memory: float | None = None


class Candidate(NamedTuple):
    name: str
    period: float | None
    dispersion: np.ndarray


def choose_baseline(
    events: SortedEvents,
    timeline: Timeline,
    name: Any,
    period: Any,
    n_knots: Any,
    support: float = 0.0,
) -> BaselineChoice:
    """The baseline that is stated, or else the one that the data call for.

    Its levels then leave room for kernels as long as ``support``.
    """
    check_choice(name, "baseline", ("auto", *BASELINES))
    memory = None
    if name == "auto" and period is not None:
        name = "periodic"
    elif name == "auto":
        record = record_of(events, timeline)
        drift = slow_drift(record)
        memory = drift.scale
        candidates = list(_candidates(events, timeline, record, drift))
        name, period, n_knots = _best(events, timeline, candidates, checked_knots(n_knots), support)
    basis = FittedBasis.of(events, timeline, name, period, n_knots)
    return BaselineChoice(basis, {"baseline": name, "period": period, "n_knots": n_knots}, memory)


def record_of(events: SortedEvents, timeline: Timeline) -> Record:
    """The scored events. Those that bound an inferred window are no sample of its rate."""
    starts = FittedBasis.on_clock_of(events).windows_of(events)[0]
    starts += timeline.from_steps(timeline.scored_starts.steps)
    timeline, kept = timeline.scored_part()
    steps, windows = timeline.points
    rows: Any = slice(None)
    if events.layout.is_inferred and kept.size > 1:
        is_end = np.diff(windows, prepend=-1, append=-1) != 0
        rows = ~(is_end[:-1] | is_end[1:])
    elapsed = steps[rows] * timeline.step
    if timeline.timescale.rounded:  # the clock's own grid is no rhythm
        tick = timeline.resolution * timeline.step
        elapsed += tick * np.random.default_rng(0).random(elapsed.size)
    lengths = timeline.from_steps(timeline.lengths)
    codes = timeline.codes[rows]
    return Record(elapsed, windows[rows], codes, timeline.n_streams, starts[kept], lengths)


def _candidates(
    events: SortedEvents, timeline: Timeline, record: Record, drift: Finding
) -> Iterator[Candidate]:
    repeated = [drift] if drift.is_found else []
    if record.lengths.size > 1:
        levels, course = across_windows(record)
        repeated += [course] * course.is_found
        if not levels.is_found:  # then the windows' totals scatter by their kernels alone
            course = course._replace(dispersion=np.maximum(course.dispersion, levels.dispersion))
        for found in (drift, levels, course):
            if found.is_found:
                yield Candidate("window", None, found.dispersion)
    for found in repeated:
        yield Candidate("trend", None, found.dispersion)
    if (line := rhythm(record)).is_found:
        repeated.append(line)
    # A strictly periodic stream is the timer itself, and what follows it is its kernel.
    ticks = (events.row_ticks[timeline.rows[timeline.codes == k]] for k in range(record.n_streams))
    if repeated and any(is_periodic(Stream(one, np.array([0, one.size]))) for one in ticks):
        return
    for found in repeated:
        strongest = line.scale if found is line else slow_period(record)
        span = (record.starts + record.lengths).max() - record.starts.min()
        periods = [k * strongest for k in HARMONICS if 2 * k * strongest < record.lengths.sum()]
        periods = [DAY] * timeline.timescale.in_seconds + periods
        spacings = np.diff(np.unique(record.starts))
        periods += [float(np.median(spacings))] if spacings.size else []
        for period in periods:
            if period < span:
                yield Candidate("periodic", period, found.dispersion)


def _best(
    events: SortedEvents,
    timeline: Timeline,
    candidates: list[Candidate],
    n_knots: int | None,
    support: float,
) -> tuple[str, float | None, int | None]:
    """The name, period and knots of the baseline."""
    best: tuple = 0.0, "constant", None, n_knots
    if not candidates:
        return best[1:]
    clock = FittedBasis.on_clock_of(events)
    sample = clock.sample(events, timeline)
    starts, owners = clock.windows_of(events)
    starts += timeline.from_steps(timeline.scored_starts.steps)
    scored, kept = timeline.scored_part()

    for name, period, dispersion in candidates:
        max_levels = scored.counts.max() / MIN_EVENTS_PER_LEVEL
        if support and not period:
            max_levels = min(max_levels, scored.duration * MAX_ABSORBED_SHARE / (2 * support))
        limit = min(max_levels, MAX_KNOTS)
        if name == "window":
            limit = min(max_levels * scored.lengths.max() / scored.exposure, MAX_KNOTS)
        elif period:
            limit = min(limit, MAX_PERIODIC_KNOTS, MAX_PIECES / 4 * period / scored.duration)
        gains: list[float] = []
        ladder = _ladder(name, n_knots, limit)
        for count in ladder:
            form = clock.with_form(events, sample, name, period or np.inf, count).form
            sums = BasisSums.of(form.pieces(scored, starts[kept], owners[kept]))
            gains.append(_gain(sums, dispersion, has_period=period is not None))
            if form.size >= PATIENT_LEVELS and np.argmax(gains) < len(gains) - 2:
                break
        margin = PERIOD_MARGIN * dispersion.sum() if period and best[2] else 0
        if max(gains, default=0) > best[0] + margin:
            count = ladder[int(np.argmax(gains))]
            finer = n_knots or int(max(min(2 * count, limit), count))
            best = max(gains), name, period, None if count == 1 else finer
    return best[1:]


def _ladder(name: str, n_knots: int | None, limit: float) -> list[int]:
    """The numbers of knots to try; one is a level for each window."""
    doubling = 2 ** np.arange(2, 12) + (name != "periodic")
    counts = [n_knots] if n_knots else [3, *doubling[doubling <= limit].tolist()]
    return [1] * (name == "window") + [count for count in counts if n_knots or count <= limit]


def _gain(sums: BasisSums, dispersion: np.ndarray, has_period: bool) -> float:
    """How far Cp is below that of constant rates, in the columns where it is.

    That is the explained sum of squares, less twice what noise explains: for each level the local
    rate times the dispersion. Both are divided by the mean rate.
    """
    counts = with_sum(sums.counts.T)
    rates = np.maximum(counts.sum(axis=1), 1) / sums.areas.sum()
    explained = (with_sum(sums.rates().T) * counts).sum(axis=1) / rates - counts.sum(axis=1)
    is_seen = sums.areas > 0
    n_levels = (counts[:, is_seen] / sums.areas[is_seen]).sum(axis=1) / rates
    return float(np.maximum(explained - 2 * dispersion * (n_levels - 1 + has_period), 0).sum())
