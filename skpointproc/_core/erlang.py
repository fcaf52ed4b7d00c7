"""Hawkes processes whose kernels are sums of Erlang densities, which need no walk over pairs.

A term has one source stream and one rate. Its state at time t is, for k = 0, 1, ...,

    the sum over the source's earlier events of exp(-x) x**k / k!,  x = rate * (t - their time),

which is the sum of Erlang densities of shape k + 1, divided by the rate. With ``amounts``, a pair
of values and shifts, event j counts ``values[shifts[term] + j]`` times; if those are empty, once.

`add_states` gives the states at any times, `find_floored_intervals` the times at which inhibition
holds an intensity at its floor, and `thin` simulates (Ogata 1981, "On Lewis' simulation method for
point processes").
"""

import math
from functools import partial

import numpy as np

from .runtime import jit

# Beyond this many time constants an event is taken to have no effect.
_MAX_TIME_CONSTANTS = 100.0
# Events that old are passed over this many at a time.
_SKIP = 64
_INVERSES = 1.0 / np.arange(1, 65)
# log 2 in two parts, of which the first has exact multiples (Cody and Waite 1980).
_LOG_2 = 0.693145751953125, 1.4286068203094173e-06
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))

# The values of k. A tuple's length is known to the compiler, which then unrolls their loops.
Orders = tuple[int, ...]


