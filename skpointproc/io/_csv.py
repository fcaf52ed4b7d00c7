"""Delimited text: finding its layout, and splitting it into columns with `pyarrow.csv`.

`read_delimited` finds the delimiter and the header in the first lines. `BlockParser` then splits
each block of lines and keeps the columns in use, as text. It also keeps the line of every row, and
refuses the ragged rows and unclosed quotes that pyarrow would misread.
"""

import csv
import re
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..events._columns import fold
from ._dates import strptime
from ._table import (
    SPACES,
    Batch,
    Header,
    Numbers,
    Options,
    Selection,
    Table,
    lengths,
    trimmed,
)

# In order of preference: commas also serve as decimal marks, and spaces split dates from times.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_ROW_NAMES = "row.names"
# A number or an ISO 8601 stamp; any other date or time; a date and a time with a space between.
_VALUE = re.compile(
    r"\s*([+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?|\d{4}-\d\d-\d\d([T ]\d[\d:.Z+ -]*)?)\s*"
)
_DATE_OR_TIME = re.compile(r"(\d+[-/. ]\w+[-/. ]\d+|\d\d?:\d\d|\d{8}[T ]\d{6}).*")
_SPACED_STAMP = re.compile(
    r"\d[-/. ]\w+[-/. ]\d\d+ \d\d?:\d\d|:\d\d(\.\d+)? [AP]M"
    r"|(\d days?|[A-Z][a-z]{2} +\d\d?) \d\d?:\d\d"
)
_TAQ_TRAILER = re.compile(rb"END\|\d{8}\|(\d+)[| ]*$", re.MULTILINE)
# After this many stamps of one length, a shorter one at the very end has been truncated.
_MIN_EQUAL_ROWS = 100
# A quote that is still open after this many bytes is taken as never closed.
_MAX_ROW_BYTES = 2**20
# One row of so many ascending numbers is hardly one event.
_MIN_ROW_VECTOR = 10
_N_THREADS = 2
# pyarrow splits at one byte, so this stands in for a delimiter of several.
_UNIT_SEPARATOR = "\x1f"
# Control characters after a field, such as the one that ends files from DOS, are no part of it.
_TRAILING = SPACES + "".join(map(chr, range(32)))

# The fields of the lines above the header, by line number.
Titles = dict[int, list[str]]


class Text(NamedTuple):
    """A text file as blocks of whole lines in UTF-8, of which ``head`` is already read.

    ``sample`` has the first lines that are not blank, by their number from 0; ``is_short`` says
    that the file has no others. Once ``rest`` is exhausted, ``unterminated`` holds the last line
    if the file did not end in a newline.
    """

    path: str
    head: bytes
    rest: Iterator[bytes]
    sample: dict[int, str]
    is_short: bool
    unterminated: list[str]


def read_delimited(text: Text, options: Options) -> Table:
    """Read the columns in use, as text."""
    path = text.path
    if text.is_short and len(text.sample) == 1 and (table := _row_vector(text, options)):
        return table
    try:
        header, titles = _find_header(text.sample, path, options)
    except csv.Error as error:
        raise ValueError(f"{path} cannot be split ({error}). Look for an unclosed quote.") from None
    if _header_is_an_event(header, options):
        header = header._replace(names=None, n_lines=header.n_lines - 1)
    selection = Selection(header, options)
    time = selection.positions["time"]
    _refuse_skipped_events(header, titles, time)

    below_header = text.head.split(b"\n", header.n_lines)[header.n_lines :]
    body: Iterator[bytes] = chain(below_header, text.rest)
    announced: list[int] = []
    if header.is_taq:
        body = _without_trailer(body, announced)
    parser = BlockParser(header, selection.used, options.extra_fields)
    table = selection.collect(parser.batches(filter(None, body)))
    if text.unterminated:
        _refuse_truncated_stamp(table, text.unterminated[0])
    if announced and sum(announced) != table.n_unfiltered:
        raise ValueError(
            f"The last line of {path} announces {sum(announced):,} records, but it has "
            f"{table.n_unfiltered:,}. Fetch it again; if it was cut on purpose, remove that line."
        )
    return table


