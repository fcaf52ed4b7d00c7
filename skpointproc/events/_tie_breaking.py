"""Breaking ties on a rounded clock, by jittering each event within its tick.

The jitter is uniform, and is a hash of the event's window, stamp and stream. A uniform order would
put half of all tied effects before their cause, so the draws within a tick are then permuted until
ties show the lead-lag asymmetry that lags of one and two ticks have (`_order_biases`).

A fit settles a `TieRule`. Under it, an event's new time depends on no event with a later stamp.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._stats.scan import critical_z
from ._timeline import Timeline

# An arbitrary seed, unlikely to equal one that simulated the data.
_SEED = 0x5B1E_AD0F_71C5
# Reordering one pair of streams disturbs the others, so all pairs are swept this many times.
_ROUNDS = 4
# Prior standard deviation of the change in two streams' imbalance from one tick of lag to the next.
_TREND_PRIOR_SD = 0.25

# A delay that rounding turns into a tie crosses into the next tick now and then. With this many
# ties for each gap of one tick, the clock is too fine to explain them.
_MAX_TIES_PER_NEXT_TICK = 50
# The ratio of `are_repeats` under a covariance that decays by e**2 in a tick.
_MAX_TIE_EXCESS = 2.5


class TieRule(NamedTuple):
    """How events move within a ``tick``, which is in the unit of results.

    Stream ``j`` takes the draws of ``ranks[j]``. Sweep ``k`` puts stream ``sweeps[k, 0]`` before
    ``sweeps[k, 1]`` in a tick with the probability ``factors[k]`` over the events nearby.
    """

    tick: float
    ranks: np.ndarray
    sweeps: np.ndarray
    factors: np.ndarray


def has_rounded_ties(timeline: Timeline) -> bool:
    """Whether there are ties, on a clock that is coarse enough to have made them."""
    if timeline.tie_groups is None or not timeline.timescale.rounded:
        return False
    gaps = np.diff(timeline.steps)[np.diff(timeline.points.windows) == 0]
    n_next = np.count_nonzero(gaps == timeline.resolution)
    by_chance = timeline.steps.size**2 * timeline.resolution / max(timeline.exposure, 1)
    return int((gaps == 0).sum()) <= _MAX_TIES_PER_NEXT_TICK * max(int(n_next), by_chance)


def close_pairs(timeline: Timeline) -> np.ndarray:
    """For each two streams, the pairs per tick of lag: at 0, 1 and 2 ticks, and by chance."""
    close = CloseEvents(timeline, timeline.resolution)
    pairs = close.pairs()
    return np.vstack(((pairs + pairs.swapaxes(1, 2)) / 2, close.by_chance[None]))


def are_repeats(pairs: np.ndarray) -> bool:
    """Whether ties are mostly one event recorded several times, given the `close_pairs`.

    Rounding shares the lags within a tick between 0 and 1, so a kernel raises the count n0 above n1
    only as far as its slope n1 - n2 allows. Repeats add to n0 alone. Each pair of streams gets a
    z-test of that contrast, and the excess that it finds is weighed against that of the others.
    """
    tied, first, second, by_chance = pairs
    slope = _MAX_TIE_EXCESS * (first > second)
    contrast = tied - first - slope * (first - second)
    variance = 2 * tied + (1 + slope) ** 2 * first + slope**2 * second
    is_spike = contrast > critical_z(tied.size) * np.sqrt(variance)
    return bool((tied - first)[is_spike].sum() > max((tied - by_chance)[~is_spike].sum(), 0))


def needs_spreading(timeline: Timeline, ties: str) -> bool:
    """Whether the estimators' parameter ``ties`` has these events jittered."""
    if ties == "simultaneous" or not has_rounded_ties(timeline):
        return False
    return ties == "spread" or not are_repeats(close_pairs(timeline))


def settle_ties(timeline: Timeline, batch: int = 0) -> tuple[Timeline, TieRule]:
    """The jittered events, and the rule that their ties call for. Each batch has its own draws."""
    tick = timeline.resolution
    ranks = _ranks_by_first_stamps(timeline)
    close = CloseEvents(timeline, tick)
    keys = _stamp_keys(timeline, _whole_ticks(timeline, tick), batch)
    draws = _event_draws(timeline, keys, ranks)
    sweeps, biases = _sweeps(close, ranks)
    factors = _put_leaders_first(draws, close, sweeps, keys, biases=biases)
    rule = TieRule(float(timeline.from_steps(tick)), ranks, sweeps, factors)
    return _moved(timeline, draws, tick), rule


