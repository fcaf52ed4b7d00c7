"""Which columns and rows of a file the caller wants."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._checks import listing
from .._columns import as_labels, find_column, fold
from .._stamps import Place
from ._text import Text

Column = str | int | None
_TIME_WORD = r"(?<![a-z])(date)?time(stamp)?s?(?![a-z])"


class Header(NamedTuple):
    """Without a header line, ``names`` is None."""

    path: Path
    names: list[str] | None
    width: int
    delimiter: str | None = None

    @property
    def is_taq(self) -> bool:
        """Whether it is that of a Daily TAQ file, whose stamps are packed."""
        return [*map(fold, (self.names or [])[:3])] == ["time", "exchange", "symbol"] and any(
            fold(name).replace("_", " ") == "sequence number" for name in self.names or []
        )

    @property
    def is_databento(self) -> bool:
        return {"ts_event", "rtype", "publisher_id"} <= set(self.names or [])


class Table(NamedTuple):
    """Columns by role, as text or as the arrays of a typed file; ``lines`` are for messages."""

    header: Header
    positions: dict[str, int]
    columns: dict[str, Any]
    lines: np.ndarray

    def place(self, role: str) -> Place:
        path, names, _, delimiter = self.header
        column = self.positions[role] if names is None else repr(names[self.positions[role]])
        word = "line" if delimiter else "row"
        return lambda row: f"{word} {self.lines[row]}, column {column}, of {path}"


@dataclass(frozen=True)
class Request:
    roles: dict[str, Column]
    where: Mapping[Column, Any]

    def positions(self, header: Header) -> dict[str, int]:
        found = {role: _position(header, name, role) for role, name in self.roles.items()}
        return {role: position for role, position in found.items() if position is not None}

    def filters(self, header: Header) -> dict[int, set[str]]:
        """For some columns, the texts of the rows to keep."""
        return {
            _position(header, name, "where") or 0: {str(value) for value in as_labels(values)}
            for name, values in self.where.items()
        }


def matching(text: Text, wanted: set[str]) -> np.ndarray:
    """Which rows hold one of the texts. 1.0 counts as 1, and true as True."""

    def spelled(name: str) -> str:
        is_boolean = name.lower() in ("true", "false")
        return name.lower() if is_boolean else re.sub(r"^(-?\d+)\.0*$", r"\1", name)

    labels, wanted = text.distinct(), set(map(spelled, wanted))
    found = [spelled(name) in wanted for name in labels.names]
    return np.array(found, bool)[labels.codes]


def _position(header: Header, wanted: Column, role: str) -> int | None:
    path, width = header.path, header.width
    if isinstance(wanted, int | np.integer):
        if not 0 <= wanted < width:
            hint = " (or pass delimiter=)" * (header.delimiter is not None)
            raise ValueError(f"{path} has {width} columns; {role}={wanted} counts from 0{hint}.")
        return int(wanted)
    if header.names is None and (wanted is not None or (role == "time" and width > 1)):
        raise ValueError(
            f"{path} has no header and {width} columns, split at {header.delimiter!r}. Give "
            f"columns by position, as in {role}=0, or correct that with skip_lines=, delimiter= or "
            "decimal=."
        )
    names = header.names or []
    try:
        position = find_column(names, wanted, role)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if position is not None or role != "time":
        return position
    likely = [i for i, name in enumerate(names) if re.search(_TIME_WORD, fold(name))]
    if width > 1 and len(likely) != 1:
        raise ValueError(f"{path} has the columns {listing(names)}. Name the stamps with time=.")
    return likely[0] if likely else 0
