"""The wanted columns of a Parquet file."""

from pathlib import Path
from typing import IO, Any

import numpy as np

from ._bytes import import_pyarrow
from ._request import Header, Request, Table, matching
from ._text import Text

_BATCH = 2**20


def read_parquet(file: IO[bytes], path: Path, request: Request, as_text: bool) -> Table:
    """Numbers and datetimes keep their type, unless numeric stamps are wanted ``as_text``."""
    pyarrow = import_pyarrow(path, "a Parquet file")
    try:
        source = pyarrow.parquet.ParquetFile(file)
        names = source.schema_arrow.names
        header = Header(path, names, len(names))
        positions, filters = request.positions(header), request.filters(header)
        needed = sorted({names[k] for k in (*positions.values(), *filters)})
        # Arrow cannot filter views of strings.
        types = {name: source.schema_arrow.field(name).type for name in needed}
        schema = pyarrow.schema(
            {n: "string" if str(t) == "string_view" else t for n, t in types.items()}
        )
        parts, lines, n_rows = [schema.empty_table()], [np.arange(0)], 0
        for records in source.iter_batches(_BATCH, columns=needed):
            batch = pyarrow.Table.from_batches([records]).select(needed).cast(schema)
            kept = np.ones(len(batch), bool)
            for k, wanted in filters.items():
                kept &= matching(_text(pyarrow, batch[names[k]].combine_chunks()), wanted)
            parts.append(batch.filter(kept) if filters else batch)
            lines.append(n_rows + np.flatnonzero(kept))
            n_rows += len(batch)
        table, columns = pyarrow.concat_tables(parts), {}
        for role, position in positions.items():
            column = table[names[position]].combine_chunks()
            is_number = not pyarrow.types.is_temporal(column.type)
            is_typed = role == "mark" or (role == "time" and not (as_text and is_number))
            array = _typed(pyarrow, column, role, header) if is_typed else None
            columns[role] = _text(pyarrow, column) if array is None else array
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(
            f"{path} cannot be read as Parquet ({error}). Fetch it again if it is damaged, or name "
            "columns of plain numbers, dates or text."
        ) from None
    return Table(header, positions, columns, np.concatenate(lines))


def _typed(pyarrow: Any, column: Any, role: str, header: Header) -> Any:
    """None for what is better read as text, which also names the row of a missing stamp."""
    types, kind = pyarrow.types, column.type
    if role == "mark":
        is_number = types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)
        return column.to_numpy(zero_copy_only=False).astype(float) if is_number else None
    if types.is_duration(kind) or types.is_timestamp(kind):
        return column.to_pandas()
    is_number = types.is_integer(kind) or types.is_floating(kind)
    return column.to_numpy() if is_number and not (column.null_count or header.is_taq) else None


def _text(pyarrow: Any, column: Any) -> Text:
    strings = pyarrow.compute.utf8_trim_whitespace(
        column.cast(pyarrow.large_string()).fill_null("")
    )
    if not len(strings):
        return Text.of([])
    _, offsets, data = strings.buffers()
    ends = np.frombuffer(offsets, np.int64)[strings.offset :][: len(strings) + 1]
    return Text(np.frombuffer(data, np.uint8)[ends[0] : ends[-1]].copy(), ends - ends[0])