def spread_ties(timeline: Timeline, rule: TieRule) -> Timeline:
    """Jitter the events by a rule. Stamps that are not on its clock stay as they are."""
    tick = rule.tick / timeline.step
    ticks = _whole_ticks(timeline, tick)
    if not ticks.size or np.abs(ticks - np.rint(ticks)).max() > 1e-2:
        return timeline
    keys = _stamp_keys(timeline, ticks, 0)
    draws = _event_draws(timeline, keys, rule.ranks)
    if rule.factors.size:
        close = CloseEvents(timeline, tick)
        _put_leaders_first(draws, close, rule.sweeps, keys, factors=rule.factors)
    return _moved(timeline, draws, tick)


class CloseEvents:
    """The events with a neighbour within two ticks. Longer gaps shrink to three ticks.

    ``by_chance`` has the pairs of each two streams that independence gives per tick of lag.
    """

    def __init__(self, timeline: Timeline, tick: float) -> None:
        self.n_streams = timeline.n_streams
        gaps = np.minimum(np.rint(np.diff(timeline.steps) / tick), 3).astype(np.int64)
        strides = np.where(np.diff(timeline.points.windows), 3, gaps)
        self.rows = np.flatnonzero(np.append(strides < 3, False) | np.append(False, strides < 3))
        self.stamps = np.cumsum(np.append(0, strides[self.rows[:-1]]))[: self.rows.size]
        self.codes = timeline.codes[self.rows]
        n_ticks = max(timeline.exposure / tick, 1)
        self.by_chance = np.outer(timeline.counts, timeline.counts) / n_ticks

    def pairs(self) -> np.ndarray:
        """Indexed [lag of 0 to 2 ticks, earlier stream, later stream]; none is of one event."""
        size = self.stamps.max(initial=0) + 1
        entries = np.ones(self.rows.size), (self.stamps, self.codes)
        counts = sparse.csr_array(entries, (size + 2, self.n_streams))
        pairs = np.array([(counts[:-2].T @ counts[lag:][:size]).toarray() for lag in range(3)])
        pairs[0] -= np.diag(np.bincount(self.codes, minlength=self.n_streams))
        return pairs


def _moved(timeline: Timeline, draws: np.ndarray, tick: float) -> Timeline:
    """A window grows to hold its last tick: moving that back would depend on where X ends."""
    lengths = timeline.lengths.copy()
    filled = np.diff(timeline.offsets) > 0
    last_ticks = timeline.steps[timeline.offsets[1:][filled] - 1] + int(np.ceil(tick))
    lengths[filled] = np.maximum(lengths[filled], last_ticks)
    longer = replace(timeline, lengths=lengths, overhang=float((lengths - timeline.lengths).sum()))
    return longer.moved_to(timeline.steps + (draws * tick).astype(np.int64))


def _ranks_by_first_stamps(timeline: Timeline) -> np.ndarray:
    """Not by label, so that swapping the streams swaps the results exactly."""

    def first_stamps(code: int) -> tuple:
        steps, windows = timeline.points_of(code).take(slice(256))
        return not steps.size, np.column_stack((windows, steps)).tolist()

    return np.argsort(sorted(range(timeline.n_streams), key=first_stamps))


def _whole_ticks(timeline: Timeline, tick: float) -> np.ndarray:
    """Counted from the first event of each window."""
    return (timeline.steps - timeline.steps[timeline.offsets[timeline.points.windows]]) / tick


def _scrambled(keys: np.ndarray) -> np.ndarray:
    """The output function of the generator SplitMix64."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58_476D_1CE4_E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D0_49BB_1331_11EB)
    return keys ^ (keys >> np.uint64(31))


def _uniform(keys: np.ndarray) -> np.ndarray:
    return (_scrambled(keys) >> np.uint64(11)) * 2.0**-53


def _stamp_keys(timeline: Timeline, ticks: np.ndarray, batch: int) -> np.ndarray:
    """A hash of each event's window and stamp: a sequence of draws would shift with other rows."""
    windows = np.arange(timeline.lengths.size, dtype=np.uint64) + np.uint64(_SEED + (batch << 32))
    return _scrambled(_scrambled(windows)[timeline.points.windows] + np.rint(ticks).astype("u8"))


