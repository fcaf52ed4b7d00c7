"""Moving events at random."""

from typing import Any

import numpy as np

from .._checks import warn
from ..events import Events
from ..events._clock import Duration
from ..events._columns import as_labels
from ..events._events import replace_stamps
from ..events._stamps import Stamps, refine_notation
from ..events._views import SortedEvents
from ..exceptions import ClockWarning
from ..simulate._run import make_generator
from ._base import StatelessTransformer


class Jitter(StatelessTransformer):
    r"""Move each event by an independent, uniform amount, within its window.

    With a ``width`` :math:`w` the move lies between :math:`-w / 2` and :math:`w / 2`, and is
    reflected at the window's ends. That blurs all timing finer than :math:`w` and keeps slow
    changes of the rates, as a surrogate for data without a sharp lag. Without one, each event goes
    to a time in the tick that starts at its stamp, which breaks ties; that needs 20 events.

    Rows keep their order, so they may no longer be sorted. Datetimes come back in nanoseconds, and
    integers with up to nine decimals, as far as 64 bits hold them.

    Parameters
    ----------
    width : duration, optional
        In seconds (or a timedelta, or a string such as ``"5ms"``) for datetimes and for `Events`
        with a unit; otherwise in the unit of the stamps.
    streams : label or list of labels, optional
        The streams to move. By default all.
    random_state : int, Generator or RandomState, optional
        With an integer, the result does not depend on the order of the rows.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import Jitter
    >>> events = Events([3, 4] * 10, window=(0, 10))
    >>> parted = Jitter(random_state=0).fit_transform(events).times
    >>> len(set(parted)), parted[:4].astype(int).tolist()
    (20, [3, 4, 3, 4])
    """

    def __init__(
        self, width: Duration | None = None, *, streams: Any = None, random_state: Any = None
    ) -> None:
        self.width = width
        self.streams = streams
        self.random_state = random_state

    def _checked(self) -> np.random.Generator:
        # A generator of its own, so that a seed shared with a simulator repeats none of its draws.
        is_seed = isinstance(self.random_state, int | np.integer)
        return make_generator([self.random_state, 0x717] if is_seed else self.random_state)

    def _check_training(self, events: Events) -> None:
        if self.streams is not None:
            SortedEvents(events).require_streams(as_labels(self.streams))

    def _transform(self, events: Events, rng: np.random.Generator) -> Events:
        view = SortedEvents(events)
        clock, codes = view.clock, view.row_codes
        if not len(events) or (self.width is None and not clock.timescale.gridded):
            return events
        if self.width is None and not clock.timescale.rounded:
            warn(
                f"{len(events)} stamps are too few to show their tick, and stay put. Set width.",
                ClockWarning,
            )
            return events
        notation, factor = refine_notation(
            Stamps(view.row_stamps, clock.notation), view.stored_windows.bounds
        )
        values, bounds = view.row_stamps * factor, view.stored_windows.bounds * factor
        length = clock.step if self.width is None else clock.parse_length(self.width, "width")
        width, is_whole = float(length * factor), values.dtype.kind == "i"
        if is_whole and width < 2:
            raise ValueError(
                "These stamps cannot hold a move so small. Raise width, or subtract an origin from "
                "the stamps and pass them as numbers."
            )
        low, high = bounds[view.row_windows].T
        if is_whole and bounds.dtype.kind == "f":
            low, high = np.ceil(low).astype(np.int64), np.floor(high).astype(np.int64)
        before, after = (values - low).astype(float), (high - values).astype(float)

        keys = [codes, view.row_ticks, view.row_windows]
        draws = np.empty(len(events))
        order = np.lexsort(keys if events.marks is None else [events.marks, *keys])
        draws[order] = rng.random(len(events))
        if self.width is None:
            # A tick that would outlast its window is moved back into it.
            first = np.maximum(np.minimum(after - width, 0), -before)
            moves = first + draws * np.minimum(width, after - first)
        else:
            moves = _reflected((draws - 0.5) * width, before, after)
            moves += 0.5 * is_whole
        if self.streams is not None:
            is_moved = np.array([name in as_labels(self.streams) for name in events.stream_names])
            moves *= is_moved[codes]
        moved = np.clip(values + (np.floor(moves).astype(int) if is_whole else moves), low, high)
        stamps = Stamps(moved, notation, 0.0 if is_whole else float(np.finfo(float).eps))
        return replace_stamps(events, stamps, bounds, clock.origin * factor)


def _reflected(moves: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Reflect the moves into ``[-before, after]``, which preserves a uniform distribution."""
    length = before + after
    place = np.mod(moves + before, 2 * length, out=np.zeros(moves.size), where=length > 0)
    folded = np.minimum(place, 2 * length - place) - before
    return np.where((moves < -before) | (moves > after), folded, moves)