def _row_vector(text: Text, options: Options) -> Table | None:
    """A single line of ascending numbers is the stamps of one stream, as MATLAB writes them."""
    ((number, line),) = text.sample.items()
    path = text.path
    others = [column for role, column in options.roles.items() if role != "time"]
    if options.fields or options.where or any(column is not None for column in others):
        return None
    delimiter = options.delimiter or next((mark for mark in "\t;|," if mark in line), " ")
    fields = [
        field.strip() for field in line.strip(delimiter + " ").split(delimiter.strip(" ") or None)
    ]
    if len(fields) < 3:
        return None
    stamps = pa.chunked_array([fields], pa.string())
    if not (np.diff(Numbers(stamps, options.decimal, lambda _: path).floats) >= 0).all():
        return None
    if options.roles["time"] is not None:
        if len(fields) < _MIN_ROW_VECTOR:
            return None
        raise ValueError(
            f"{path} is one row of {len(fields):,} ascending numbers. If they are all stamps, "
            "leave time= out; if it is one event, name its other columns."
        )
    selection = Selection(Header(path, None, 1, delimiter, number, is_text=True), options)
    return selection.collect([Batch({0: stamps}, pd.Index(np.full(len(stamps), number + 1)))])


def _without_trailer(blocks: Iterable[bytes], announced: list[int]) -> Iterator[bytes]:
    """Drop the closing line of a Daily TAQ file, and append its record count to ``announced``."""
    for text in blocks:
        if match := _TAQ_TRAILER.match(text, text.rstrip(b"\n").rfind(b"\n") + 1):
            announced.append(int(match[1]))
        yield text[: match.start()] + text[match.end() :] if match else text


def _refuse_truncated_stamp(table: Table, last_line: str) -> None:
    """Refuse a file that ends in a stamp shorter than those before it, which have one length."""
    text = table.columns["time"][-_MIN_EQUAL_ROWS - 1 :]
    sizes = lengths(text)
    last = text[-1].as_py() if len(text) else ""
    is_short = sizes.size > _MIN_EQUAL_ROWS and sizes[-1] < sizes[:-1].min() == sizes[:-1].max()
    # Whole numbers that descend lose a digit now and then.
    is_count = last.isdigit() and text[0].as_py().isdigit() and sizes[0] < 8
    if is_short and last_line.endswith(last) and not is_count:
        raise ValueError(
            f"The file ends within the time {last!r} in "
            f"{table.place('time')(table.locations.size - 1)}. Fetch it again, or remove that "
            "line. If it is whole, end it with a newline."
        )


# The delimiter and the header


def _find_header(lines: dict[int, str], path: str, options: Options) -> tuple[Header, Titles]:
    """Find the delimiter, and the header below any title or comment. ``lines`` count from 0.

    The header is a line that names the time column, or else the last line above the data if it has
    enough fields. The data begin at the first line that holds a number or a stamp.
    """
    time = options.roles["time"]
    delimiter = options.delimiter or _guess_delimiter(list(lines.values()), options)
    comments = {n: line for n, line in lines.items() if line.lstrip().startswith("#")}
    rows = {n: _fields(line, delimiter) for n, line in lines.items() if n not in comments}
    with_values = [n for n, row in rows.items() if any(map(_VALUE.fullmatch, row))]
    with_values = with_values or [
        n for n, row in rows.items() if any(map(_DATE_OR_TIME.fullmatch, row))
    ]
    wanted = fold(time) if isinstance(time, str) else "time"
    named = [n for n, row in rows.items() if wanted in map(fold, row) and n not in with_values[1:]]

    def headed_by(header: int, names: list[str]) -> tuple[Header, Titles]:
        above = {n + 1: row for n, row in rows.items() if n < header}
        below = [(lines[n], row) for n, row in rows.items() if n > header]
        names = [_ROW_NAMES, *names] if _has_row_names(below, len(names), delimiter) else names
        return Header(path, names, len(names), delimiter, header + 1, is_text=True), above

    if named:
        header = max(named[:3], key=lambda n: len(rows[n]))
        return headed_by(header, rows[header])
    first = with_values[0] if with_values else min(lines) + 1
    if first - 1 in comments:  # numpy.savetxt writes its header as a comment
        names = _fields(comments[first - 1].lstrip("# "), delimiter)
        if wanted in map(fold, names):
            return headed_by(first - 1, names)
    widths = Counter(len(rows[n]) for n in with_values or rows)
    width = max(widths, key=widths.__getitem__, default=1)
    above = [n for n in rows if n < first]
    is_named = isinstance(time, str) or (isinstance(time, list | tuple) and str in map(type, time))
    below = [(lines[n], rows[n]) for n in rows if n >= first]
    n_names = width - _has_row_names(below, width - 1, delimiter)
    if above and (len(rows[above[-1]]) >= n_names or is_named):
        return headed_by(above[-1], rows[above[-1]])
    titles = {n + 1: rows[n] for n in above}
    return Header(path, None, width, delimiter, first, is_text=True), titles


