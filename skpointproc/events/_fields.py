"""From columns of text to stamps, marks and labels."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd

from ._stamps import Notation, Place, Stamps, parse_iso, parse_stamps

_MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none"]
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_DATE = re.compile(r"\d+[-/]\w+[-/]\d|\d+\.\d+\.\d|\d:\d\d")
# A float tells apart all decimals of this many digits.
_FLOAT_DIGITS = 15


def _with_points(texts: pd.Series, decimal: str | None, place: Place) -> pd.Series:
    """Numbers with a point as the decimal mark."""
    if decimal is None:
        commas = texts[texts.str.contains(",", regex=False)]
        if commas.empty:
            return texts
        if commas.str.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}").all():
            row = texts.index.get_loc(commas.index[0])
            raise ValueError(
                f"The comma of {commas.iloc[0]!r} in {place(row)} may mark decimals or thousands. "
                "Pass decimal=',' for decimals, or save the file without thousands separators."
            )
    if decimal == ".":
        return texts
    # A point beside decimal commas groups thousands; swapping the two gets such a number refused.
    return texts.str.translate(str.maketrans(",.", ".,"))


def _numbers(texts: pd.Series, decimal: str | None, place: Place, what: str) -> pd.Series:
    numbers = _with_points(texts, decimal, place)
    valid = numbers.str.fullmatch(_NUMBER).to_numpy(bool)
    if not valid.all():
        row = int(valid.argmin())
        raise ValueError(
            f"The {what} {texts.iloc[row]!r} in {place(row)} is not a plain number. Correct or "
            f"remove that line ({(~valid).sum()} in all), or name another column with {what}=."
        )
    return numbers


def text_to_stamps(texts: pd.Series, decimal: str | None, place: Place) -> Stamps:
    if _DATE.search(texts.iloc[0]):
        return parse_iso(texts.to_numpy(object), place)
    numbers = _numbers(texts, decimal, place, "time").to_numpy(object)
    try:
        return Stamps(numbers.astype(np.int64), Notation())
    except (ValueError, OverflowError):
        floats = parse_stamps(numbers.astype(float), None)
    # Stamps such as epoch seconds with nine decimals have more digits than a float.
    largest = float(np.abs(floats.values).max())
    if largest < 10 ** (_FLOAT_DIGITS - 9):
        return floats
    exact = [Decimal(number) for number in numbers]
    decimals = max(0, *(-int(number.normalize().as_tuple().exponent) for number in exact))
    if largest * 10.0 ** min(decimals, 20) < 10**_FLOAT_DIGITS:
        return floats
    if decimals <= 9 and largest * 10**decimals < 2**62:
        whole = np.array([int(number.scaleb(decimals)) for number in exact])
        return Stamps(whole, Notation(decimals=decimals))
    for row, (number, value) in enumerate(zip(exact, floats.values.tolist(), strict=True)):
        # Digits that only spell out a float, in full or in short, are no loss.
        if abs(Decimal(value) - number) > Decimal(1).scaleb(int(number.as_tuple().exponent)):
            raise ValueError(
                f"The time {texts.iloc[row]!r} in {place(row)} has more digits than 64 bits hold. "
                "Subtract an origin from the stamps, or round them to nanoseconds."
            )
    return floats


def text_to_marks(texts: pd.Series, decimal: str | None, place: Place) -> np.ndarray:
    missing = texts.str.lower().isin(_MISSING).to_numpy()
    numbers = _numbers(texts.mask(missing, "0"), decimal, place, "mark")
    return np.where(missing, np.nan, numbers.to_numpy(object).astype(float))


def check_labels(texts: pd.Series, place: Place, what: str) -> np.ndarray:
    empty = (texts == "").to_numpy()
    if empty.any():
        raise ValueError(f"There is no {what} in {place(int(empty.argmax()))}. Fill it in.")
    return texts.to_numpy(object)


def text_to_labels(texts: np.ndarray) -> np.ndarray:
    """Whole numbers if all labels are such; "007" and "NA" stay names."""
    codes, names = pd.factorize(texts)
    if all(re.fullmatch(r"-?(0|[1-9]\d{0,17})(\.0*)?", name) for name in names):
        return np.array([int(name.partition(".")[0]) for name in names])[codes]
    return texts
