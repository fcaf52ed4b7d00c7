"""From the bytes of a delimited file to a table of text."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._checks import listing
from ._columns import fold

# In order of preference: commas also serve as decimal marks, and spaces split dates from times.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_SNIFFED_LINES = 200
_VALUE = re.compile(
    r"\s*([+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?|\d{4}-\d\d-\d\d([T ]\d[\d:.Z+ -]*)?)\s*"
)
_CLOCK_TIME = re.compile(r"\d\d \d\d:\d\d")


class Dialect(NamedTuple):
    """What the caller stated about the files."""

    delimiter: str | None
    decimal: str | None
    encoding: str | None
    skip_lines: int


class Layout(NamedTuple):
    """``skipped`` lines come before the data, among them ``titles`` by line number.

    Without a header, ``names`` is None.
    """

    delimiter: str
    names: list[str] | None
    width: int
    skipped: int
    titles: dict[int, list[str]]


def read_text(path: Path, encoding: str | None) -> str:
    try:
        data = _unpack(path.read_bytes(), path)
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"{path} is a damaged archive ({error}). Fetch it again.") from None
    if encoding is not None:
        candidates = [encoding]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        candidates = ["utf-16"]
    elif b"\0" in data[:2]:
        candidates = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    else:
        candidates = ["utf-8", "cp1252"]
    for candidate in candidates:
        try:
            text = data.decode(candidate).removeprefix("\ufeff")
        except (UnicodeDecodeError, LookupError):
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    raise ValueError(
        f"{path} is not text in {' or '.join(candidates)}. Pass encoding=; for another format, "
        "load it with pandas and use Events.from_frame."
    )


def _unpack(data: bytes, path: Path) -> bytes:
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [m for m in archive.namelist() if not re.search(r"/$|^__MACOSX/", m)]
            if len(members) != 1:
                raise ValueError(
                    f"{path} holds {listing(members)}, not one delimited file. Unpack it, or save "
                    "it as CSV."
                )
            return archive.read(members[0])
    for magic, module in ((b"\x1f\x8b", gzip), (b"BZh[1-9]1AY", bz2), (b"\xfd7zXZ", lzma)):
        if re.match(magic, data):
            return module.decompress(data)
    return data


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _fields(line: str, delimiter: str) -> list[str]:
    return [field.strip() for field in next(_reader([line], delimiter))]


def _guess_delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that splits most lines into the same number of fields."""
    data = [line for line in lines if not line.lstrip().startswith("#")] or lines
    # Decimal commas can sit beside comma delimiters only inside quotes.
    comma_is_taken = decimal == "," and not any('"' in line for line in data)
    best, best_share = ";" if comma_is_taken else ",", 0.0
    for delimiter in _DELIMITERS:
        if delimiter == "," and comma_is_taken:
            continue
        if delimiter == " " and (best_share or any(_CLOCK_TIME.search(line) for line in data)):
            break
        # The last lines speak for the data, whatever titles stand above it.
        widths = Counter(len(_fields(line, delimiter)) for line in reversed(data))
        width, count = widths.most_common(1)[0]
        if width > 1 and count / len(data) > best_share + 0.25:
            best, best_share = delimiter, count / len(data)
    return best


def find_layout(text: str, path: Path, dialect: Dialect, time: Any) -> Layout:
    """Find the delimiter, and the header below any title or comment."""
    skip = dialect.skip_lines
    head = text.split("\n", skip + _SNIFFED_LINES)[skip : skip + _SNIFFED_LINES]
    lines = {n: line for n, line in enumerate(head, skip) if line.strip(' \t,;|"')}
    if not lines:
        raise ValueError(f"{path} is empty. Check the path and the export.")
    delimiter = dialect.delimiter or _guess_delimiter(list(lines.values()), dialect.decimal)
    comments = {n: line for n, line in lines.items() if line.lstrip().startswith("#")}
    rows = {n: _fields(line, delimiter) for n, line in lines.items() if n not in comments}
    with_values = [n for n, row in rows.items() if any(map(_VALUE.fullmatch, row))]
    wanted = fold(time) if isinstance(time, str) else "time"
    named = [n for n, row in rows.items() if wanted in map(fold, row) and n not in with_values[1:]]

    def headed_by(header: int, names: list[str]) -> Layout:
        above = {n + 1: row for n, row in rows.items() if n < header}
        return Layout(delimiter, names, len(names), header + 1, above)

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
    if above and (len(rows[above[-1]]) >= width or isinstance(time, str)):
        return headed_by(above[-1], rows[above[-1]])
    return Layout(delimiter, None, width, first, {n + 1: rows[n] for n in above})


def check_nothing_is_skipped(layout: Layout, time: int, path: Path) -> None:
    """Refuse a title or header that looks like an event, sound or damaged."""
    suspects = {n: row for n, row in layout.titles.items() if len(row) == layout.width}
    if layout.names is not None:
        suspects[layout.skipped] = [name or "nan" for name in layout.names]
    for line, row in suspects.items():
        if re.match(r"[+-]?\.?\d|(nan|nat|na|inf)$", fold(row[time])):
            raise ValueError(
                f"Line {line} of {path} stands above the first sound event, but looks like an "
                "event itself. Correct it, or pass over it with skip_lines=."
            )


def read_table(text: str, path: Path, layout: Layout, used: list[int]) -> pd.DataFrame:
    """The ``used`` columns as stripped text, indexed by line number, without blank rows."""
    body = islice(io.StringIO(text), layout.skipped, None)
    reader, width = _reader(body, layout.delimiter), layout.width
    # A delimiter at the end of the header announces no column.
    least = width - (layout.names is not None and not layout.names[-1] and width - 1 not in used)
    pick, rows, lines, end = itemgetter(*used), [], [], layout.skipped
    for row in reader:
        line, end = end + 1, layout.skipped + reader.line_num
        if end > line and any(f.count(layout.delimiter) >= width - 1 for f in row if "\n" in f):
            raise ValueError(
                f"A quote in line {line} of {path} runs on to line {end} and would swallow the "
                "rows between. Close or remove it."
            )
        if not (row and row[0].strip()) and not "".join(row).strip():
            continue
        if len(row) != width and (len(row) < least or "".join(row[width:]).strip()):
            raise ValueError(
                f"Line {line} of {path} has {len(row)} fields, not {width}, when split at "
                f"{layout.delimiter!r}. Mend that line, quote fields that hold the delimiter, or "
                "pass delimiter= or decimal=."
            )
        rows.append(pick(row))
        lines.append(line)
    table = pd.DataFrame(rows, index=lines, columns=used, dtype=object)
    return table.map(str.strip).astype(object)
