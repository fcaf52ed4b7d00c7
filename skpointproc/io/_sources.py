"""What the caller hands to `read_events`: paths, folders, patterns, open files and frames."""

import glob
import io
import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from .._checks import brief, listing
from ..events._columns import as_labels, fold, is_frame, plain
from ..events._stamps import is_a
from ._columnar import columnar_format, read_columnar, read_frame
from ._delimited import read_text
from ._options import Options
from ._table import Table

PathLike = str | os.PathLike


class Source(NamedTuple):
    """``constants`` are the columns that folders such as ``day=3`` stand for.

    A file that was named itself, and is no part of a folder or pattern, has them only on request.
    """

    name: str
    data: Any
    constants: dict[str, str]
    is_part: bool = False

    def read(self, options: Options) -> Table | None:
        """None for a file without a line."""
        named = [*options.roles.values(), *options.fields.values(), *(options.where or {})]
        named = [fold(name) for own in named for name in as_labels(own)]
        known = {k: v for k, v in self.constants.items() if self.is_part or fold(k) in named}
        options = replace(options, constants=known)
        if _is_table(self.data):
            return read_frame(self.data, self.name, options)
        if not isinstance(self.data, PathLike):
            # The caller's file stays open, and is read from where it stands.
            content = self.data.read()
            if isinstance(content, str):
                content, options = content.encode(), replace(options, encoding="utf-8")
            return self._read_file(io.BytesIO(content), options)
        path = Path(self.data).expanduser()
        # Opened by its descriptor the file has no name, so xopen goes by the content alone.
        with path.open("rb", buffering=0) as raw, open(raw.fileno(), "rb", closefd=False) as file:
            return self._read_file(file if file.seekable() else io.BytesIO(file.read()), options)

    def _read_file(self, file: IO[bytes], options: Options) -> Table | None:
        if columnar_format(file):
            return read_columnar(file, self.name, options)
        return read_text(file, self.name, options)


def _is_table(item: Any) -> bool:
    return is_frame(item) or isinstance(item, pa.Table)


def _is_source(item: Any) -> bool:
    return isinstance(item, PathLike) or _is_table(item) or hasattr(item, "read")


def sources_of(given: Any, are_streams: bool) -> dict[Hashable, list[Source]]:
    """The parts of each table, by its label."""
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
        name = f"{'the frame' if _is_table(item) else 'the open file'}{f' {label}' * (not is_one)}"
        tables.append(_expanded(label) if isinstance(label, str) else [Source(name, item, {})])
    names = [source.name for parts in tables for source in parts]
    if len(set(names)) < len(names):
        raise ValueError(f"A file is listed twice among {listing(names)}. List each once.")
    if is_one and are_streams:
        return {source.name: [source] for source in tables[0]}
    return dict(
        zip(map(plain, given) if isinstance(given, Mapping) else labels, tables, strict=True)
    )


def _constants(folders: Iterable[str]) -> dict[str, str]:
    return dict(unquote(folder).split("=", 1) for folder in folders if "=" in folder)


def _expanded(name: str) -> list[Source]:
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
