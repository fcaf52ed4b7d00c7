"""The baseline of a fit: its basis functions on the clock of any data."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np

from .._checks import check_choice, check_count, listing
from .._storage import as_plain
from ..events._clock import parse_period
from ..events._columns import plain
from ..events._stamps import parse_stamps
from ..events._subwindows import EPOCH
from ..events._timeline import Instants, Timeline
from ..events._views import SortedEvents
from ..models.hawkes._baselines import (
    BASELINES,
    Baseline,
    BaselinePath,
    BaselinePieces,
    BasisValues,
    Calendar,
    Constant,
    KnotSample,
    Places,
)

# Knots are quantiles of this many even times, and of as many events.
SAMPLE_SIZE = 8192
DEFAULT_KNOT_RANGE, MAX_KNOTS = (4, 48), 2000
GOLDEN_RATIO = (5**0.5 - 1) / 2
DAY = 86_400.0
# The courses that a forecast tries for a baseline beyond the fit.
N_WANDERINGS = 50


@dataclass(frozen=True)
class FittedBasis:
    """Basis functions on a clock whose time 0 is ``origin``, in seconds if it is not 0.

    ``window_owners`` numbers the realization of each window of the fit, and ``shares`` has each
    function's share of the time that it observed.
    """

    name: str = "constant"
    form: Baseline = Constant()  # noqa: RUF009
    origin: float = 0.0
    notation: str = "numbers"
    realizations: tuple = (None,)
    window_owners: np.ndarray = field(default_factory=lambda: np.zeros(0, np.intp))
    shares: np.ndarray | None = None

    @classmethod
    def of(
        cls, events: SortedEvents, timeline: Timeline, name: Any, period: Any, n_knots: Any
    ) -> "FittedBasis":
        """Check the estimator's parameters, and lay out the basis for these events."""
        kind = BASELINES[check_choice(name, "baseline", BASELINES)]
        if kind is Constant:
            return cls()
        period = (
            parse_period(period, "period", events.timescale.in_seconds)
            if kind.has_period
            else np.inf
        )
        count = checked_knots(n_knots) or 1
        if n_knots is None and kind.has_knots:
            per_stream = timeline.scored_counts.sum() / timeline.n_streams
            count = int(np.clip(round(per_stream ** (1 / 3)), *DEFAULT_KNOT_RANGE))
        clock = cls.on_clock_of(events)
        return clock.with_form(events, clock.sample(events, timeline), name, period, count)

    @classmethod
    def on_clock_of(cls, events: SortedEvents) -> "FittedBasis":
        return cls(
            origin=_origin_of(events),
            notation=events.clock.notation.describe(),
            realizations=events.realization_names or (None,),
            window_owners=events.stored_windows.realizations,
        )

    def with_form(
        self, events: SortedEvents, sample: KnotSample, name: str, period: float, n_knots: int
    ) -> "FittedBasis":
        calendar = Calendar(self.origin, events.clock.notation.zone)
        return replace(self, name=name, form=BASELINES[name].of(sample, n_knots, period, calendar))

    @classmethod
    def load(cls, state: dict[str, Any] | None) -> "FittedBasis":
        if not state:
            return cls()
        return replace(cls(**state), form=BASELINES[state["name"]](**state["form"]))

    def state(self) -> dict[str, Any] | None:
        return as_plain(self) if self.varies else None

    @property
    def varies(self) -> bool:
        return not isinstance(self.form, Constant)

    def with_shares(self, areas: np.ndarray) -> "FittedBasis":
        return replace(self, shares=areas / areas.sum())

    def joined(
        self, events: SortedEvents, timeline: Timeline, n_knots: int | None
    ) -> tuple["FittedBasis", "FittedBasis", int]:
        """With a further batch: the whole basis, the batch's part of it, and its first index."""
        names = dict.fromkeys((*self.realizations, *(events.realization_names or (None,))))
        both = replace(self, realizations=tuple(names))
        owners = np.append(self.window_owners, both.windows_of(events)[1])
        whole, part, first = self.form.joined(both.sample(events, timeline), n_knots or 1)
        return replace(both, form=whole, window_owners=owners), replace(both, form=part), first

    def windows_of(self, events: SortedEvents) -> tuple[np.ndarray, np.ndarray]:
        """Each window's start, and the number of its realization; -1 for one that is new."""
        starts = np.array(events.windows[:, 0], float)
        origin = _origin_of(events)
        # Small numbers, such as those of a sample, count from the fit's origin like its times.
        if origin or starts.min() > EPOCH:
            starts += origin - self.origin
        numbers = {name: k for k, name in enumerate(self.realizations)}
        owners = np.array([numbers.get(name, -1) for name in events.realization_names or (None,)])
        return starts, owners[events.stored_windows.realizations]

    def sample(self, events: SortedEvents, timeline: Timeline) -> KnotSample:
        """The scored windows, and times of which half are even and half are events."""
        origins, owners = self.windows_of(events)
        from_steps = timeline.from_steps
        firsts = origins + from_steps(timeline.scored_starts.steps)
        bounds = np.column_stack((firsts, origins + from_steps(timeline.lengths)))
        lengths = np.diff(bounds)[:, 0]
        before = np.cumsum(lengths) - lengths
        # Multiples of the golden ratio are even on any period.
        shares = np.arange(SAMPLE_SIZE) * GOLDEN_RATIO % 1
        windows = before.searchsorted(shares * lengths.sum(), "right") - 1
        even = firsts[windows] + shares * lengths.sum() - before[windows]
        rows = np.flatnonzero(timeline.is_scored)
        rows = rows[(shares * rows.size).astype(np.intp)] if rows.size else rows
        steps, windows = timeline.points.take(rows)
        times = np.append(even, origins[windows] + from_steps(steps))
        kept = slice(None) if timeline.starts is None else lengths > 0
        return KnotSample(bounds[kept], owners[kept], times)

    def pieces(self, events: SortedEvents, timeline: Timeline) -> BaselinePieces:
        """Along a timeline of the events' windows, or of the first of them."""
        if not self.varies:
            return BaselinePieces.constant(timeline)
        starts, owners = (part[: timeline.lengths.size] for part in self.windows_of(events))
        return self.form.pieces(timeline, starts, owners)

    def at_points(self, events: SortedEvents, timeline: Timeline, points: Instants) -> BasisValues:
        """Also at points beyond the ends of their windows."""
        starts, owners = (part[points.windows] for part in self.windows_of(events))
        places = Places(starts + timeline.from_steps(points.steps), starts, owners)
        return self.form.basis(places)[0]

    def at_times(self, times: Any, realization: Hashable) -> BasisValues:
        stamps = parse_stamps(times if np.ndim(times) else [times], None)
        values = stamps.values
        notation = stamps.notation
        if notation.kind != "number" and self.varies:
            if notation.describe() != self.notation:
                raise ValueError(
                    f"times holds {notation.describe()}, but the stamps of the fit were "
                    f"{self.notation}. Write times like them, or as numbers like X.times."
                )
            values = values - int(Fraction(self.origin) / notation.scale)
        times = values * float(notation.scale)
        owner = 0
        if self.name == "window" and (realization is not None or len(self.realizations) > 1):
            if plain(realization) not in self.realizations:
                raise ValueError(
                    f"realization must be one of the fit's, {listing(self.realizations)}; got "
                    f"{realization!r}."
                )
            owner = self.realizations.index(plain(realization))
        return self.form.basis(Places(times, times, np.full(times.size, owner)))[0]

    def path(
        self, levels: np.ndarray, window_start: float, owner: int, begin: float, duration: float
    ) -> BaselinePath:
        """The baseline of a window for ``duration`` from the time ``begin``."""
        _, cuts = self.form.cuts(np.array([[begin, begin + duration]]), np.array([owner]))
        cuts = np.unique(cuts - begin)
        ends = np.append(cuts[(cuts > 0) & (cuts < duration)], duration)
        halves = np.diff(ends, prepend=0) / 2
        same = np.ones(ends.size, np.intp)
        middles = Places(begin + ends - halves, window_start * same, owner * same)
        basis, growth = self.form.basis(middles)
        shares = (np.clip(basis.share + sign * growth * halves, 0, 1) for sign in (-1, 1))
        rates = (np.ascontiguousarray(basis._replace(share=at).of(levels)) for at in shares)
        return BaselinePath(ends, *rates)

    def ahead(
        self,
        levels: np.ndarray,
        events: SortedEvents,
        timeline: Timeline,
        horizon: float,
        share: float,
    ) -> list[BaselinePath]:
        """The courses that may follow the last window, for this ``share`` of the time observed."""
        start, owner = (part[-1] for part in self.windows_of(events))
        end = start + timeline.from_steps(timeline.lengths[-1])
        path = self.path(levels, start, owner, end, horizon)
        last = Places(np.array([end + horizon]), np.array([start]), np.array([owner]))
        factors = self.wander(levels, last, share)
        return [path._replace(first=path.first * row, last=path.last * row) for row in factors]

    def wander(self, levels: np.ndarray, end: Places, share: float) -> np.ndarray:
        """Factors [draw, stream] with the mean 1, by which a `path` may be off beyond the fit.

        The path lasts for this ``share`` of the time observed, up to ``end``.
        The factors are the changes that the fitted baseline made over as long a time: from a level
        to the mean of those that follow it, forwards and backwards. For a window that the fit has
        not seen, they are the levels themselves.
        """
        if not self.varies or self.form.has_period or self.shares is None:
            return np.ones((1, levels.shape[1]))
        basis, growth = self.form.basis(end)
        is_unseen = basis.left[0] == self.form.size
        is_flat = self.name == "window" and self.form.size == self.window_owners.size
        if not is_unseen and (is_flat or growth[0]):
            return np.ones((1, levels.shape[1]))
        levels = np.maximum(levels[:-1], np.abs(levels[-1]) / 10 + 1e-300)
        ends = np.cumsum(self.shares)
        places = (np.arange(N_WANDERINGS) + 0.5) / N_WANDERINGS
        factors = now = levels[ends[:-1].searchsorted(places)]
        if not is_unseen:
            reach = share * np.linspace(0, 1, 9)[:, None]
            # Reflected at the ends of the time observed.
            later = np.abs((places + reach * (-1) ** np.arange(N_WANDERINGS) + 1) % 2 - 1)
            factors = levels[ends[:-1].searchsorted(later)].mean(axis=0) / now
        return factors / factors.mean(axis=0)


def _origin_of(events: SortedEvents) -> float:
    return float(events.clock.origin * events.clock.notation.scale)


def checked_knots(n_knots: Any) -> int | None:
    if n_knots is not None and check_count(n_knots, "n_knots", 2) > MAX_KNOTS:
        raise ValueError(f"n_knots must be at most {MAX_KNOTS}; got {n_knots}.")
    return n_knots and int(n_knots)
