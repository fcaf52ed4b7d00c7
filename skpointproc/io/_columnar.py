"""Formats that name their columns and need no splitting: Parquet, Feather, frames and JSON Lines.

Each is read in batches of rows, and only the columns in use are kept. The first three keep their
types. The values of JSON are kept as text, like the fields of a delimited file.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._checks import listing
from ..events._columns import fold, frame_column
from ._table import Batch, Header, Options, Selection, Table

_BATCH_ROWS = 2**20
_MAGIC_NUMBERS = {b"PAR1": "Parquet", b"ARROW1": "Feather", b"\xff" * 4: "an Arrow stream"}
# Nanoseconds in 64 bits reach this many milliseconds to either side of 1970.
_MAX_MILLISECONDS = 2**63 // 10**6
# Numbers stay text: pyarrow's reader would round a long stamp to a float.
_JSON_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)

# From the positions of some columns to their rows, in batches.
Reader = Callable[[list[int]], Iterable[list[Any]]]


def read_columnar(file: IO[bytes], path: str, options: Options) -> Table:
    """Read a Parquet or Feather file."""
    kind = columnar_format(file)
    try:
        names, read = _parquet(file, path) if kind == "Parquet" else _arrow(file, kind == "Feather")
        return _collect(path, names, read, options)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(
            f"{path} cannot be read as {kind} ({error}). Fetch it again if it is damaged, or name "
            "columns of plain numbers, dates or text."
        ) from None


def columnar_format(file: IO[bytes]) -> str | None:
    """The name of the format, if the file begins like Parquet or Feather."""
    start = file.read(6)
    file.seek(0)
    return next((name for magic, name in _MAGIC_NUMBERS.items() if start.startswith(magic)), None)


def _parquet(file: IO[bytes], path: str) -> tuple[list[str], Reader]:
    from pyarrow.parquet import ParquetFile  # slow to import

    source = ParquetFile(file)
    names = source.schema_arrow.names
    metadata = source.schema_arrow.pandas_metadata or {}
    zones = {
        c["field_name"]: (c["metadata"] or {}).get("timezone") for c in metadata.get("columns", ())
    }

    def exceeds_nanoseconds(columns: list[str]) -> bool:
        """Spark's INT96 stamps overflow silently where nanoseconds cannot reach their years."""
        coarse = ParquetFile(file, coerce_int96_timestamp_unit="ms").read(columns).columns
        extremes = (pc.max(pc.abs(column.cast("int64"))).as_py() or 0 for column in coarse)
        return max(extremes) >= _MAX_MILLISECONDS

    def read(used: list[int]) -> Iterator[list[Any]]:
        wanted = [names[k] for k in used]
        if repeated := [name for name in wanted if names.count(name) > 1]:
            raise ValueError(f"{path} has several columns {repeated[0]!r}. Rename all but one.")
        int96 = [c.path for c in source.schema if c.physical_type == "INT96" and c.path in wanted]
        reader = source
        if int96 and exceeds_nanoseconds(int96):
            reader = ParquetFile(file, coerce_int96_timestamp_unit="us")
        for rows in reader.iter_batches(_BATCH_ROWS, columns=wanted):
            # They are instants in UTC, unless pandas says otherwise.
            yield [
                rows[name].cast(pa.timestamp(rows[name].type.unit, zones.get(name, "UTC")))
                if name in int96
                else rows[name]
                for name in wanted
            ]

    return _with_index(source.schema_arrow, read)


def _with_index(schema: pa.Schema, read: Reader) -> tuple[list[str], Reader]:
    """Name the index that pandas stored as `read_frame` does. A range is in its metadata alone."""
    names = list(schema.names)
    ranges = {}
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict):
            if index["name"] is not None and fold(index["name"]) not in map(fold, names):
                ranges[len(names)] = index
                names.append(str(index["name"]))
        elif index.startswith("__index_level_") and "time" not in map(fold, names):
            is_temporal = pa.types.is_temporal(schema.field(index).type)
            names[names.index(index)] = "time" if is_temporal else index

    def read_all(used: list[int]) -> Iterator[list[Any]]:
        stored = [k for k in used if k not in ranges] or [0]
        start = 0
        for arrays in read(stored):
            rows = np.arange(start, start := start + len(arrays[0]))
            columns = {k: pa.array(r["start"] + r["step"] * rows) for k, r in ranges.items()}
            columns |= zip(stored, arrays, strict=True)
            yield [columns[k] for k in used]

    return names, read_all


def _arrow(file: IO[bytes], is_feather: bool) -> tuple[list[str], Reader]:
    source = (pa.ipc.open_file if is_feather else pa.ipc.open_stream)(file)
    batches = map(source.get_batch, range(source.num_record_batches)) if is_feather else source
    return _with_index(source.schema, lambda used: ([rows[k] for k in used] for rows in batches))


