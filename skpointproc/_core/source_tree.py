"""Sums of power-law kernels in space and time over many sources, by a range tree.

A source adds  A (t - s + c) ** -p (r ** 2 + h ** 2) ** -q  at the distance r and the time t. The
tree halves the sources in (x, y, z, h), and each node keeps its own in time order, with running
sums. So any node and run of time is a group whose total and centroid take two look-ups, and which
can be halved in space or in time. As in Barnes and Hut (1986), "A hierarchical O(N log N)
force-calculation algorithm", a group far from the target counts as one source at its centroid.

Across a group, let the log of the kernel vary by at most s. The centroid cancels the error of first
order, which leaves about s ** 2 / 8 of the group's sum. A group is merged only if that, or the
whole sum if it is less, is under ``tolerance`` times the target's sum.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .runtime import jit

# A group of at most so many sources is summed one by one.
_LEAF = 3
_TARGETS_PER_CALL, _NEIGHBOURS = 4096, 2048


class SourceTree(NamedTuple):
    """``members[level]`` lists the sources node by node; node k of a level starts at k n /
    2**level.

    ``lefts`` counts those that go to the first child, up to each place. ``sums`` are the running
    sums of A, and of A times each column of ``sources``: x, y, z, h and the time.
    """

    sources: np.ndarray
    amounts: np.ndarray
    members: np.ndarray
    lefts: np.ndarray
    sums: np.ndarray
    boxes: np.ndarray

    @classmethod
    def of(cls, sources: np.ndarray, amounts: np.ndarray) -> "SourceTree":
        """The rows are in time order within each range that a target will ask for."""
        n = len(sources)
        depth = max(math.ceil(math.log2(max(n, 1) / _LEAF)), 0) + 1
        arrays = np.empty((depth, n), np.int32), np.zeros((depth, n + 1), np.int32)
        sums, boxes = np.zeros((depth, n + 1, 6)), np.zeros((2**depth, 2, 4))
        tree = cls(np.ascontiguousarray(sources), amounts, *arrays, sums, boxes)
        _build(*tree)
        return tree

    def at(
        self,
        targets: np.ndarray,
        ranges: np.ndarray,
        kernel: tuple[float, float, float],
        floors: np.ndarray,
        tolerance: float,
        n_draws: int = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each target's sum, and ``n_draws`` sources in proportion to their part in it (or -1).

        ``targets`` have x, y, z and the time. A row of ``ranges`` has the start and end of two runs
        of sources. ``kernel`` is c, p and q. ``floors`` count as part of a sum for the tolerance.
        """
        totals, draws = np.empty(len(targets)), np.full((len(targets), n_draws), -1, np.int32)
        # Neighbours in time order visit the same sums, which then stay in the processor's cache.
        cells = KDTree(targets[:, :3]).indices.argsort() // _NEIGHBOURS
        order = cells.argsort(kind="stable")
        inputs = targets[order], ranges[order], floors[order], totals, draws
        settings = (*map(float, kernel), float(tolerance))
        for start in range(0, len(targets), _TARGETS_PER_CALL):
            rows = slice(start, start + _TARGETS_PER_CALL)
            arguments: tuple = (*self, *(array[rows] for array in inputs), settings)
            _sum(*arguments)
        places = order.argsort()
        return totals[places], draws[places]


@jit
def _build(
    sources: np.ndarray,
    amounts: np.ndarray,
    members: np.ndarray,
    lefts: np.ndarray,
    sums: np.ndarray,
    boxes: np.ndarray,
) -> None:
    depth, n = members.shape
    for k in range(n):
        members[0, k] = k
    for level in range(depth):
        for node in range(2**level):
            start, stop = node * n >> level, (node + 1) * n >> level
            box = boxes[2**level + node]
            box[0], box[1] = np.inf, -np.inf
            for k in range(start, stop):
                j = members[level, k]
                sums[level, k + 1, 0] = sums[level, k, 0] + amounts[j]
                for axis in range(5):
                    sums[level, k + 1, axis + 1] = (
                        sums[level, k, axis + 1] + amounts[j] * sources[j, axis]
                    )
                for axis in range(4):
                    box[0, axis] = min(box[0, axis], sources[j, axis])
                    box[1, axis] = max(box[1, axis], sources[j, axis])
            if level == depth - 1:
                continue
            widest = 0
            for axis in range(4):
                if box[1, axis] - box[0, axis] > box[1, widest] - box[0, widest]:
                    widest = axis
            keys = np.empty(stop - start)
            for k in range(start, stop):
                keys[k - start] = sources[members[level, k], widest]
            middle = (2 * node + 1) * n >> (level + 1)
            goes_left = np.zeros(stop - start, np.bool_)
            for k in np.argsort(keys)[: middle - start]:
                goes_left[k] = True
            left, right = start, middle
            for k in range(start, stop):
                is_left = goes_left[k - start]
                members[level + 1, left if is_left else right] = members[level, k]
                left, right = left + is_left, right + (not is_left)
                lefts[level, k + 1] = lefts[level, k] + is_left


