"""From what the caller hands to `read_events` to one `Table` for each file.

`sources_of` expands folders and patterns. `Source.read` opens a file, and its content decides the
format, whatever its name. xopen decompresses, and Beautiful Soup's UnicodeDammit names the
encoding.
"""

import codecs
import glob
import io
import json
import os
import re
import sys
import zipfile
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from .._checks import brief, listing
from ..events._columns import as_labels, fold, is_frame, plain
from ..events._stamps import is_a
from ._columnar import columnar_format, json_object, read_columnar, read_frame, read_json_lines
from ._csv import Text, read_delimited
from ._table import Options, Table

PathLike = str | os.PathLike

# Large enough to hide the cost of a call of pyarrow, and small enough for the processor's cache.
BLOCK_SIZE = 2**21
# A line of this many bytes holds millions of stamps.
MAX_LINE = 2**25
# The format, the delimiter and the header are found from this many lines.
_N_SAMPLE_LINES = 200
# The encoding is told from this many bytes.
_ENCODING_SAMPLE = 2**26
# How Hive writes a missing key, and the frame with which pzstd begins.
_NO_PARTITION, _SKIPPABLE_FRAME = "__HIVE_DEFAULT_PARTITION__", b"P*M\x18"


def sources_of(given: Any, are_streams: bool) -> dict[Hashable, list["Source"]]:
    """The files that make up each table, by the table's label."""
    if is_a(given, "polars", "LazyFrame"):
        raise ValueError("A LazyFrame holds no rows yet. Pass frame.collect().")
    is_one = _is_source(given) or not np.iterable(given)
    items = [given] if is_one else [*(given.values() if isinstance(given, Mapping) else given)]
    if not items or not all(map(_is_source, items)):
        raise ValueError(
            "path_or_paths must be a path, an open file, a frame, a list of them or a mapping to "
            f"them; got {brief(items)}."
        )
    labels = [os.fspath(item) if isinstance(item, PathLike) else k for k, item in enumerate(items)]
    tables = []
    for label, item in zip(labels, items, strict=True):
        if isinstance(label, str):
            tables.append(_expanded(label))
        else:
            noun = "the frame" if _is_table(item) else "the open file"
            tables.append([Source(noun if is_one else f"{noun} {label}", item, {})])
    names = [source.name for parts in tables for source in parts]
    if len(set(names)) < len(names):
        raise ValueError(f"A file is listed twice among {listing(names)}. List each once.")
    if is_one and are_streams:
        return {source.name: [source] for source in tables[0]}
    return dict(
        zip(map(plain, given) if isinstance(given, Mapping) else labels, tables, strict=True)
    )


def _expanded(name: str) -> list["Source"]:
    """The file itself, or the files in a folder, or those that match a pattern."""
    path = os.path.expanduser(name)
    is_folder = os.path.isdir(path)
    if not is_folder and (os.path.lexists(path) or glob.escape(path) == path):
        return [Source(name, name, _constants(Path(path).parts[:-1]))]
    pattern = os.path.join(glob.escape(path), "**") if is_folder else path
    sources = []
    for found in sorted(filter(os.path.isfile, glob.glob(pattern, recursive=True))):
        *folders, _ = steps = Path(os.path.relpath(found, path) if is_folder else found).parts
        # Spark leaves files such as _SUCCESS beside the data.
        if not (is_folder and any(step.startswith("_") for step in steps)):
            sources.append(Source(found, found, _constants(folders), is_part=True))
    if not sources:
        raise FileNotFoundError(
            f"There is no file {'in' if is_folder else 'like'} {name}. Check the path."
        )
    return sources


def _constants(folders: Iterable[str]) -> dict[str, str]:
    """The keys and values of Hive partitioning, as in the folder ``day=3``."""
    pairs = (unquote(folder).split("=", 1) for folder in folders if "=" in folder)
    return {key: value.replace(_NO_PARTITION, "") for key, value in pairs}


def _is_table(item: Any) -> bool:
    return is_frame(item) or isinstance(item, pa.Table)


def _is_source(item: Any) -> bool:
    return isinstance(item, PathLike) or _is_table(item) or hasattr(item, "read")


class Source(NamedTuple):
    """One file or frame. ``constants`` are the columns that folders such as ``day=3`` stand for.

    A file that was named itself, and is no part of a folder or pattern, has them only on request.
    """

    name: str
    data: Any
    constants: dict[str, str]
    is_part: bool = False

    def read(self, options: Options) -> Table | None:
        """The columns in use, or None for a file without a line."""
        named = [*options.roles.values(), *options.fields.values(), *(options.where or {})]
        named = [fold(name) for columns in named for name in as_labels(columns)]
        known = {k: v for k, v in self.constants.items() if self.is_part or fold(k) in named}
        options = replace(options, constants=known)
        if _is_table(self.data):
            return read_frame(self.data, self.name, options)
        if not isinstance(self.data, PathLike):
            # The caller's file stays open, and is read from where it stands.
            content = self.data.read()
            if isinstance(content, str):
                content = content.encode()
                options = replace(options, encoding="utf-8")
            return self._read_file(io.BytesIO(content), options)
        path = Path(self.data).expanduser()
        # Opened by its descriptor the file has no name, so xopen goes by the content alone.
        with path.open("rb", buffering=0) as raw, open(raw.fileno(), "rb", closefd=False) as file:
            return self._read_file(file if file.seekable() else io.BytesIO(file.read()), options)

    def _read_file(self, file: IO[bytes], options: Options) -> Table | None:
        with _as_archive(self.name):
            stream = file if columnar_format(file) else _decompressed(file, self.name)
            if is_columnar := columnar_format(stream):
                stream = file if stream is file else io.BytesIO(stream.read())
        return (read_columnar if is_columnar else _read_text)(stream, self.name, options)