def read_frame(frame: Any, path: str, options: Options) -> Table:
    """Read a frame of pandas, polars or pyarrow. A named index, or one of times, is a column."""
    is_arrow = isinstance(frame, pa.Table)
    names = [str(name) for name in (frame.column_names if is_arrow else frame.columns)]
    columns = [frame.column(k) if is_arrow else frame_column(frame, k) for k in range(len(names))]
    for level, name in enumerate(frame.index.names if isinstance(frame, pd.DataFrame) else ()):
        index = frame.index.get_level_values(level)
        name = "time" if name is None and index.dtype.kind in "mM" else name
        if name is not None and fold(name) not in map(fold, names):
            names.append(str(name))
            columns.append(index)

    def as_arrow(k: int) -> Any:
        column = columns[k]
        if is_arrow:
            return column
        try:
            return column.to_arrow() if hasattr(column, "to_arrow") else pa.array(column)
        except (pa.ArrowException, OverflowError) as error:
            raise ValueError(
                f"The column {names[k]!r} of {path} is not of one type ({error}). Convert it, as "
                "with astype(str)."
            ) from None

    return _collect(path, names, lambda used: [[as_arrow(k) for k in used]], options)


def _collect(path: str, names: list[str], read: Reader, options: Options) -> Table:
    selection = Selection(Header(path, names, len(names)), options)
    # If folders give all the columns in use, one is still needed to count the rows.
    stored = selection.used or [0]

    def batches() -> Iterator[Batch]:
        start = 0
        for arrays in read(stored):
            size = len(arrays[0])
            columns = dict(zip(stored, arrays, strict=True))
            yield Batch(
                {k: _filterable(columns[k]) for k in selection.used},
                pd.RangeIndex(start, start + size),
            )
            start += size

    return selection.collect(batches())


def _filterable(array: Any) -> pa.ChunkedArray:
    column = array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
    # Arrow cannot filter views of strings.
    kind = column.type
    if pa.types.is_dictionary(kind) and str(kind.value_type) == "string_view":
        return column.cast(pa.dictionary(kind.index_type, pa.string(), kind.ordered))
    return column.cast(pa.string()) if str(kind) == "string_view" else column


# JSON Lines


def read_json_lines(blocks: Iterable[bytes], path: str, options: Options) -> Table:
    """The columns are the keys that occur in the first block, and those that are asked for."""
    records = _records(blocks, path, options.skip_lines)
    first = next(records)
    names = list(dict.fromkeys(key for record in first.values() for key in record))
    # A key that is asked for may be missing from the first lines.
    asked = [*options.fields.values(), options.roles["mark"]]
    late = [k for k in asked if isinstance(k, str) and fold(k) not in map(fold, names)]
    names += dict.fromkeys(late)
    selection = Selection(Header(path, names, len(names), is_text=True), options)
    seen: set[str] = set()

    def batch(rows: dict[int, dict[str, Any]]) -> Batch:
        seen.update(*rows.values())
        texts = {k: [_text(row.get(names[k])) for row in rows.values()] for k in selection.used}
        columns = {k: pa.chunked_array([text], pa.string()) for k, text in texts.items()}
        return Batch(columns, pd.Index(list(rows)))

    table = selection.collect(map(batch, chain([first], records)))
    if absent := [key for key in late if key not in seen]:
        raise ValueError(
            f"No line of {path} has the key {absent[0]!r}; there are {listing(sorted(seen))}. "
            "Name one of those."
        )
    for key in sorted(seen.difference(names)):
        if fold(key) in options.roles and fold(key) not in table.positions:
            raise ValueError(
                f"The key {key!r} is missing from the first lines of {path}. Add it to them, or if "
                "it holds marks, name it with mark=."
            )
    return table


def _records(blocks: Iterable[bytes], path: str, n_skipped: int) -> Iterator[dict[int, dict]]:
    """Yield the objects of each block, by the number of their line."""
    number = 0
    for block in blocks:
        rows = {}
        for line in block.decode().split("\n")[:-1]:
            number += 1
            if number > n_skipped and line.strip():
                if (record := json_object(line)) is None:
                    raise ValueError(
                        f"Line {number} of {path} is no JSON object. Mend or remove it."
                    )
                rows[number] = _flattened(record)
        if rows:
            yield rows


def json_object(line: str) -> dict[str, Any] | None:
    """The object that the line holds, or None if it holds anything else."""
    try:
        record = _JSON_DECODER.decode(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _flattened(record: dict[str, Any]) -> dict[str, Any]:
    """With the keys of nested objects joined by dots."""
    return {
        f"{key}.{inner}" if inner else key: leaf
        for key, value in record.items()
        for inner, leaf in (_flattened(value) if isinstance(value, dict) else {"": value}).items()
    }


def _text(value: Any) -> bytes | None:
    """JSON allows half of a surrogate pair, which UTF-8 cannot hold, and which stays escaped."""
    text = value if isinstance(value, str | None) else json.dumps(value)
    return None if text is None else text.encode(errors="backslashreplace")