def _guess_delimiter(lines: list[str], options: Options) -> str:
    """The delimiter that splits most lines into the same number of fields."""
    data = [line for line in lines if not line.lstrip().startswith("#")] or lines
    # Decimal commas can sit beside comma delimiters only inside quotes.
    comma_is_taken = options.decimal == "," and not any('"' in line for line in data)
    best = ";" if comma_is_taken else ","
    best_share = 0.0
    for delimiter in _DELIMITERS:
        if delimiter == "," and comma_is_taken:
            continue
        if delimiter == " " and (best_share or _splits_stamps(data, options)):
            break
        # In reverse, so that a tie goes to the data rather than to the titles above them.
        widths = Counter(len(_fields(line, delimiter)) for line in reversed(data))
        width, count = widths.most_common(1)[0]
        if width > 1 and count / len(data) > best_share + 0.25:
            best = delimiter
            best_share = count / len(data)
    return best


def _splits_stamps(lines: list[str], options: Options) -> bool:
    """Whether spaces part dates from times, and nothing says that those are two columns."""
    bare = re.sub('"[^"]*"', "", lines[-1])
    is_spaced = " " in (options.time_format or "") and '"' not in lines[-1]
    if options.has_dates or not (is_spaced or _SPACED_STAMP.search(bare)):
        return False
    rows = [[*map(fold, _fields(line, " "))] for line in lines]
    return not any({"date", "time"} <= set(row) and len(row) == len(rows[-1]) for row in rows)


