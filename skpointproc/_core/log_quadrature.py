"""Sums over pairs of any curve that is smooth in the log of the lag's distance from a centre.

Distances are in multiples of a unit. Up to NEAR they are linearly binned on the integers. Beyond,
each half octave is a panel, on which the curve is a polynomial in a position from -1 to 1.
"""

import math

import numpy as np

from .runtime import jit_callee, jit_without_refcounts
from .walk import Pairs

NEAR, ORDER = 16, 6
# A float's exponent and first mantissa bit give its panel, and the other bits the position.
_BITS = 51
_MASK, _STEP = 2**_BITS - 1, 2.0 ** (1 - _BITS)
_FIRST_PANEL = int(np.float64(NEAR).view(np.int64)) >> _BITS


def panel_edges(farthest: float) -> np.ndarray:
    """The edges of the panels, from NEAR to just beyond ``farthest``."""
    last = int(np.float64(max(farthest, NEAR)).view(np.int64)) >> _BITS
    return (np.arange(_FIRST_PANEL, last + 2, dtype=np.int64) << _BITS).view(float)


@jit_callee
def _place(distance: float) -> tuple[np.int64, np.int64, float]:
    """The side, panel and position of a distance beyond NEAR."""
    bits = np.float64(abs(distance)).view(np.int64)
    position = (bits & _MASK) * _STEP - 1
    return np.int64(distance > 0), (bits >> _BITS) - _FIRST_PANEL, position


@jit_without_refcounts
def add_moments(pairs: Pairs, centre: int, unit: int, near: np.ndarray, far: np.ndarray) -> None:
    """Add to ``near[distance + NEAR]``, and each power of the position to ``far[side, panel]``."""
    first, second, start, stop = pairs
    for i in range(first.size):
        for j in range(start[i], stop[i]):
            distance = (second[j] - first[i] - centre) / unit
            if abs(distance) <= NEAR:
                below = math.floor(distance) - (distance == NEAR)
                near[below + NEAR] += below + 1 - distance
                near[below + NEAR + 1] += distance - below
            else:
                side, panel, position = _place(distance)
                power = 1.0
                for k in range(ORDER):
                    far[side, panel, k] += power
                    power *= position


@jit_without_refcounts
def add_histogram(pairs: Pairs, lowest: int, width: int, out: np.ndarray) -> None:
    """Add the lags to a histogram with bins of equal ``width``, starting at ``lowest``."""
    first, second, start, stop = pairs
    for i in range(first.size):
        for j in range(start[i], stop[i]):
            out[(second[j] - first[i] - lowest) // width] += 1


@jit_without_refcounts
def add_values(
    pairs: Pairs,
    centre: int,
    near: np.ndarray,
    far: np.ndarray,
    of_first: np.ndarray,
    of_second: np.ndarray,
) -> None:
    """Add a curve's value at each lag to both events. ``far`` has its polynomials; unit is 1."""
    first, second, start, stop = pairs
    for i in range(first.size):
        for j in range(start[i], stop[i]):
            distance = second[j] - first[i] - centre
            if abs(distance) <= NEAR:
                value = near[distance + NEAR]
            else:
                side, panel, position = _place(float(distance))
                value = 0.0
                for k in range(ORDER - 1, -1, -1):
                    value = value * position + far[side, panel, k]
            of_first[i] += value
            of_second[j] += value
