"""Hawkes kernels that are constant on bins (edge b, edge b + 1] of the lag.

`LagCells` reduces pairs of events to the sums from which such kernels are estimated. Given the
kernels, `sweep_intensity` follows the intensity through its jumps, and `thin` simulates by thinning
(Ogata 1981, "On Lewis' simulation method for point processes").
"""

from itertools import pairwise

import numpy as np

from .runtime import jit, jit_without_refcounts, run, short_ranges

# Dropping this many bits of a float leaves 4,096 keys per octave.
_KEY_SHIFT = 40
_NEVER = 2**63 - 1
# Intensities are recomputed after this many jumps per bin and source, to limit rounding errors.
_REFRESH = 8


class LagCells:
    """A histogram of lags with cells of any widths, which also sums the lags in each.

    Cell 0 is the lag 0, and cell ``c`` the lags in ``(knots[c - 1], knots[c]]``.
    """

    def __init__(self, knots: np.ndarray) -> None:
        self.knots = knots
        # A lookup table from the leading bits of a lag, as a float, to its cell or one just below.
        keys = knots[1:].astype(float).view(np.int64) >> _KEY_SHIFT
        self._lowest_key = int(keys[0]) - 1
        table = 1 + keys.searchsorted(np.arange(self._lowest_key, keys[-1] + 1))
        table[0] = 0
        self._table = table.astype(np.uint32)

    def tally(
        self,
        later: tuple[np.ndarray, np.ndarray],
        earlier: tuple[np.ndarray, np.ndarray],
        ranges: tuple[np.ndarray, np.ndarray],
        shape: tuple[int, int],
        cuts: list[int] | None = None,
    ) -> np.ndarray:
        """Pair each later (tick, group) with its range of earlier (tick, code).

        The result is indexed [group, code, cell]. Its last axis has the number of pairs, and the
        sum of their distances to the cell's upper end. No lag may exceed the last knot. One thread
        takes the rows between consecutive ``cuts``, which must not split a group.
        """
        out = np.zeros((*shape, self.knots.size, 2))
        ticks = later[0]
        groups = later[1].astype(np.int32, copy=False)
        start, stop = ranges
        shared = (earlier, self.knots, self._table, self._lowest_key, out)
        parts = [slice(*pair) for pair in pairwise(cuts or [0, ticks.size])]

        def add(rows: slice) -> None:
            for call in short_ranges(start, stop, rows):
                _add_pairs((ticks[call], groups[call], start[call], stop[call]), *shared)

        run(add, zip(parts), len(parts))
        return out


@jit_without_refcounts
def _add_pairs(
    first: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    second: tuple[np.ndarray, np.ndarray],
    knots: np.ndarray,
    table: np.ndarray,
    lowest_key: int,
    out: np.ndarray,
) -> None:
    ticks, groups, start, stop = first
    other_ticks, codes = second
    for i in range(ticks.size):
        sums = out[groups[i]]
        tick = ticks[i]
        # Unsigned indices spare numba's check for negative ones.
        for j in range(np.uint64(start[i]), np.uint64(stop[i])):
            lag = tick - other_ticks[j]
            key = (np.float64(lag).view(np.int64) >> _KEY_SHIFT) - lowest_key
            cell = table[np.uint64(key * (key > 0))]
            while lag > knots[cell]:
                cell += np.uint32(1)
            code = np.uint32(codes[j])
            sums[code, cell, 0] += 1.0
            sums[code, cell, 1] += knots[cell] - lag