@jit
def _sum(
    sources: np.ndarray,
    amounts: np.ndarray,
    members: np.ndarray,
    lefts: np.ndarray,
    sums: np.ndarray,
    boxes: np.ndarray,
    targets: np.ndarray,
    ranges: np.ndarray,
    floors: np.ndarray,
    totals: np.ndarray,
    draws: np.ndarray,
    settings: tuple[float, float, float, float],
) -> None:
    c, p, q, tolerance = settings
    depth, n = members.shape
    stack = np.empty((256, 4), np.int64)
    groups, running = np.empty((n + 1, 3), np.int64), np.empty(n + 1)
    for i in range(len(targets)):
        time = targets[i, 3] + c
        for k in range(2):
            stack[k, 0], stack[k, 1] = 0, 0
            stack[k, 2], stack[k, 3] = ranges[i, 2 * k], ranges[i, 2 * k + 1]
        top, n_groups, total = 2, 0, 0.0
        while top:
            top -= 1
            level, node, low, high = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
            if high - low <= _LEAF:
                for k in range(low, high):
                    j = members[level, k]
                    square = sources[j, 3] ** 2
                    for axis in range(3):
                        square += (sources[j, axis] - targets[i, axis]) ** 2
                    log_lag = math.log(time - sources[j, 4]) if p else 0.0
                    total += amounts[j] * math.exp(-p * log_lag - q * math.log(square))
                    groups[n_groups, 0], groups[n_groups, 1], groups[n_groups, 2] = level, k, k + 1
                    running[n_groups] = total
                    n_groups += 1
                continue
            amount = sums[level, high, 0] - sums[level, low, 0]
            if amount <= 0:
                continue
            box = 2**level + node
            near, far, square = 0.0, 0.0, 0.0
            for axis in range(4):
                place = targets[i, axis] if axis < 3 else 0.0
                below, above = boxes[box, 0, axis] - place, boxes[box, 1, axis] - place
                near += max(below, -above, 0.0) ** 2
                far += max(-below, above) ** 2
                centre = (sums[level, high, axis + 1] - sums[level, low, axis + 1]) / amount
                square += min(max(centre - place, below), above) ** 2
            in_space, in_time, lag = q * (far / near - 1), 0.0, 1.0
            if p:
                shortest = time - sources[members[level, high - 1], 4]
                longest = time - sources[members[level, low], 4]
                in_time = p * (longest / shortest - 1)
                lag = time - (sums[level, high, 5] - sums[level, low, 5]) / amount
                lag = min(max(lag, shortest), longest)
            allowed = tolerance * (total + floors[i])
            part = amount * math.exp((-p * math.log(lag) if p else 0.0) - q * math.log(square))
            is_merged = part * min((in_space + in_time) ** 2 / 8, 1.0) <= allowed
            if is_merged and in_space + in_time > 1:
                # The centroid may then lie far from the sources that matter: use the upper bound.
                log_lag = math.log(shortest) if p else 0.0
                is_merged = amount * math.exp(-p * log_lag - q * math.log(near)) <= 4 * allowed
            if is_merged:
                total += part
                groups[n_groups, 0], groups[n_groups, 1], groups[n_groups, 2] = level, low, high
                running[n_groups] = total
                n_groups += 1
                continue
            # The later or nearer half comes first, so that the total soon loosens the tolerance.
            stack[top + 1, 0], stack[top + 1, 1] = level, node
            if in_time > in_space or level == depth - 1:
                stack[top, 3] = stack[top + 1, 2] = (low + high) // 2
                stack[top + 1, 3] = high
            else:
                start, middle = node * n >> level, (2 * node + 1) * n >> (level + 1)
                n_low, n_high = (
                    lefts[level, low] - lefts[level, start],
                    lefts[level, high] - lefts[level, start],
                )
                gap = 0.0
                for axis in range(3):
                    place = targets[i, axis]
                    gap += (
                        max(boxes[2 * box, 0, axis] - place, place - boxes[2 * box, 1, axis], 0.0)
                        ** 2
                    )
                    gap -= (
                        max(
                            boxes[2 * box + 1, 0, axis] - place,
                            place - boxes[2 * box + 1, 1, axis],
                            0.0,
                        )
                        ** 2
                    )
                first, second = (top + 1, top) if gap < 0 else (top, top + 1)
                stack[first, 0], stack[first, 1] = level + 1, 2 * node
                stack[first, 2], stack[first, 3] = start + n_low, start + n_high
                stack[second, 0], stack[second, 1] = level + 1, 2 * node + 1
                stack[second, 2], stack[second, 3] = (
                    middle + low - start - n_low,
                    middle + high - start - n_high,
                )
            top += 2
        totals[i] = total

        # A systematic sample of the groups, and within each a source in proportion to its amount.
        group = 0
        for draw in range(draws.shape[1] if total > 0 else 0):
            position = (draw + (i * 0.6180339887498949 + 0.5) % 1) / draws.shape[1] * total
            while running[group] < position:
                group += 1
            level, low, high = groups[group, 0], groups[group, 1], groups[group, 2]
            before = running[group - 1] if group else 0.0
            wanted = (sums[level, high, 0] - sums[level, low, 0]) * (position - before)
            wanted = sums[level, low, 0] + wanted / (running[group] - before)
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if sums[level, middle, 0] <= wanted else (low, middle)
            draws[i, draw] = members[level, low]
