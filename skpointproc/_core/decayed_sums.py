"""Exponentially decayed sums over the strictly earlier events of many streams at once.

The sum of exp(-rate (now - t)) over a stream's events t obeys a recursion (Ozaki 1979, "Maximum
likelihood estimation of Hawkes' self-exciting point processes"). Each form of it suits one shape of
output, and is several times slower on the others:

- `decayed_counts`: one rate, at the events of one stream among many. `single_scores` and
  `add_basis_products` turn these regressors into the derivatives of a likelihood.
- `history_rows`: a few rates, with a row for every event.
- `erlang.add_states`: each source has rates of its own, and derivatives in them.
"""

import math
from functools import partial

import numpy as np

from .runtime import jit

# The time constants in an epoch. Events more than one epoch back have no effect.
_EPOCH = 50.0
# Subnormal numbers are very slow, so smaller sums become 0, and so do smaller single-precision
# scores, whose products would be subnormal.
_TINY = 1e-250
_NEGLIGIBLE = 1e-15


@jit
def decayed_counts(
    events: tuple[np.ndarray, np.ndarray],
    factors: tuple[np.ndarray, np.ndarray, np.ndarray],
    queries: np.ndarray,
    sources: np.ndarray,
    n_streams: int,
    scale: float,
    out: np.ndarray,
) -> None:
    """Write ``scale`` times the counts just before the events ``queries`` to [source, query].

    An event at t adds exp(rate t) / exp(rate now). Both are `growth_factors`, which are computed
    once for all targets, with t counted from the start of an epoch so that they cannot overflow.
    """
    ticks, codes = events
    growth, epochs, carried = factors
    state = np.zeros(n_streams)
    e = 0
    current = 0
    for q in range(queries.size):
        stop = query = queries[q]
        epoch = epochs[query]
        while stop > e and ticks[stop - 1] == ticks[query] and epochs[stop - 1] == epoch:
            stop -= 1
        if epoch > current + 1:
            e += np.searchsorted(epochs[e:stop], epoch - 1)
            state[:] = 0.0
            current = epoch - 1
        if epoch > current:
            while epochs[e] < epoch:
                state[np.uint32(codes[e])] += growth[e]
                e += 1
            for source in range(state.size):
                kept = state[source] * carried[epoch]
                state[source] = kept if kept > 1e-200 else 0.0
            current = epoch
        # Unsigned indices spare numba's check for negative ones.
        for k in range(np.uint64(e), np.uint64(stop)):
            state[np.uint32(codes[k])] += growth[k]
        e = stop
        fading = scale / growth[query]
        for row in range(sources.size):
            out[row, q] = state[np.uint32(sources[row])] * fading