@jit
def sweep_intensity(
    events: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    queries: tuple[np.ndarray, np.ndarray, np.ndarray],
    edges: np.ndarray,
    values: np.ndarray,
    baseline: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    floor: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Sweep the floored intensity through every jump, in time order.

    ``values[b + 1, source, target]`` is the kernel in bin ``b``, between two rows of zeros. A query
    names one target, or ``n_streams`` for their sum. Returns the intensity just before each query,
    its integral (the compensator) since the last query of that target, with windows laid end to
    end, and the integral that remains after the last queries. The baseline is linear on pieces: it
    has their starts, each window's first piece, and their first rates and trends per tick.
    """
    ticks, codes, offsets, lengths = events
    query_ticks, query_windows, targets = queries
    piece_starts, piece_offsets, first_rates, trends = baseline
    n_streams = floor.size
    intensities = np.empty(targets.size)
    areas = np.empty(targets.size)
    area = np.zeros(n_streams)
    # Leaf b holds the time at which the next event crosses edge b.
    keys = np.full(2 ** int(np.ceil(np.log2(edges.size))), _NEVER)
    winners = np.arange(2 * keys.size) % keys.size
    crossing = np.empty(edges.size, np.int64)
    inside = np.empty(values.shape[:2], np.int64)
    q = 0
    for window in range(lengths.size):
        first, last = offsets[window], offsets[window + 1]
        level = np.zeros(n_streams)
        piece = piece_offsets[window]
        inside[:] = 0
        crossing[:] = first
        for b in range(keys.size):
            keys[b] = ticks[first] + edges[b] if first < last and b < edges.size else _NEVER
            _update_tree(keys, winners, b)
        now = n_jumps = 0
        while True:
            is_query = q < targets.size and query_windows[q] == window
            until = query_ticks[q] if is_query else lengths[window]
            b = winners[1]
            bend = piece_starts[piece + 1] if piece + 1 < piece_offsets[window + 1] else _NEVER
            passed = max(min(keys[b], until, bend) - now, 0)
            elapsed = now - piece_starts[piece]
            now += passed
            for i in range(n_streams):
                start = level[i] + first_rates[piece, i] + trends[piece, i] * elapsed
                area[i] += _area_above(start, trends[piece, i], floor[i], float(passed))
            if bend <= now:
                piece += 1
            elif keys[b] < until:
                source = codes[crossing[b]]
                inside[b, source] -= 1
                inside[b + 1, source] += 1
                for i in range(n_streams):
                    level[i] += values[b + 1, source, i] - values[b, source, i]
                crossing[b] += 1
                keys[b] = ticks[crossing[b]] + edges[b] if crossing[b] < last else _NEVER
                _update_tree(keys, winners, b)
                n_jumps += 1
                if n_jumps == _REFRESH * inside.size:
                    n_jumps = 0
                    _sum_levels(inside, values, level)
            elif is_query:
                intensities[q] = areas[q] = 0.0
                is_pooled = targets[q] == n_streams
                for i in range(0 if is_pooled else targets[q], min(targets[q] + 1, n_streams)):
                    rate = first_rates[piece, i] + trends[piece, i] * (elapsed + passed)
                    intensities[q] += max(level[i] + rate, floor[i])
                    areas[q] += area[i]
                    area[i] = 0.0
                q += 1
            else:
                break
    return intensities, areas, area.sum()


@jit
def _update_tree(keys: np.ndarray, winners: np.ndarray, leaf: int) -> None:
    """Restore a tournament tree, whose root names the smallest key, after one key changed."""
    node = (leaf + keys.size) >> 1
    while node:
        left, right = winners[2 * node], winners[2 * node + 1]
        winners[node] = left if keys[left] <= keys[right] else right
        node >>= 1


@jit
def _area_above(level: float, trend: float, floor: float, length: float) -> float:
    """The integral of a line that starts at ``level``, or of the floor where that is more."""
    low = min(level, level + trend * length)
    high = max(level, level + trend * length)
    if low >= floor:
        return (low + high) / 2 * length
    if high <= floor:
        return floor * length
    return (floor + (high - floor) ** 2 / (2 * (high - low))) * length


@jit
def _sum_levels(inside: np.ndarray, values: np.ndarray, level: np.ndarray) -> None:
    """Set each target's excitation from the numbers of events ``inside`` each bin."""
    for i in range(level.size):
        level[i] = 0.0
    for b in range(values.shape[0]):
        for source in range(values.shape[1]):
            for i in range(level.size):
                level[i] += inside[b, source] * values[b, source, i]


@jit
def thin(
    past: tuple[np.ndarray, np.ndarray],
    edges: np.ndarray,
    values: np.ndarray,
    upper_bounds: np.ndarray,
    baseline: tuple[np.ndarray, np.ndarray, np.ndarray],
    floor: np.ndarray,
    limit: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Ogata's thinning from time 0, after ``past`` (times, codes); stops beyond ``limit`` events.

    The baseline is linear on pieces: it has their ends, and their first and last rates.
    ``values[b, source, target]`` is the kernel; one event adds at most ``upper_bounds[b, source]``
    to all targets from bin ``b`` on. Also says whether an intensity was seen below its floor.
    """
    times = list(past[0])
    codes = list(past[1])
    bins = [0] * len(times)
    ends, first, last = baseline
    level = np.empty(floor.size)
    now = begin = bound = 0.0
    oldest = piece = 0
    was_floored = is_candidate = False
    while len(times) - past[0].size <= limit:
        while oldest < len(times) and now - times[oldest] > edges[-1]:
            oldest += 1
        while now >= ends[piece] and piece + 1 < ends.size:
            begin = ends[piece]
            piece += 1
        share = (now - begin) / max(ends[piece] - begin, 1e-300)
        next_bound = 0.0
        for i in range(level.size):
            level[i] = first[piece, i] + share * (last[piece, i] - first[piece, i])
            next_bound += max(level[i], last[piece, i], floor[i])
        for k in range(oldest, len(times)):
            b = bins[k]
            source = codes[k]
            while now - times[k] > edges[b + 1]:
                b += 1
            bins[k] = b
            next_bound += upper_bounds[b, source]
            for i in range(level.size):
                level[i] += values[b, source, i]
        uniform = rng.random() * bound if is_candidate else np.inf
        for i in range(level.size):
            was_floored |= level[i] < floor[i]
            uniform -= max(level[i], floor[i])
            if uniform < 0:
                times.append(now)
                codes.append(i)
                bins.append(0)
                next_bound += upper_bounds[0, i]
                uniform = np.inf
        if now >= ends[-1]:
            break
        bound = next_bound
        now += rng.standard_exponential() / bound if bound > 0 else np.inf
        is_candidate = now < ends[piece]
        now = min(now, ends[piece])
    return np.array(times[past[0].size :]), np.array(codes[past[0].size :]), was_floored