@partial(jit, fastmath={"contract"})
def add_states(
    events: tuple[np.ndarray, np.ndarray],
    terms: tuple[np.ndarray, np.ndarray, np.ndarray],
    amounts: tuple[np.ndarray, np.ndarray],
    queries: tuple[np.ndarray, np.ndarray],
    inclusive: bool,
    orders: Orders,
    begin: int,
    position: np.ndarray,
    state: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the state just before each query from ``begin`` on into ``out[term, k, query]``.

    If ``inclusive``, events at the query's own time count too. Terms have sources, rates and the
    state at the start of a window. ``position`` (each term's next source event) and ``state`` carry
    over to the next call.
    """
    ticks, offsets = events
    sources, rates, initial = terms
    query_ticks, windows = queries
    values, shifts = amounts
    depth = len(orders)
    first = 0
    while first < rates.size:
        # Consecutive terms of one source share a pass over its events, and vector instructions.
        stop = first + 1
        while stop < rates.size and sources[stop] == sources[first]:
            stop += 1
        size = stop - first
        bounds = offsets[sources[first]]
        j = position[first]
        own_rates, own_shifts, written = rates[first:stop], shifts[first:stop], out[first:stop]
        group, amount = np.empty((depth, size)), np.ones(size)
        slowest = np.inf
        for term in range(size):
            slowest = min(slowest, own_rates[term])
            for k in range(depth):
                group[k, term] = state[first + term, k]
        for q in range(begin, begin + out.shape[2]):
            now = query_ticks[q]
            window = windows[q]
            last = bounds[window + 1]
            previous = 0
            if q and window == windows[q - 1]:
                previous = max(query_ticks[q - 1], 0)
            else:
                j = bounds[window]
                for k in range(depth):
                    for term in range(size):
                        group[k, term] = initial[first + term]
            # An event at the last query needs no exponential of its own.
            while j < last and ticks[j] == previous < now:
                for term in range(size):
                    group[0, term] += (
                        values[np.uint64(own_shifts[term] + j)] if shifts.size else 1.0
                    )
                j += 1
            wait = float(max(now, 0) - previous)
            for term in range(size):
                x = min(own_rates[term] * wait, _MAX_TIME_CONSTANTS)
                fading = _fading(x)
                for back in range(depth):
                    k = depth - 1 - back
                    total = group[0, term]
                    for m in range(1, k + 1):
                        total = total * (x * _INVERSES[k - m]) + group[m, term]
                    # Subnormal numbers are very slow.
                    group[k, term] = total * fading if abs(total) > 1e-200 else 0.0
            while j + _SKIP < last and slowest * (now - ticks[j + _SKIP]) >= _MAX_TIME_CONSTANTS:
                j += _SKIP
            while j < last and ticks[j] < now + inclusive:
                wait = float(now - ticks[j])
                for term in range(own_shifts.size):
                    amount[term] = values[np.uint64(own_shifts[term] + j)]
                for term in range(size):
                    x = min(own_rates[term] * wait, _MAX_TIME_CONSTANTS)
                    value = _fading(x) * amount[term]
                    for k in range(depth):
                        group[k, term] += value
                        value *= x * _INVERSES[k]
                j += 1
            for term in range(size):
                for k in range(depth):
                    written[term, k, np.uint64(q - begin)] = group[k, term]
        for term in range(size):
            for k in range(depth):
                state[first + term, k] = group[k, term]
        position[first] = j
        first = stop


@partial(jit, fastmath={"contract"}, forceinline=True)
def _fading(x: float) -> float:
    """exp(-x) to rounding error, or 0 from `_MAX_TIME_CONSTANTS` on.

    Unlike the C library's, it can be vectorised: a power of two, times Taylor's series of the rest.
    """
    halvings = np.floor(x * (1 / _LOG_2[0]) + 0.5)
    rest = (halvings * _LOG_2[0] - x) + halvings * _LOG_2[1]
    total = 0.0
    for coefficient in _TAYLOR:
        total = total * rest + coefficient
    power = np.int64((1023 - np.int64(halvings)) << 52).view(np.float64)
    return total * power if x < _MAX_TIME_CONSTANTS else 0.0


@jit
def find_floored_intervals(
    stops: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    terms: tuple[np.ndarray, np.ndarray, np.ndarray],
    amounts: tuple[np.ndarray, np.ndarray],
    orders: Orders,
    weighting: tuple[np.ndarray, np.ndarray],
    margins: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Intervals where a margin plus the weighted state is negative: alternating starts and ends.

    ``stops`` has ticks, windows, the gap after each, and the stream and index of its event, or -1.
    No interval spans a stop. In each gap the margin is linear, with a first value and a trend. The
    state weighted by the second ``weighting`` is a lower bound on it weighted by the first, until
    the next event. Returns ticks, windows, and the absolute time derivative at each zero crossing
    (infinity at other ends).
    """
    ticks, stop_windows, gaps, codes, index = stops
    sources, rates, initial = terms
    values, shifts = amounts
    weights, lowest = weighting
    state = np.empty_like(weights)
    later = np.empty_like(weights)
    probe = np.empty_like(weights)
    found: list = [(0, 0, 0.0) for _ in range(0)]
    for e in range(ticks.size):
        now = ticks[e]
        window = np.int64(stop_windows[e])
        gap = gaps[e]
        if e == 0 or window != stop_windows[e - 1]:
            _reset(state, initial, orders)
        for term in range(rates.size):
            if sources[term] == codes[e]:
                state[term, 0] += values[shifts[term] + index[e]] if shifts.size else 1.0
        if not gap:
            continue
        margin = margins[0][e]
        trend = margins[1][e]
        min_margin = min(margin, margin + trend * gap)
        wait = 0.0
        value = margin + _weighted_sum(state, weights, orders)
        if value < 0:
            found.append((now, window, np.inf))
        _copy(state, later, orders)
        while wait < gap and (value < 0 or min_margin + _weighted_sum(later, lowest, orders) < 0):
            ahead = min(wait + _search_step(later, rates, wait), gap)
            _advance(later, rates, ahead - wait, orders)
            value_ahead = margin + trend * ahead + _weighted_sum(later, weights, orders)
            if (value < 0) != (value_ahead < 0):
                # Bisection, and then one step of the secant method.
                low = wait
                high = ahead
                at_low = value
                at_high = value_ahead
                for _ in range(8):
                    middle = (low + high) / 2
                    _copy(state, probe, orders)
                    _advance(probe, rates, middle, orders)
                    at_middle = margin + trend * middle + _weighted_sum(probe, weights, orders)
                    if (at_middle < 0) == (at_low < 0):
                        low, at_low = middle, at_middle
                    else:
                        high, at_high = middle, at_middle
                slope = (at_high - at_low) / (high - low)
                root = min(int(low - at_low / slope), gap)
                found.append((now + root, window, abs(slope)))
            wait, value = ahead, value_ahead
        if value < 0:
            found.append((now + gap, window, np.inf))
        _advance(state, rates, float(gap), orders)
    places = np.empty(len(found), np.int64)
    windows = np.empty(len(found), np.int32)
    slopes = np.empty(len(found))
    for k in range(len(found)):
        places[k], windows[k], slopes[k] = found[k]
    return places, windows, slopes


@jit
def thin(
    updated: tuple[np.ndarray, np.ndarray],
    terms: tuple[np.ndarray, np.ndarray, np.ndarray],
    marks: tuple[np.ndarray, np.ndarray],
    orders: Orders,
    weighting: tuple[np.ndarray, np.ndarray],
    baseline: tuple[np.ndarray, np.ndarray, np.ndarray],
    floor: np.ndarray,
    limit: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Ogata's thinning from time 0; stops beyond ``limit`` events.

    It updates the state, and the total that events have added to each term. ``marks`` has each
    stream's distribution function, and what each mark adds to each term. The state weighted by the
    second ``weighting`` is an upper bound on the excitation until the next event. The baseline is
    linear on pieces: it has their ends, and their first and last rates. Returns times, stream
    codes, the marks' indices, and whether an intensity was seen below its floor.
    """
    state, added = updated
    quantiles, gains = marks
    weights, highest = weighting
    targets, sources, rates = terms
    ends, first, last = baseline
    times = [0.0 for _ in range(0)]
    codes = [0 for _ in range(0)]
    choices = [0 for _ in range(0)]
    level = np.empty(floor.size)
    now = 0.0
    was_floored = False
    for piece in range(ends.size):
        begin = now
        end = ends[piece]
        background_rate = 0.0
        for i in range(level.size):
            background_rate += max(first[piece, i], last[piece, i], floor[i])
        while now < end and len(times) <= limit:
            bound = background_rate + _weighted_sum(state, highest, orders)
            wait = rng.standard_exponential() / bound if bound > 0 else np.inf
            is_candidate = now + wait < end
            _advance(state, rates, min(wait, end - now), orders)
            now = now + wait if is_candidate else end
            share = (now - begin) / (end - begin)
            for i in range(level.size):
                level[i] = first[piece, i] + share * (last[piece, i] - first[piece, i])
            for term in range(rates.size):
                for k in range(len(orders)):
                    level[targets[term]] += weights[term, k] * state[term, k]
            uniform = rng.random() * bound if is_candidate else np.inf
            for i in range(level.size):
                was_floored |= level[i] < floor[i]
                uniform -= max(level[i], floor[i])
                if uniform < 0:
                    choice = 0
                    uniform = np.inf
                    if gains.shape[1] > 1:
                        choice = np.searchsorted(quantiles[i], rng.random() * quantiles[i, -1])
                    times.append(now)
                    codes.append(i)
                    choices.append(choice)
                    for term in range(rates.size):
                        gain = gains[term, choice] * (sources[term] == i)
                        state[term, 0] += gain
                        added[term] += gain
    return np.array(times), np.array(codes), np.array(choices), was_floored


@jit
def _advance(state: np.ndarray, rates: np.ndarray, wait: float, orders: Orders) -> None:
    """Advance the state, in place, over a time ``wait`` without events."""
    rate = x = fading = -1.0
    for term in range(rates.size):
        if rates[term] != rate:
            rate = rates[term]
            x = min(rate * wait, _MAX_TIME_CONSTANTS)
            fading = math.exp(-x) if x < _MAX_TIME_CONSTANTS else 0.0
        for k in range(len(orders) - 1, -1, -1):
            total = state[term, 0]
            for m in range(1, k + 1):
                total = total * (x * _INVERSES[k - m]) + state[term, m]
            # Subnormal numbers are very slow.
            state[term, k] = total * fading if abs(total) > 1e-200 else 0.0


@jit
def _search_step(state: np.ndarray, rates: np.ndarray, wait: float) -> float:
    """A step for the root search, over which no term that is not yet negligible changes much."""
    stride = np.inf
    for term in range(rates.size):
        if abs(state[term, 0]) > 1e-20:
            stride = min(stride, max(0.2 / rates[term], 0.08 * wait))
    return stride


@jit
def _weighted_sum(state: np.ndarray, weights: np.ndarray, orders: Orders) -> float:
    total = 0.0
    for term in range(state.shape[0]):
        for k in range(len(orders)):
            total += weights[term, k] * state[term, k]
    return total


@jit
def _reset(state: np.ndarray, initial: np.ndarray, orders: Orders) -> None:
    for term in range(initial.size):
        for k in range(len(orders)):
            state[term, k] = initial[term]


@jit
def _copy(state: np.ndarray, out: np.ndarray, orders: Orders) -> None:
    for term in range(state.shape[0]):
        for k in range(len(orders)):
            out[term, k] = state[term, k]
