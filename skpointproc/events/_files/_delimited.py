"""The wanted columns of a delimited file, a piece at a time."""

import csv
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np

from ..._checks import warn
from ..._core.rows import SWALLOWS_ROWS, WRONG_WIDTH, split_rows
from ._bytes import likely_encodings, pieces
from ._layout import SNIFFED_LINES, Dialect, Layout, check_nothing_is_skipped, find_layout
from ._request import Header, Request, Table, matching
from ._text import Text

# No row is this long, so a quote that is still open has lost its partner.
_LONGEST_ROW = 2**20
# Stands in for a delimiter of several bytes.
_UNIT_SEPARATOR = "\x1f"
_TAQ_TRAILER = re.compile(r"END\|\d{8}\|(\d+)[| ]*$", re.MULTILINE)


def read_delimited(file: IO[bytes], path: Path, request: Request, dialect: Dialect) -> Table:
    encodings = [dialect.encoding] if dialect.encoding else likely_encodings(file, path)
    for encoding in encodings:
        try:
            return _read(pieces(file, path, encoding), path, request, dialect)
        except csv.Error as error:
            raise ValueError(
                f"{path} cannot be split ({error}). Look for an unclosed quote."
            ) from None
        except UnicodeError:
            continue
    raise ValueError(
        f"{path} is not text in {' or '.join(encodings)}. Pass encoding=; for another format, "
        "load it with pandas and use Events.from_frame."
    )


def _read(texts: Iterator[str], path: Path, request: Request, dialect: Dialect) -> Table:
    head, n_lines = "", dialect.skip_lines + SNIFFED_LINES
    while len(head.split("\n", n_lines)) <= n_lines and (more := next(texts, None)) is not None:
        head += more
    layout = find_layout(head, path, dialect, request.roles["time"])
    header = Header(path, layout.names, layout.width, layout.delimiter)
    positions, filters = request.positions(header), request.filters(header)
    check_nothing_is_skipped(layout, positions["time"], path)

    body: Iterator[str] = chain(head.split("\n", layout.skipped)[layout.skipped :], texts)
    announced: list[int] = []
    if header.is_taq:
        body = (_without_trailer(text, announced) for text in body)
    parts, n_rows = [], 0
    for columns, lines in _split(body, path, layout, sorted({*positions.values(), *filters})):
        n_rows += lines.size
        if filters:
            kept = np.all([matching(columns[k], wanted) for k, wanted in filters.items()], axis=0)
            columns, lines = {k: columns[k].thinned(kept) for k in positions.values()}, lines[kept]
        parts.append((columns, lines))
    if announced and sum(announced) != n_rows:
        warn(
            f"The last line of {path} announces {sum(announced):,} records, but it has {n_rows:,}. "
            "Unless it was cut on purpose, fetch it again."
        )
    joined = {role: Text.joined([part[k] for part, _ in parts]) for role, k in positions.items()}
    return Table(header, positions, joined, np.concatenate([lines for _, lines in parts]))


def _without_trailer(text: str, announced: list[int]) -> str:
    """Daily TAQ files end with a line that counts their records."""
    start = text.rstrip("\n").rfind("\n") + 1
    if match := _TAQ_TRAILER.match(text, start):
        announced.append(int(match[1]))
        return text[:start] + text[match.end() :]
    return text


def _split(
    body: Iterator[str], path: Path, layout: Layout, used: list[int]
) -> Iterator[tuple[dict[int, Text], np.ndarray]]:
    """The ``used`` columns and the line numbers of each piece's rows, without blank ones."""
    width, delimiter = layout.width, layout.delimiter
    slots = np.full(width, -1)
    slots[used] = np.arange(len(used))
    # A delimiter at the end of the header announces no column.
    least = width - (layout.names is not None and not layout.names[-1] and width - 1 not in used)
    stand_in = delimiter if delimiter.isascii() else _UNIT_SEPARATOR
    rest, line = b"", layout.skipped + 1
    for text in body:
        source = rest + text.replace(delimiter, stand_in).encode()
        data = np.empty((len(used) + 1, len(source)), np.uint8)
        array = np.frombuffer(source, np.uint8)
        lines = np.empty(np.count_nonzero(array == ord("\n")), np.int64)
        ends = np.zeros((len(used), lines.size + 1), np.int64)
        n_rows, n_bytes, n_lines, fault, count = split_rows(
            array, ord(stand_in), slots, least, data, ends, lines
        )
        columns = {
            position: Text(data[k, : ends[k, n_rows]].copy(), ends[k, : n_rows + 1])
            for k, position in enumerate(used)
        }
        if stand_in != delimiter:
            columns = {
                position: Text.of([s.replace(stand_in, delimiter) for s in column.strings()])
                for position, column in columns.items()
            }
        yield columns, lines[:n_rows] + line
        rest, line = source[n_bytes:], line + n_lines
        if fault == SWALLOWS_ROWS:
            raise ValueError(
                f"A quote in line {line} of {path} runs on to line {line + count} and would "
                "swallow the rows between. Close or remove it."
            )
        if fault == WRONG_WIDTH:
            raise ValueError(
                f"Line {line} of {path} has {count} fields, not {width}, when split at "
                f"{delimiter!r}. Mend that line, quote fields that hold the delimiter, or pass "
                "delimiter= or decimal=."
            )
        if len(rest) > _LONGEST_ROW:
            break
    if rest:
        raise ValueError(f"A quote in line {line} of {path} is never closed. Close or remove it.")