def _fields(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    if len(line) > csv.field_size_limit():  # only the start of a long field matters here
        line = re.sub(
            f'([^{re.escape(delimiter)}"]{{999}})[^{re.escape(delimiter)}"]+', r"\1", line
        )
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [field.strip() for field in row]


def _has_row_names(rows: list[tuple[str, list[str]]], n_names: int, delimiter: str) -> bool:
    """R's write.table begins each row with its name, quoted or a count, and not the header."""
    if not rows or any(len(row) != n_names + 1 or not row[-1] for _, row in rows):
        return False
    firsts = [row[0] for _, row in rows]
    if all(line.startswith('"') for line, _ in rows):
        return len(set(firsts)) == len(firsts) and all(map(str.isdigit, firsts))
    # Between commas, a count and a further field could be one number with a decimal comma.
    return delimiter != "," and firsts == [str(k + 1) for k in range(len(firsts))]


def _header_is_an_event(header: Header, options: Options) -> bool:
    """Whether the line that was taken for a header holds a stamp such as "Jul 01 2024"."""
    if not (header.names and options.pattern):
        return False
    positions = Selection(header, options).positions
    fields = [
        header.names[positions[role]]
        for role in ("date", "time")
        if positions.get(role, header.width) < header.width
    ]
    return bool(strptime([fields[-1], " ".join(fields)], options.pattern).notna().any())


def _refuse_skipped_events(header: Header, titles: Titles, time: int) -> None:
    """Refuse a title or header that looks like an event, sound or damaged."""
    suspects = {n: row for n, row in titles.items() if len(row) == header.width}
    if header.names is not None:
        suspects[header.n_lines] = [name or "nan" for name in header.names]
    for line, row in suspects.items():
        if re.match(r"[+-]?\.?\d|(nan|nat|na|inf)$", fold(row[time])):
            raise ValueError(
                f"Line {line} of {header.path} stands above the first sound event, but looks like "
                "an event itself. Correct it, or pass over it with skip_lines=."
            )


# Splitting blocks of lines


class BlockParser:
    """Splits blocks of lines into the columns ``used``.

    A block is *regular* if each line is one whole row, and then only those columns are converted.
    In any other block all fields are read, to tell blank rows and quoted line breaks from ragged
    rows and unclosed quotes. A row must have between ``min_width`` and ``width`` fields.
    """

    def __init__(self, header: Header, used: list[int], extra_fields: str) -> None:
        self.path = header.path
        self.width = header.width
        self.delimiter = header.delimiter
        self.n_skipped = header.n_lines
        self.used = used
        self.ignores_extra = extra_fields == "ignore"
        # A delimiter at the end of the header announces no column.
        is_spare = header.names is not None and not header.names[-1] and self.width - 1 not in used
        self.min_width = self.width - 1 if is_spare else self.width
        self.separator = self.delimiter if self.delimiter.isascii() else _UNIT_SEPARATOR

    def batches(self, blocks: Iterable[bytes]) -> Iterator[Batch]:
        """The ``used`` columns of the rows that are not blank, from the blocks below the header."""
        rest = b""
        line = self.n_skipped + 1
        for block, parsed in self._parsed_ahead(blocks):
            if not rest and (columns := parsed.result()):
                n_lines = len(columns[self.used[0]])
                yield Batch(columns, pd.RangeIndex(line, line + n_lines))
            else:
                batch, n_lines = self._irregular(rest + block, line)
                # A quoted field may go on in the next block.
                rest = (rest + block).split(b"\n", n_lines)[-1]
                yield batch
            line += n_lines
            if len(rest) > _MAX_ROW_BYTES:
                break
        if rest:
            raise ValueError(
                f"A quote in line {line} of {self.path} is never closed. Close or remove it."
            )

    def _parsed_ahead(self, blocks: Iterable[bytes]) -> Iterator[tuple[bytes, Future]]:
        """Try each block as regular, in a thread. pyarrow's threads can deadlock on an error."""
        pending: deque[tuple[bytes, Future]] = deque()
        with ThreadPoolExecutor(_N_THREADS) as pool:
            for block in blocks:
                pending.append((block, pool.submit(self._regular, block)))
                if len(pending) > _N_THREADS:
                    yield pending.popleft()
            yield from pending

    def _is_padded(self, data: bytes) -> bool:
        """pyarrow knows neither runs of spaces as one delimiter, nor quotes after padding."""
        if self.delimiter == " ":
            is_gap = np.frombuffer(data, np.uint8) <= ord(" ")
            return bool(b"\t" in data or is_gap[0] or (is_gap[1:] & is_gap[:-1]).any())
        gaps = [gap for gap in (b" ", b"\t") if gap.decode() != self.delimiter and gap in data]
        is_before_quote = b'"' in data and any(gap + b'"' in data for gap in gaps)
        return is_before_quote or self.delimiter != self.separator

    def _unpadded(self, data: bytes) -> bytes:
        """With one separator between fields, and what is in quotes as it was."""
        if not self._is_padded(data):
            return data
        text = data.decode()
        delimiter = self.delimiter
        padding = " \t".replace(delimiter, "")
        start = rf"(?<![^{re.escape(delimiter)}\n])[{padding}]*+"
        start = r"(?<![^ \t\n])" if delimiter == " " else start
        parts = re.split(start + '("(?:[^"]++|"")*+"?)', text) if '"' in text else [text]
        unquoted = "\0".join(parts[::2]).replace(delimiter, self.separator)
        if delimiter == " ":
            lines = pc.ascii_trim_whitespace(pa.array(unquoted.split("\n")))
            unquoted = "\n".join(pc.binary_join(pc.ascii_split_whitespace(lines), " ").to_pylist())
        parts[::2] = unquoted.split("\0")
        return "".join(parts).encode()

    def _parse(
        self, data: bytes, width: int, used: Iterable[int] = (), on_other_width: Any = None
    ) -> pa.Table:
        names = [str(position) for position in range(width)]
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data), column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_other_width,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[position] for position in used],
            ),
        )

    def _regular(self, block: bytes) -> dict[int, pa.ChunkedArray] | None:
        """None unless each line is one whole row. Only the columns in use are converted."""
        data = self._unpadded(block)
        # A quote that is left open swallows this empty line, which shows in the count.
        probe = b"\n" if b'"' in data else b""
        try:
            table = self._parse(data + probe, self.width, self.used)
        except pa.ArrowInvalid:
            return None
        n_rows = len(table) - len(probe)
        if probe and n_rows != np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")):
            return None
        columns = {k: trimmed(table[str(k)], _TRAILING)[:n_rows] for k in self.used}
        none_is_blank = any(lengths(column).all() for column in columns.values())
        return columns if none_is_blank else None

    def _irregular(self, block: bytes, line: int) -> tuple[Batch, int]:
        """The rows of any block, and the number of lines before a quote that is left open."""
        # The last row is this empty line, or else the one with the open quote.
        fields, row, position = self._all_fields((data := self._unpadded(block)) + b"\n")
        n_rows = row.max()

        def per_row(values: np.ndarray) -> np.ndarray:
            return np.bincount(row, values)[:n_rows].astype(int)

        breaks = pc.count_substring(fields, "\n").to_numpy()
        lines = line + np.append(0, np.cumsum(1 + per_row(breaks)))
        swallows = per_row(breaks) > 0
        raw = data.decode().split("\n") if swallows.any() else []
        for k in np.flatnonzero(swallows):
            swallows[k] = self._has_stray_quotes(raw[lines[k] - line : lines[k + 1] - line])
        fields = trimmed(fields, _TRAILING)
        is_filled = lengths(fields) > 0
        widths = np.bincount(row)[:n_rows]
        is_kept = per_row(is_filled) > 0
        is_long = (per_row(is_filled & (position >= self.width)) > 0) & (not self.ignores_extra)
        is_ragged = (widths < self.min_width) | is_long
        if (faulty := swallows | (is_kept & is_ragged)).any():
            k = faulty.argmax()
            if swallows[k]:
                raise ValueError(
                    f"A quote in line {lines[k]} of {self.path} runs on to line {lines[k + 1] - 1} "
                    "and would swallow the rows between. Close or remove it."
                )
            message = (
                f"Line {lines[k]} of {self.path} has {widths[k]} fields, not {self.width}, when "
                f"split at {self.delimiter!r}. Mend that line, quote fields that hold the "
                "delimiter, or pass delimiter= or decimal=."
            )
            if is_long[k]:
                message += (
                    " To pass over fields beyond the last column, pass extra_fields='ignore'."
                )
            raise ValueError(message)
        columns = {}
        of_kept_row = np.append(is_kept, False)[row]
        for wanted in self.used:
            chosen = np.flatnonzero(of_kept_row & (position == wanted))
            columns[wanted] = fields.take(chosen[np.argsort(row[chosen], kind="stable")])
        return Batch(columns, pd.Index(lines[:-1][is_kept])), int(lines[-1]) - line

    def _has_stray_quotes(self, lines: list[str]) -> bool:
        """Whether the quote that ends a field of several lines rather opens one, in a later row."""
        try:
            row = next(
                csv.reader((f"{line}\n" for line in lines), delimiter=self.separator, strict=True)
            )
        except csv.Error:  # text follows that quote
            return True
        return any(
            "\n" in field and field.endswith(self.separator) and self.separator != " "
            for field in row
        )

    def _all_fields(self, data: bytes) -> tuple[pa.ChunkedArray, np.ndarray, np.ndarray]:
        """Every field, its row and its position. pyarrow takes rows of one width at a time."""
        others: defaultdict[int, dict[int, str]] = defaultdict(dict)

        def set_aside(row: pyarrow.csv.InvalidRow) -> str:
            others[row.actual_columns][row.number - 1] = row.text
            return "skip"

        width = data[: data.index(b"\n")].count(self.separator.encode()) + 1
        tables = [self._parse(data, width, on_other_width=set_aside)]
        rows = [np.array(list(texts)) for texts in others.values()]
        n_rows = len(tables[0]) + sum(map(len, rows))
        rows.insert(0, np.delete(np.arange(n_rows), list(chain.from_iterable(others.values()))))
        for n_fields, texts in others.items():
            tables.append(self._parse("\n".join(texts.values()).encode(), n_fields))
        chunks = [chunk for table in tables for column in table.columns for chunk in column.chunks]
        shapes = [(numbers, table.num_columns) for numbers, table in zip(rows, tables, strict=True)]
        return (
            pa.chunked_array([pa.concat_arrays(chunks)]),
            np.concatenate([np.tile(numbers, n) for numbers, n in shapes]),
            np.concatenate([np.repeat(np.arange(n), numbers.size) for numbers, n in shapes]),
        )
