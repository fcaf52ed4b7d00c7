"""From a column of text to numbers, as stamps or as marks."""

import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ..._core.digits import INVALID, LONG, WHOLE, read_numbers, to_floats
from .._stamps import Notation, Place, Stamps, parse_stamps
from ._text import Text

_MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none"]
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A float tells apart all decimals of this many digits.
_FLOAT_DIGITS = 15
# How binary formats with unsigned stamps, such as Databento's, write a missing one.
_NO_STAMP = 2**64 - 1


class Numbers(NamedTuple):
    """Row ``i`` is ``digits[i] / 10**places[i]``, unless its kind is INVALID or LONG."""

    text: Text
    kinds: np.ndarray
    digits: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, text: Text, decimal: str | None, place: Place) -> "Numbers":
        text = text.trimmed()
        return cls(
            text, *read_numbers(*text.for_digits(), ord(decimal or _decimal_mark(text, place)))
        )

    def exact(self, row: int) -> Decimal:
        return Decimal(self.text.at(row).replace(",", "."))

    def floats(self) -> tuple[np.ndarray, np.ndarray]:
        """The nearest floats, and which are further off than the last digit written."""
        values, misses = to_floats(self.digits, self.places)
        for row in np.flatnonzero(np.isnan(values) | (self.kinds == LONG)).tolist():
            number = self.exact(row)
            values[row] = value = float(number)
            last = Decimal(1).scaleb(int(number.as_tuple().exponent))
            misses[row] = abs(Decimal(value) - number) > last
        return values, misses

    def refuse(self, invalid: np.ndarray, place: Place, what: str) -> None:
        if invalid.any():
            row = int(invalid.argmax())
            raise ValueError(
                f"The {what} {self.text.at(row)!r} in {place(row)} is not a plain number. Correct "
                f"or remove that line ({invalid.sum()} in all), or name another column with "
                f"{what}=."
            )


def _decimal_mark(text: Text, place: Place) -> str:
    commas = text.ends.searchsorted(np.flatnonzero(text.data == ord(",")), "right") - 1
    if not commas.size:
        return "."
    if all(_GROUPED.fullmatch(text.at(row)) for row in commas):
        raise ValueError(
            f"The comma of {text.at(commas[0])!r} in {place(commas[0])} may mark decimals or "
            "thousands. Pass decimal=',' for decimals, or save the file without thousands "
            "separators."
        )
    return ","


def numbers_to_stamps(numbers: Numbers, place: Place) -> Stamps:
    numbers.refuse(numbers.kinds == INVALID, place, "time")
    if (numbers.kinds == WHOLE).all():
        return Stamps(numbers.digits, Notation())
    values, misses = numbers.floats()
    numbers.refuse(np.isinf(values), place, "time")
    if (unset := values == float(_NO_STAMP)).any():
        raise ValueError(
            f"The time in {place(int(unset.argmax()))} is {_NO_STAMP}, which stands for a missing "
            f"one. Remove such lines ({unset.sum()} in all), or name another column with time=."
        )
    floats, largest = parse_stamps(values, None), float(np.abs(values).max())
    # Stamps such as epoch seconds with nine decimals have more digits than a float.
    decimals = int(numbers.places.max(initial=0, where=numbers.digits != 0))
    if largest * 10.0 ** min(decimals, 9) < 10**_FLOAT_DIGITS and (decimals <= 9 or largest < 1e6):
        return floats
    if decimals <= 9 and largest * 10**decimals < 2**62:
        shifts = (decimals - numbers.places).clip(0, 18).astype(np.int64)
        return Stamps(numbers.digits * 10**shifts, Notation(decimals=decimals))
    # Digits that only spell out a float, in full or in short, are no loss.
    if misses.any():
        row = int(misses.argmax())
        raise ValueError(
            f"The time {numbers.text.at(row)!r} in {place(row)} has more digits than 64 bits hold. "
            "Subtract an origin from the stamps, or round them to nanoseconds."
        )
    return floats


def equally_exact(parts: list[Stamps]) -> list[Stamps]:
    """Short decimals as integers too, where those of another file are too long for floats."""

    def as_integers(stamps: Stamps) -> Stamps:
        for decimals in range(10 if stamps.values.dtype.kind == "f" else 0):
            whole = np.rint(stamps.values * 10**decimals)
            if np.abs(whole).max() < 2**53 and (whole / 10**decimals == stamps.values).all():
                return Stamps(whole.astype(np.int64), Notation(decimals=decimals))
        return stamps

    is_long = any(p.values.dtype.kind == "i" and p.notation.decimals for p in parts)
    return [*map(as_integers, parts)] if is_long else parts


def text_to_marks(text: Text, decimal: str | None, place: Place) -> np.ndarray:
    numbers = Numbers.of(text, decimal, place)
    marks, missing = numbers.floats()[0], numbers.kinds == INVALID
    if missing.any():
        words = numbers.text.thinned(missing).distinct()
        invalid = missing.copy()
        invalid[missing] = np.array([w.lower() not in _MISSING for w in words.names])[words.codes]
        numbers.refuse(invalid, place, "mark")
        marks[missing] = np.nan
    return marks
