"""A column of text, held as bytes end to end, so that no row needs an object of its own."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.rows import as_words, words
from .._columns import Labels, code_type
from .._stamps import Place

_WHOLE = re.compile(r"-?(0|[1-9]\d{0,17})(\.0*)?")


class Text(NamedTuple):
    """Row ``i`` is the UTF-8 in ``data[ends[i]:ends[i + 1]]``."""

    data: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, strings: Sequence[str]) -> "Text":
        rows = [string.encode() for string in strings]
        ends = np.cumsum([0, *map(len, rows)], dtype=np.int64)
        return cls(np.frombuffer(b"".join(rows), np.uint8).copy(), ends)

    @property
    def size(self) -> int:
        return self.ends.size - 1

    def for_digits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.data, as_words(self.data), self.ends

    def at(self, row: int) -> str:
        return self.data[self.ends[row] : self.ends[row + 1]].tobytes().decode()

    def strings(self) -> list[str]:
        return [self.at(row) for row in range(self.size)]

    def thinned(self, kept: np.ndarray) -> "Text":
        lengths = np.diff(self.ends)
        return Text(self.data[np.repeat(kept, lengths)], np.append(0, np.cumsum(lengths[kept])))

    def trimmed(self) -> "Text":
        """Without any padding of non-breaking spaces, which spreadsheets leave."""
        if self.data.max(initial=0) < 128:
            return self
        return Text.of([string.strip() for string in self.strings()])

    def distinct(self) -> Labels:
        """The rows as codes of their trimmed strings, in order of appearance."""
        codes, _ = pd.factorize(words(*self, 0), size_hint=1024)
        for skipped in range(7, int(np.diff(self.ends).max(initial=0)), 7):
            more, seen = pd.factorize(words(*self, skipped))
            codes, _ = pd.factorize(codes * seen.size + more)
        examples = np.empty(codes.max(initial=-1) + 1, int)
        examples[codes] = np.arange(codes.size)
        return _merged(codes, [self.at(row).strip() for row in examples])


class Growing:
    """An array that is added to. Its spare room is never touched, and so takes no memory."""

    def __init__(self, first: np.ndarray) -> None:
        self._buffer, self.size = first, first.size

    def extend(self, values: np.ndarray) -> None:
        end = self.size + values.size
        if end > self._buffer.size:
            filled, self._buffer = self.array(), np.empty(max(2 * end, 2**22), values.dtype)
            self._buffer[: self.size] = filled
        self._buffer[self.size : end], self.size = values, end

    def array(self) -> np.ndarray:
        return self._buffer[: self.size]


class GrowingText:
    def __init__(self) -> None:
        self.data, self.ends = map(Growing, Text.of([]))

    def extend(self, text: Text) -> None:
        self.ends.extend(text.ends[1:] + self.data.size)
        self.data.extend(text.data)

    def text(self) -> Text:
        return Text(self.data.array(), self.ends.array())


def _merged(codes: np.ndarray, names: list) -> Labels:
    """With one code for names that are equal."""
    recode, distinct = pd.factorize(np.array(names, object))
    return Labels(recode.astype(code_type(len(distinct)))[codes], tuple(distinct))


def text_to_labels(text: Text, place: Place, what: str) -> Labels:
    labels = text.distinct()
    if "" in labels.names:
        row = int((labels.codes == labels.names.index("")).argmax())
        raise ValueError(f"There is no {what} in {place(row)}. Fill it in.")
    return labels


def join_labels(parts: Sequence[Labels]) -> Labels:
    """The labels of several files, sorted. They are whole numbers if all are; "007" is a name."""
    names: list = [name for part in parts for name in part.names]
    if all(map(_WHOLE.fullmatch, names)):
        names = [int(name.partition(".")[0]) for name in names]
    recode, distinct = pd.factorize(np.array(names, object), sort=True)
    tables = np.split(
        recode.astype(code_type(len(distinct))), np.cumsum([len(p[1]) for p in parts])
    )
    codes = [table[part.codes] for table, part in zip(tables, parts, strict=False)]
    return Labels(np.concatenate(codes), tuple(distinct))
