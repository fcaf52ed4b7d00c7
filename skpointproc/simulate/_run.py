"""What all simulators share: checks, randomness, the shift and the recording clock."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._checks import check_positive
from ..events import Events
from ..events._adapters import in_time_order, stack_streams
from ..events._editing import replace_marks
from ..events._views import SortedEvents

MAX_EVENTS = 10**8
# Expected number of events lost by starting a finite time before 0.
MISSED_EVENTS = 1e-9


def check_array(values: Any, name: str, shape: tuple[int, ...], sign: str = "") -> np.ndarray:
    """Finite numbers of this shape, or one for all; ``sign`` is "positive" or "non-negative"."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    lowest = {"": -np.inf, "non-negative": 0.0, "positive": np.nextafter(0, 1)}[sign]
    fits = array.size == 1 or array.shape == shape
    if not (fits and np.isfinite(array).all() and (array >= lowest).all()):
        wanted = f"{sign} and finite" if sign else "finite"
        raise ValueError(
            f"{name} must be {wanted}, one number or an array of shape {shape}; got {values!r}."
        )
    return np.full(shape, array.item()) if array.size == 1 else array


def last_axis(values: Any) -> tuple[int, ...]:
    """The length of the third axis, if there is one. A ragged list is left to `check_array`."""
    return np.asarray(values, dtype=object).shape[2:3]


def check_terms(values: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Positive numbers per pair of streams; along a third axis, one list may serve all pairs."""
    is_list = len(shape) == 3 and np.asarray(values, dtype=object).ndim == 1
    given_shape = shape[2:] if is_list else shape
    return np.broadcast_to(check_array(values, name, given_shape, "positive"), shape)


def check_rates(values: Any, name: str) -> np.ndarray:
    """One rate per stream, which also sets the number of streams."""
    return check_array(values, name, (max(np.size(values), 1),), "non-negative")


def make_generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**32, size=4, dtype=np.uint32)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "random_state must be None, a non-negative integer, a Generator or a RandomState; got "
            f"{random_state!r}."
        ) from None


class Run:
    """One simulation. The process must be generated on ``[start, end]``, before the shift."""

    def __init__(
        self,
        n_streams: int,
        duration: float,
        shift: Any,
        resolution: float | None,
        max_events: int,
        random_state: Any,
    ) -> None:
        self.duration = check_positive(duration, "duration")
        self.shifts = check_array(shift, "shift", (n_streams,))
        if np.ndim(shift) == 0:
            self.shifts[0] = 0.0
        self.start, self.end = -self.shifts.max(), self.duration - self.shifts.min()
        if resolution is not None:
            resolution = check_positive(resolution, "resolution", at_most=self.duration)
        self.resolution = resolution
        self.max_events = check_positive(max_events, "max_events")
        self.drawn = 0
        self.rng = make_generator(random_state)

    def expect(self, n_events: float) -> None:
        """Refuse a run that is bound to exceed ``max_events``, before any of it is drawn."""
        if not self.drawn + n_events <= self.max_events:
            raise ValueError(
                f"This simulation needs about {self.drawn + n_events:.3g} events, counting those "
                f"before time 0, and max_events is {self.max_events:.3g}. Shorten duration, lower "
                "the rates or raise max_events."
            )

    def count(self, mean: float) -> int:
        """Draw a Poisson number of events, within the limit."""
        number = int(self.rng.poisson(mean))
        self.expect(number)
        self.drawn += number
        return number

    def poisson_times(self, rate: float, lead: float = 0.0) -> np.ndarray:
        """Unsorted Poisson events, from ``lead`` before the start."""
        start = self.start - lead
        return self.rng.uniform(start, self.end, self.count(rate * (self.end - start)))

    def offspring(self, parents: np.ndarray, mean: float, delay: Any) -> np.ndarray:
        """Poisson numbers of children: a Poisson total, each with a parent drawn at random."""
        number = self.count(mean * parents.size)
        if not number:
            return parents[:0]
        times = parents[self.rng.integers(parents.size, size=number)]
        times += delay.sample(number, self.rng)
        return times[times <= self.end]

    def record(
        self,
        streams: Iterable[np.ndarray],
        names: tuple | None = None,
        unit: str | None = None,
        added: list[np.ndarray] | None = None,
        marks: list[np.ndarray] | None = None,
    ) -> Events:
        """Shift, cut to the window, put in any ``added`` events and read off the clock.

        Streams that have ``marks`` must be sorted.
        """
        recorded: list[np.ndarray] = []
        kept_marks = []
        for times, shift in zip(streams, self.shifts, strict=True):
            times = np.sort(times)
            times += shift
            inside = slice(times.searchsorted(0.0), times.searchsorted(self.duration))
            times = times[inside]
            if marks is not None:
                kept_marks.append(marks[len(recorded)][inside])
            if added is not None:
                times = np.sort(np.append(times, added[len(recorded)]))
            if self.resolution is not None:
                ticks = np.floor(times / self.resolution)
                times = np.minimum(ticks / (1 / self.resolution), self.duration)
            recorded.append(times)
        labelled = recorded if names is None else dict(zip(names, recorded, strict=True))
        stamps, labels = stack_streams(labelled, unit)[:2]
        del labelled, recorded, times  # so that at most two copies of the times are held
        stamps, labels = in_time_order(stamps, labels)
        events = Events(stamps, labels, window=(0, self.duration))
        if marks is None:
            return events
        by_stream = np.argsort(SortedEvents(events).row_codes, kind="stable")
        column = np.empty(len(events))
        column[by_stream] = np.concatenate(kept_marks)
        return replace_marks(events, column)