def _event_draws(timeline: Timeline, keys: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """A uniform number for each event, which differs between the events of one stamp."""
    numbers = ranks[timeline.codes].astype(np.int64) << 32
    if (groups := timeline.tie_groups) is not None:
        numbers += np.arange(groups.size) - np.flatnonzero(np.diff(groups, prepend=-1))[groups]
    return _uniform(keys + numbers.astype(np.uint64))


def _sweeps(close: CloseEvents, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of streams whose ties should lean one way, in each round, and by how much."""
    if close.n_streams < 2:
        return np.empty((0, 2), np.intp), np.empty(0)
    biases = _order_biases(close.pairs(), close.by_chance)
    order = np.argsort(ranks)
    sweeps = np.tile(order[np.argwhere(biases[np.ix_(order, order)] > 0)], (_ROUNDS, 1))
    return sweeps, biases[tuple(sweeps.T)]


def _put_leaders_first(
    draws: np.ndarray,
    close: CloseEvents,
    sweeps: np.ndarray,
    keys: np.ndarray,
    biases: np.ndarray | None = None,
    factors: np.ndarray | None = None,
) -> np.ndarray:
    """Permute ``draws`` in place: in random ticks, each sweep's first stream gets the earliest.

    Returns the ``factors`` of `TieRule`: those given, or those that ``biases`` need.
    """
    factors = np.zeros(len(sweeps)) if factors is None else factors
    if not (len(sweeps) and close.rows.size):
        return factors
    size = close.stamps[-1] + 1
    # In a tick and the two before it.
    n_nearby = np.convolve(np.bincount(close.stamps), np.ones(3)) - 1
    members = {code: np.flatnonzero(close.codes == code) for code in np.unique(sweeps)}
    for sweep, (first, second) in enumerate(sweeps):
        shared = np.bincount(close.stamps[members[first]], minlength=size) > 0
        shared &= np.bincount(close.stamps[members[second]], minlength=size) > 0
        both = np.concatenate((members[first], members[second]))
        both = both[shared[close.stamps[both]]]
        both = both[np.lexsort((draws[close.rows[both]], close.stamps[both]))]
        rows = close.rows[both]
        stamps = close.stamps[both]
        is_first = close.codes[both] == first
        starts_tick = np.diff(stamps, prepend=-1) > 0
        ticks = np.cumsum(starts_tick) - 1
        # Favour ticks with few events nearby, where one tied event more likely triggered the other.
        weights = 1 / n_nearby[stamps[starts_tick]]
        if biases is not None:
            factors[sweep] = _factor_for(biases[sweep], is_first, ticks, weights)
        tick_draws = _uniform(keys[rows[starts_tick]] - np.uint64(sweep + 1))
        chosen = tick_draws < weights * factors[sweep]
        draws[rows[np.lexsort((~is_first & chosen[ticks], ticks))]] = draws[rows]
    return factors


def _factor_for(bias: float, is_first: np.ndarray, ticks: np.ndarray, weights: np.ndarray) -> float:
    """The factor on the ticks' weights that reorders enough of them to give ``bias`` on average."""
    firsts = np.bincount(ticks, is_first)
    seconds = np.bincount(ticks, ~is_first)
    before = np.cumsum(is_first) - (np.cumsum(firsts) - firsts)[ticks]
    backward = firsts * seconds - np.bincount(ticks, before * ~is_first)
    surplus = backward.sum() - firsts @ seconds * (1 - bias) / 2
    return float(surplus / (weights @ backward)) if surplus > 0 else 0.0


def _order_biases(pairs: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The share of tied pairs with the row's stream first, less the share with it second.

    ``pairs`` counts pairs 0, 1 and 2 ticks apart. The imbalance of those in excess of chance is
    extrapolated from lags 1 and 2 to a third of a tick, the mean lag within a tick. It is 0 unless
    a sign test finds the imbalance at lag 1 significant.
    """
    excess = np.maximum(pairs - expected, 0)
    lead = excess - excess.swapaxes(1, 2)
    total = excess + excess.swapaxes(1, 2)
    variance = pairs + pairs.swapaxes(1, 2) + 1
    imbalance = lead / np.maximum(total, 1)
    # Shrink the slope of the extrapolation towards 0, the more the noisier it is.
    shrinkage = total[2] ** 2 / (total[2] ** 2 + variance[2] / _TREND_PRIOR_SD**2)
    within = np.clip(imbalance[1] + shrinkage * (imbalance[1] - imbalance[2]) * 2 / 3, -1, 1)
    is_significant = np.abs(lead[1]) > critical_z() * np.sqrt(variance[1])
    return is_significant * within * excess[0] / np.maximum(pairs[0], 1)