@jit
def growth_factors(
    ticks: np.ndarray, offsets: np.ndarray, rate: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each event's exp(rate t) and epoch, and each epoch's factor from the one before, or 0."""
    growth = np.empty(ticks.size)
    epochs = np.empty(ticks.size, np.int32)
    carried = np.empty(ticks.size)
    epoch = -1
    for window in range(offsets.size - 1):
        begin = 0
        for e in range(offsets[window], offsets[window + 1]):
            x = rate * (ticks[e] - begin)
            is_first = e == offsets[window]
            if is_first or x > _EPOCH:
                epoch += 1
                carried[epoch] = 0.0 if is_first or x > 3 * _EPOCH else math.exp(-x)
                begin = ticks[e]
                x = 0.0
            growth[e] = math.exp(x)
            epochs[e] = epoch
    return growth, epochs, carried[: epoch + 1].copy()


@partial(jit, fastmath=True)
def single_scores(
    values: np.ndarray, inverses: np.ndarray, begin: int, out: np.ndarray, sums: np.ndarray
) -> None:
    """Write ``values`` [regressor, event] times ``inverses`` to ``out``, from the event ``begin``.

    ``out`` has single precision, for a fast matrix product. Their sums go to ``sums`` in full.
    """
    size = out.shape[1]
    factors = inverses[begin : begin + size]
    for row in range(len(values)):
        regressor = values[row, begin : begin + size]
        scores = out[row]
        total = 0.0
        for event in range(size):
            score = regressor[event] * factors[event]
            total += score
            scores[event] = score if abs(score) > _NEGLIGIBLE else 0.0
        sums[row] += total


@jit
def add_basis_products(
    out: np.ndarray,
    basis: tuple[np.ndarray, np.ndarray, np.ndarray],
    factors: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Add each event's basis times its factor to the rows of ``out``, as below.

    ``basis`` is `BasisValues`, and ``scores`` is [regressor, event]. A function's row has its
    square, its product with the next function, its products with the scores, and its plain sum.
    """
    left, right, share = basis
    for event in range(factors.size):
        later = share[event] * factors[event]
        earlier = factors[event] - later
        out[left[event], 1] += earlier * later
        for function, value in ((left[event], earlier), (right[event], later)):
            out[function, 0] += value * value
            out[function, -1] += value
            for regressor in range(len(scores)):
                out[function, 2 + regressor] += value * scores[regressor, event]


@jit
def history_rows(
    events: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    queries: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    starts: tuple[np.ndarray, np.ndarray],
    rates: np.ndarray,
    pairs: np.ndarray,
    tick: float,
    n_streams: int,
    out: np.ndarray,
) -> None:
    """Write decayed counts and sums, imbalances, and times since the last event.

    ``events`` are ticks, windows, streams (-1 for none) and amounts [event, amount]. ``queries``
    are ticks, windows, and the fractions of a tick and the rows of ``out``; those two may be empty.
    Both are sorted by window, then time. ``rates`` are per tick. A row holds [count or amount,
    stream, rate], then [pair, rate], then [stream].
    """
    ticks, windows, codes, amounts = events
    query_ticks, query_windows, fractions, rows = queries
    n_rates = rates.size
    n_sums = (1 + amounts.shape[1]) * n_streams
    # The sums of one rate lie side by side, so that they decay in one vector operation.
    sums = np.zeros((n_rates, n_sums))
    pair_sums = np.zeros((len(pairs), 2, n_rates))
    imbalances = np.zeros(len(pairs) * n_rates)
    pair_ticks = np.zeros(len(pairs), np.int64)
    last = np.zeros(n_streams, np.int64)
    last_fractions = np.zeros(n_streams)
    e = 0
    window = -1
    now = 0
    for q in range(query_ticks.size):
        fraction = fractions[q] if fractions.size else 0.0
        at = query_ticks[q]
        if query_windows[q] != window:
            window = query_windows[q]
            while e < ticks.size and windows[e] < window:
                e += 1
            now = starts[0][window]
            sums[:] = 0.0
            pair_sums[:] = 0.0
            imbalances[:] = 0.0
            pair_ticks[:] = now
            last[:] = now
            last_fractions[:] = starts[1][window]
        while True:
            is_due = e < ticks.size and windows[e] == window and ticks[e] < at + (fraction > 0)
            later = ticks[e] if is_due else at
            if later > now:
                for r in range(n_rates):
                    factor = math.exp(-rates[r] * (later - now))
                    for k in range(n_sums):
                        value = sums[r, k] * factor
                        sums[r, k] = value if abs(value) > _TINY else 0.0
                now = later
            if not is_due:
                break
            code = codes[e]
            if code >= 0:
                last[code] = now
                last_fractions[code] = 0.0
                for r in range(n_rates):
                    sums[r, code] += 1.0
                    for a in range(amounts.shape[1]):
                        sums[r, (a + 1) * n_streams + code] += amounts[e, a]
                # Decay leaves a ratio as it is. Updating it only here spares it from underflow.
                for p in range(len(pairs)):
                    if code == pairs[p, 0] or code == pairs[p, 1]:
                        for r in range(n_rates):
                            factor = math.exp(-rates[r] * (now - pair_ticks[p]))
                            first = pair_sums[p, 0, r] * factor + (code == pairs[p, 0])
                            second = pair_sums[p, 1, r] * factor + (code == pairs[p, 1])
                            pair_sums[p, 0, r] = first if first > _TINY else 0.0
                            pair_sums[p, 1, r] = second if second > _TINY else 0.0
                            imbalances[p * n_rates + r] = (first - second) / (first + second)
                        pair_ticks[p] = now
            e += 1
        row = rows[q] if rows.size else q
        for r in range(n_rates):
            factor = math.exp(-rates[r] * fraction) if fraction > 0 else 1.0
            for k in range(n_sums):
                out[row, np.uint32(k * n_rates + r)] = sums[r, k] * factor
        column = n_sums * n_rates
        for k in range(imbalances.size):
            out[row, np.uint32(column + k)] = imbalances[k]
        column += imbalances.size
        for k in range(n_streams):
            elapsed = (at - last[k]) + (fraction - last_fractions[k])
            out[row, np.uint32(column + k)] = max(elapsed, 0.0) * tick
