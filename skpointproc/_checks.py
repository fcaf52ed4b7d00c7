"""Checks of scalar parameters, and warnings that point at the caller's line."""

import inspect
import math
import os
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

import numpy as np

from .exceptions import ModelWarning

# Of permutations or simulations that are each a pass over the data.
MAX_REPLICATES = 10**5
_PACKAGE = os.path.dirname(__file__) + os.sep
_COLLECTED: ContextVar[list[Warning] | None] = ContextVar("notes", default=None)


@contextmanager
def noted_warnings() -> Iterator[list[Warning]]:
    """Collect this thread's `warn` calls; ``warnings.catch_warnings`` is not thread-safe."""
    notes: list[Warning] = []
    token = _COLLECTED.set(notes)
    try:
        yield notes
    finally:
        _COLLECTED.reset(token)


def warn(message: str, category: type[Warning] = ModelWarning) -> None:
    """Issue a warning from the first frame outside this package."""
    if (notes := _COLLECTED.get()) is not None:
        notes.append(category(message))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Sequence[Any], max_shown: int = 20) -> str:
    """Format labels for a message."""
    shown = ", ".join(map(brief, items[:max_shown]))
    return shown if len(items) <= max_shown else f"{shown} and {len(items) - max_shown} more"


def brief(value: Any) -> str:
    """Its ``repr``, cut to a length that suits a message."""
    text = repr(value)
    return text if len(text) <= 300 else f"{text[:60]}... ({len(text):,} characters)"


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def check_positive(value: Any, name: str, at_most: float = math.inf) -> float:
    if not (is_number(value) and 0 < value <= at_most and math.isfinite(value)):
        limit = "" if at_most == math.inf else f" of at most {at_most:g}"
        raise ValueError(f"{name} must be a positive, finite number{limit}; got {value!r}.")
    return float(value)


def check_number(value: Any, name: str, sign: str = "") -> float:
    """``sign`` may be "positive" or "non-negative"."""
    if sign == "positive":
        return check_positive(value, name)
    if not (is_number(value) and math.isfinite(value)) or (sign and value < 0):
        raise ValueError(
            f"{name} must be a {sign + ', ' if sign else ''}finite number; got {value!r}."
        )
    return float(value)


def check_level(level: Any) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def check_count(value: Any, name: str, at_least: int, at_most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < at_least:
        raise ValueError(f"{name} must be an integer of at least {at_least}; got {value!r}.")
    if int(value) > at_most:
        raise ValueError(f"{name} must be at most {int(at_most):,}; got {value:,}. Lower it.")
    return int(value)


def check_flag(value: Any, name: str) -> bool:
    """0 and 1 pass too, but no text: "False" would count as true."""
    if not (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_choice(value: Any, name: str, choices: Collection[str], remedy: str = "") -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(list(choices))}; got {value!r}.{remedy}")
    return value


def check_n_jobs(n_jobs: Any) -> int | None:
    if n_jobs is None:
        return None
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None, a number of threads or -1 for all; got {n_jobs!r}.")
    return int(n_jobs)
