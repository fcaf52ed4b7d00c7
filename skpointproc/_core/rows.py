"""Splitting delimited text. Row ``i`` of a column is the bytes ``data[ends[i]:ends[i + 1]]``."""

import numpy as np

from .runtime import jit

SOUND, WRONG_WIDTH, SWALLOWS_ROWS = range(3)
_TAB, _NEWLINE, _SPACE, _QUOTE = b'\t\n "'


@jit
def _unquote(source: np.ndarray, at: int, out: np.ndarray, end: int) -> tuple[int, int]:
    """Copy from after an opening quote to its closing one, which is -1 if it never comes."""
    begin = end
    while at < source.size:
        byte = source[at]
        at += 1
        if byte == _QUOTE:
            if source[at] != _QUOTE:
                return at, end
            at += 1
        if end > begin or byte > _SPACE:
            out[end] = byte
            end += 1
    return -1, end


@jit
def split_rows(
    source: np.ndarray,
    delimiter: int,
    slots: np.ndarray,
    least: int,
    data: np.ndarray,
    ends: np.ndarray,
    lines: np.ndarray,
) -> tuple[int, int, int, int, int]:
    """Copy field ``k`` of each row, trimmed and unquoted, to column ``slots[k]``.

    The last row of ``data`` takes the fields without a column, whose slot is -1. ``source`` ends
    with a newline. A space as the delimiter stands for any run of spaces and tabs. Returns the
    rows, bytes and lines that were read before the end, an open quote or a fault; the fault; and
    the fields or further lines of the faulty row.
    """
    width, is_spaced = slots.size, delimiter == _SPACE
    other = _TAB if is_spaced else delimiter
    row = at = line = 0
    while at < source.size:
        begin, n_fields, n_filled, n_breaks, swallows = at, 0, 0, 0, False
        while True:
            while source[at] == _SPACE or (source[at] == _TAB and delimiter != _TAB):
                at += 1
            if is_spaced and source[at] == _NEWLINE:
                break
            slot = slots[n_fields] if n_fields < width else -1
            first = end = ends[slot, row] if slot >= 0 else 0
            if source[at] == _QUOTE:
                opening = at
                at, end = _unquote(source, at + 1, data[slot], end)
                if at < 0:
                    return row, begin, line, SOUND, 0
                breaks = delimiters = 0
                for k in range(opening, at):
                    breaks += source[k] == _NEWLINE
                    delimiters += source[k] == delimiter
                n_breaks += breaks
                swallows |= breaks > 0 and delimiters >= width - 1
            byte = source[at]
            while byte != delimiter and byte != other and byte != _NEWLINE:
                # Unsigned indices spare numba's check for negative ones.
                if slot >= 0:
                    data[np.uint64(slot), np.uint64(end)] = byte
                end += 1
                at += 1
                byte = source[np.uint64(at)]
            n_fields += 1
            if end > first:
                n_filled = n_fields
            if slot >= 0:
                while end > first and data[slot, end - 1] <= _SPACE:
                    end -= 1
                ends[slot, row + 1] = end
            if byte == _NEWLINE:
                break
            at += 1
        if swallows:
            return row, begin, line, SWALLOWS_ROWS, n_breaks
        if n_filled:
            if n_fields < least or n_filled > width:
                return row, begin, line, WRONG_WIDTH, n_fields
            lines[row] = line
            row += 1
        at += 1
        line += 1 + n_breaks
    return row, at, line, SOUND, 0


@jit
def words(data: np.ndarray, ends: np.ndarray, skipped: int) -> np.ndarray:
    """Seven bytes of each row, after the first ``skipped``, as one number."""
    out = np.zeros(ends.size - 1, np.int64)
    for row in range(out.size):
        word = 0
        for at in range(ends[row] + skipped, min(ends[row] + skipped + 7, ends[row + 1])):
            word = 257 * word + data[at] + 1
        out[row] = word
    return out
