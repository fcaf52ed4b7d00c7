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


class Layout(NamedTuple):
    """``skipped`` lines come before the data. Without a header, ``names`` is None."""

    delimiter: str
    names: list[str] | None
    width: int
    skipped: int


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
        except UnicodeDecodeError:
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
    for magic, module in ((b"\x1f\x8b", gzip), (b"BZh9", bz2), (b"\xfd7zXZ", lzma)):
        if data.startswith(magic):
            return module.decompress(data)
    return data


def _fields(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    return [f.strip() for f in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _guess_delimiter(lines: list[str]) -> str:
    """The delimiter that splits most lines into the same number of fields."""
    data = [line for line in lines if not line.lstrip().startswith("#")] or lines
    best, best_share = ",", 0.0
    for delimiter in _DELIMITERS:
        if delimiter == " " and (best_share or any(_CLOCK_TIME.search(line) for line in data)):
            break
        # The last lines speak for the data, whatever titles stand above it.
        widths = Counter(len(_fields(line, delimiter)) for line in reversed(data))
        width, count = widths.most_common(1)[0]
        if width > 1 and count / len(data) > best_share + 0.25:
            best, best_share = delimiter, count / len(data)
    return best


def find_layout(text: str, path: Path, delimiter: str | None, time: Any) -> Layout:
    """Find the delimiter, and the header below any title or comment."""
    head = text.split("\n", _SNIFFED_LINES)[:_SNIFFED_LINES]
    lines = {number: line for number, line in enumerate(head) if line.strip(' \t,;|"')}
    if not lines:
        raise ValueError(f"{path} is empty. Check the path and the export.")
    delimiter = delimiter or _guess_delimiter(list(lines.values()))
    rows = {number: _fields(line, delimiter) for number, line in lines.items()}
    is_comment = {number: line.lstrip().startswith("#") for number, line in lines.items()}
    with_values = [
        number
        for number, row in rows.items()
        if not is_comment[number] and any(_VALUE.fullmatch(field) for field in row)
    ]
    wanted = fold(time) if isinstance(time, str) else "time"
    named = [
        number
        for number, row in rows.items()
        if not is_comment[number] and wanted in map(fold, row) and number not in with_values[1:]
    ]
    if named:
        header = max(named[:3], key=lambda number: len(rows[number]))
        return Layout(delimiter, rows[header], len(rows[header]), header + 1)

    first = with_values[0] if with_values else min(rows) + 1
    width = Counter(len(rows[n]) for n in with_values or rows).most_common(1)[0][0]
    above = [number for number in rows if number < first]
    if above and is_comment[above[-1]]:
        # numpy.savetxt writes its header as a comment.
        names = _fields(lines[above[-1]].lstrip("# "), delimiter)
        if wanted in map(fold, names):
            return Layout(delimiter, names, len(names), first)
    above = [number for number in above if not is_comment[number]]
    if above and (len(rows[above[-1]]) >= width or isinstance(time, str)):
        return Layout(delimiter, rows[above[-1]], len(rows[above[-1]]), above[-1] + 1)
    return Layout(delimiter, None, width, first)


def read_table(text: str, path: Path, layout: Layout, used: list[int]) -> pd.DataFrame:
    """The ``used`` columns as stripped text, indexed by line number, without blank rows."""
    try:
        # One spare column admits a trailing delimiter, and shows a row whose fields have slipped.
        table = pd.read_csv(
            io.StringIO("".join(text.split("\n", layout.skipped)[layout.skipped :])),
            sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
            header=None,
            names=range(layout.width + 1),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        cause = re.sub(r"(?<=line )\d+", lambda n: str(int(n[0]) + layout.skipped), str(error))
        raise _ragged(path, layout, cause.split("error: ")[-1].strip()) from None
    if not isinstance(table.index, pd.RangeIndex):
        raise _ragged(path, layout, f"line {layout.skipped + 1} has more")
    table.index += layout.skipped + 1
    spare = table.index[table.pop(layout.width).str.strip() != ""]
    if len(spare):
        raise _ragged(path, layout, f"line {spare[0]} has more")
    chosen = pd.DataFrame({column: table[column].str.strip() for column in used})
    suspects = table[chosen[used[0]] == ""]
    blank = [line for line, *row in suspects.itertuples() if not "".join(row).strip()]
    return chosen.drop(index=blank)


def _ragged(path: Path, layout: Layout, cause: str) -> ValueError:
    return ValueError(
        f"{path} does not split into {layout.width} fields at {layout.delimiter!r}: {cause}. Mend "
        "that line, quote fields that hold the delimiter, or pass delimiter=."
    )