# Text files


def _read_text(file: IO[bytes], path: str, options: Options) -> Table | None:
    """Read JSON Lines or delimited text. None if the file has only blank lines."""
    text = _open_text(file, path, options)
    if not text.sample:
        return None
    first = text.sample[min(text.sample)]
    # The line after a title is tried too, so that the error names that title.
    if any(
        json_object(line) is not None for line in islice(text.sample.values(), 2)
    ) and not first.rstrip().endswith("["):
        return read_json_lines(chain([text.head], text.rest), path, options)
    if re.match(r"\s*\[\s*(\{|$)", first):
        raise ValueError(
            f"{path} holds one JSON array, and a line for each event is needed. Write it with "
            "to_json(orient='records', lines=True), or pass the frame of pandas.read_json."
        )
    return read_delimited(text, options)


def _open_text(file: IO[bytes], path: str, options: Options) -> Text:
    """Read enough blocks for a sample of lines below ``skip_lines``."""
    unterminated: list[str] = []
    blocks = _terminated(_text_blocks(file, path, options.encoding), unterminated)
    n_wanted = min(options.skip_lines + _N_SAMPLE_LINES, sys.maxsize)
    n_found = 0
    pieces: list[bytes] = []
    while n_found < n_wanted and (block := next(blocks, b"")):
        pieces.append(block if pieces else block.removeprefix(codecs.BOM_UTF8))
        n_found += block.count(b"\n")
        if n_found > options.skip_lines and sum(map(len, pieces)) > MAX_LINE:
            break
    head = b"".join(pieces)
    lines = head.split(b"\n", n_wanted)[options.skip_lines : n_wanted]
    numbered = enumerate(map(bytes.decode, lines), options.skip_lines)
    sample = {number: line for number, line in numbered if line.strip(' \t,;|"')}
    return Text(path, head, blocks, sample, n_found < n_wanted, unterminated)


def _terminated(blocks: Iterable[bytes], unterminated: list[str]) -> Iterator[bytes]:
    """Add a newline after the last line if it has none, and then append it to ``unterminated``."""
    for block in blocks:
        if not block.endswith(b"\n"):
            unterminated.append(block[block.rfind(b"\n") + 1 :].decode())
            block += b"\n"
        yield block


def _text_blocks(file: IO[bytes], path: str, encoding: str | None) -> Iterator[bytes]:
    """Whole lines of UTF-8 that end in a plain newline, as the last line of the file need not."""
    from bs4 import UnicodeDammit  # slow to import

    expected = encoding or "one of UTF-8, UTF-16 and Windows-1252"
    try:
        if encoding is None:
            with _as_archive(path):
                sample = file.read(_ENCODING_SAMPLE)
                is_whole = len(sample) < _ENCODING_SAMPLE
                # Otherwise to the end of a line, and of a character of UTF-16.
                sample += b"" if is_whole else file.readline(MAX_LINE)
                file = io.BytesIO(sample) if is_whole else file
                file.seek(0)
            sample = sample if is_whole else sample[: len(sample) // 2 * 2]
            known = [json.detect_encoding(sample), "cp1252"]
            encoding = UnicodeDammit(sample, known).original_encoding
            encoding = encoding if encoding in known else known[0]
            del sample
        text = io.TextIOWrapper(file, encoding)
        while True:
            with _as_archive(path):
                block = text.read(BLOCK_SIZE) + (rest := text.readline(MAX_LINE))
            if len(rest) == MAX_LINE:
                raise ValueError(
                    f"{path} has a line of over {MAX_LINE >> 20} MB. Write one event in each line."
                )
            if "\0" in block:
                raise ValueError(
                    f"{path} is not text in {encoding}: it holds a NUL character. Remove it, or "
                    "pass encoding=; for another format, load it with pandas and use "
                    "Events.from_frame."
                )
            if not block:
                return
            yield block.encode()
    except UnicodeError:
        raise ValueError(
            f"{path} is not text in {expected}, or is "
            "damaged. Pass encoding=; for another format, load it with pandas and use "
            "Events.from_frame."
        ) from None


@contextmanager
def _as_archive(path: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # each codec has an error class of its own
        raise ValueError(f"{path} is a damaged archive ({error}). Fetch it again.") from error


def _decompressed(file: IO[bytes], path: str) -> IO[bytes]:
    from xopen import xopen  # slow to import

    is_zstd = file.read(4) == _SKIPPABLE_FRAME
    file.seek(0)
    stream: IO[bytes] = xopen(file, "rb", threads=0, format="zst" if is_zstd else None)
    if stream is file and zipfile.is_zipfile(file):
        stream = _only_member(zipfile.ZipFile(file), path)
    stream.seek(0)
    return stream


def _only_member(archive: zipfile.ZipFile, path: str) -> IO[bytes]:
    members = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
    if len(members) != 1:
        raise ValueError(
            f"{path} holds {listing(members)}, not one delimited file. Unpack it, or save it "
            "as CSV."
        )
    return archive.open(members[0])
