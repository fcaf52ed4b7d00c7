"""State as named, plain values, so that a pickle names no private class."""

from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, get_type_hints

from . import _format_1, _format_2, _format_3, _format_4

T = TypeVar("T")

FORMAT = 5
FORMAT_KEY = "_skpointproc_format"
# Each turns the state of its format into that of the next, given the names of the object's classes.
MIGRATIONS = {
    1: _format_1.migrate,
    2: _format_2.migrate,
    3: _format_3.migrate,
    4: _format_4.migrate,
}


class Versioned:
    """Pickles with the number of its format, and reads all earlier ones.

    Only a migration fills in what an older state lacks, a new parameter included, and it does so
    with literal values. So a change of a default never changes a stored object.
    """

    def __getstate__(self) -> dict[str, Any]:
        state = {**(super().__getstate__() or {}), FORMAT_KEY: FORMAT}  # type: ignore[dict-item]
        # What is computed when first read is not stored, so reading it changes no pickle.
        return state | {"_cache": {}} if "_cache" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state, kind = dict(state), type(self)
        stored = state.pop(FORMAT_KEY, 1)
        if stored > FORMAT:
            raise ValueError(
                f"This {kind.__name__} was stored by a later release of skpointproc, in format "
                f"{stored}, and this release reads formats up to {FORMAT}. Upgrade skpointproc."
            )
        classes = {
            base.__name__ for base in kind.__mro__ if base.__module__.split(".")[0] == "skpointproc"
        }
        for old in range(stored, FORMAT):
            state = MIGRATIONS[old](state, classes)
        getattr(super(), "__setstate__", vars(self).update)(state)


def as_plain(value: Any) -> Any:
    """With each named tuple or dataclass as a dict of its fields. No array is copied."""
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: as_plain(item) for name, item in value.items()}
    return [as_plain(item) for item in value] if isinstance(value, list) else value


def from_plain(kind: type[T], value: Any) -> T:
    """The named tuple or dataclass that `as_plain` was given."""
    hints = _records_in(kind)  # type: ignore[arg-type]
    return kind(**value | {name: from_plain(hint, value[name]) for name, hint in hints.items()})


@cache
def _records_in(kind: type) -> dict[str, type]:
    hints = get_type_hints(kind).items()
    return {name: hint for name, hint in hints if is_dataclass(hint) or hasattr(hint, "_fields")}
