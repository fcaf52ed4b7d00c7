"""Baselines that vary in time: mu(t) = sum over k of levels[k] B_k(t), with a column per stream.

The basis functions B_k are B-splines of degree 0 or 1, so they are non-negative and add up to 1,
and at most two are positive at a time. `BASELINES` names the forms. Their times are floats on the
clock of the fit, in the unit of results. Along the windows of a timeline, a form becomes
`BaselinePieces`, on which it is linear; for a simulation, a `BaselinePath`.
"""

from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._core.walk import ranks
from ...events._subwindows import clock_changes, cut_at_changes, enumerate_pieces
from ...events._timeline import Instants, Timeline
from ...events._windows import time_order

MAX_PIECES = 10**7
# As a share of the mean spacing. Closer knots of a trend would follow single bursts.
MIN_KNOT_SPACING = 1 / 8


class Places(NamedTuple):
    """Times, each with the start of its window and the number of its realization."""

    times: np.ndarray
    starts: np.ndarray
    owners: np.ndarray


class BasisValues(NamedTuple):
    """At each time, function ``right`` has the value ``share``, and ``left`` the rest of 1."""

    left: np.ndarray
    right: np.ndarray
    share: np.ndarray

    def of(self, levels: np.ndarray) -> np.ndarray:
        """The baseline with these levels, at each time."""
        left = levels[self.left]
        return left + (self.share * (levels[self.right] - left).T).T

    def sums(self, weights: np.ndarray, size: int) -> np.ndarray:
        """The weighted sum of each function over the times."""
        right = weights * self.share
        return np.bincount(self.left, weights - right, size) + np.bincount(self.right, right, size)

    def take(self, rows: Any) -> "BasisValues":
        return BasisValues(*(np.ascontiguousarray(part[rows]) for part in self))


class KnotSample(NamedTuple):
    """What knots are chosen from: the windows, and as many even times in them as event times."""

    bounds: np.ndarray
    owners: np.ndarray
    times: np.ndarray


class Calendar(NamedTuple):
    """Time 0 is ``origin`` seconds after 1970 began, and wall clocks are those of ``zone``."""

    origin: float
    zone: Any

    def changes(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """When wall clocks change around these times, and what they add in each period."""
        if self.zone is None or not times.size:
            return np.empty(0), np.zeros(1)
        changes, shifts = clock_changes(
            self.zone, self.origin + times.min(), self.origin + times.max()
        )
        return changes - self.origin, shifts.astype(float)

    def wall_times(self, times: np.ndarray) -> np.ndarray:
        """What wall clocks show at these times."""
        changes, shifts = self.changes(times)
        return times + shifts[changes.searchsorted(times, "right")]


class Baseline(ABC):
    """A form of baseline. To add one, subclass this as a dataclass and name it in `BASELINES`."""

    # Whether it needs knots.
    has_knots: ClassVar[bool] = False
    has_period: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def of(cls, sample: KnotSample, n_knots: int, period: float, calendar: Calendar) -> "Baseline":
        """The basis functions that suit the data of a fit."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of basis functions. The index after the last stands for the mean."""

    @property
    def cycle(self) -> float:
        """The time after which it repeats."""
        return np.inf

    @abstractmethod
    def basis(self, places: Places) -> tuple[BasisValues, np.ndarray]:
        """The basis functions' values, and the rate at which the right one grows."""

    @abstractmethod
    def cuts(self, bounds: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The windows and times at which a basis function bends or jumps, in any order."""

    @abstractmethod
    def peaks(self) -> Places:
        """Where each basis function is 1."""

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        """The times of a plot's vertices, NaN for a break, and the basis function of each."""
        return self.peaks().times, np.arange(self.size)

    def joined(self, later: KnotSample, n_knots: int) -> tuple["Baseline", "Baseline", int]:
        """For a further batch: the whole basis, the batch's part of it, and its first index."""
        return self, self, 0

    def shifted(self, levels: np.ndarray, lag: float) -> np.ndarray:
        """The baseline this long after each of the `peaks`."""
        peaks = self.peaks()
        return self.basis(peaks._replace(times=peaks.times + lag))[0].of(levels)

    def pieces(
        self, timeline: Timeline, starts: np.ndarray, owners: np.ndarray
    ) -> "BaselinePieces":
        """Along a timeline whose windows have these start times and realizations."""
        bounds = np.column_stack((starts, starts + timeline.from_steps(timeline.lengths)))
        windows, times = self.cuts(bounds, owners)
        steps = timeline.to_steps(times - starts[windows])
        inside = (steps > 0) & (steps < timeline.lengths[windows])
        steps = np.append(0 * timeline.lengths, steps[inside])
        windows = np.append(timeline.ends.windows, windows[inside]).astype(np.int32)
        cuts = Instants(steps, windows).take(time_order(steps, windows))
        # The middles decide, since rounding may move a cut to either side of its knot.
        halves = lengths_between(timeline, cuts) / 2
        origins = starts[cuts.windows]
        times = origins + timeline.from_steps(cuts.steps + halves)
        middles = Places(times, origins, owners[cuts.windows])
        (left, right, share), growth = self.basis(middles)
        slopes = growth * timeline.step
        basis = BasisValues(left, right, share - slopes * halves)
        return BaselinePieces(timeline, cuts, basis, slopes, self.size, self.cycle / timeline.step)


@dataclass(frozen=True)
class Constant(Baseline):
    """One level for all time."""

    @classmethod
    def of(cls, sample: KnotSample, n_knots: int, period: float, calendar: Calendar) -> "Constant":
        return cls()

    @property
    def size(self) -> int:
        return 1

    def basis(self, places: Places) -> tuple[BasisValues, np.ndarray]:
        zeros = np.zeros(places.times.size, np.intp)
        return BasisValues(zeros, zeros, 0.0 * zeros), 0.0 * zeros

    def cuts(self, bounds: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.empty(0, np.intp), np.empty(0)

    def peaks(self) -> Places:
        return _at(np.zeros(1))

    def pieces(
        self, timeline: Timeline, starts: np.ndarray, owners: np.ndarray
    ) -> "BaselinePieces":
        return BaselinePieces.constant(timeline)


@dataclass(frozen=True)
class ByWindow(Baseline):
    """Each window of the fit has ``n_knots`` evenly spaced knots; with one it has a single level.

    A window that reaches beyond one of the fit keeps its last level.
    """

    bounds: np.ndarray
    owners: np.ndarray
    n_knots: np.ndarray

    @classmethod
    def of(cls, sample: KnotSample, n_knots: int, period: float, calendar: Calendar) -> "ByWindow":
        """The longest window gets ``n_knots``, and the others their share."""
        lengths = np.diff(sample.bounds)[:, 0]
        intervals = np.rint((n_knots - 1) * lengths / (lengths.max() or 1))
        return cls(sample.bounds, sample.owners, 1 + intervals.astype(np.intp))

    @property
    def size(self) -> int:
        return int(self.n_knots.sum())

    def basis(self, places: Places) -> tuple[BasisValues, np.ndarray]:
        order, keys = self._sorted_knots
        latest = order[keys.searchsorted(places.owners + 1j * places.times, "right") - 1]
        windows = self._knots[0][latest]
        begin, end = (self.bounds[windows] + [-self._slack, self._slack]).T
        applies = (self.owners[windows] == places.owners) & (begin <= places.times)
        applies &= places.starts <= end
        basis, growth = self._from_knot(latest, places.times)
        left, right = (np.where(applies, index, self.size) for index in basis[:2])
        return BasisValues(left, right, basis.share * applies), growth * applies

    def cuts(self, bounds: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, keys = self._sorted_knots
        first, stop = (keys.searchsorted(owners + 1j * ends, "right") for ends in bounds.T)
        windows, number = _enumerate_cuts(stop - first)
        return windows, keys.imag[first[windows] + number] + self._slack

    def peaks(self) -> Places:
        windows, times, _ = self._knots
        return Places(times, self.bounds[windows, 0], self.owners[windows])

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        stops = np.repeat(np.cumsum(self.n_knots), 2)
        ends = np.column_stack((self.bounds[:, 1], np.full(self.owners.size, np.nan)))
        times = np.insert(self._knots[1], stops, ends.ravel())
        return times[:-1], np.insert(np.arange(self.size), stops, stops - 1)[:-1]

    def joined(self, later: KnotSample, n_knots: int) -> tuple[Baseline, Baseline, int]:
        part = self.of(later, n_knots, np.inf, Calendar(0, None))
        both = zip(astuple(self), astuple(part), strict=True)
        return ByWindow(*map(np.concatenate, both)), part, self.size

    def shifted(self, levels: np.ndarray, lag: float) -> np.ndarray:
        windows, times, growth = self._knots
        starts, ends = self.bounds[windows].T
        times = np.clip(times + lag, starts, ends)
        first = (np.cumsum(self.n_knots) - self.n_knots)[windows]
        knots = first + ((times - starts) * growth[first]).astype(np.intp)
        return self._from_knot(knots, times)[0].of(levels)

    def _from_knot(self, knots: np.ndarray, times: np.ndarray) -> tuple[BasisValues, np.ndarray]:
        """The basis at times that follow these knots, up to the next."""
        _, starts, growth = (part[knots] for part in self._knots)
        share = np.clip((times - starts) * growth, 0, 1)
        return BasisValues(knots, knots + (growth > 0), share), growth

    @cached_property
    def _knots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each knot's window and time, and the inverse of the time to the next; 0 for the last."""
        windows, number = enumerate_pieces(self.n_knots, "Pass fewer windows, or lower n_knots.")
        intervals = self.n_knots[windows] - 1
        spacing = np.diff(self.bounds)[windows, 0] / np.maximum(intervals, 1)
        growth = np.divide(1, spacing, out=np.zeros(spacing.size), where=number < intervals)
        # Rounding must not put a last knot after the first of an adjoining window.
        times = np.minimum(self.bounds[windows, 0] + number * spacing, self.bounds[windows, 1])
        return windows, times, growth

    @cached_property
    def _slack(self) -> float:
        """More than the rounding error of a time."""
        return 8 * float(np.spacing(np.abs(self.bounds).max()))

    @cached_property
    def _sorted_knots(self) -> tuple[np.ndarray, np.ndarray]:
        windows, times, _ = self._knots
        # Complex numbers sort by their real part, then by the imaginary one.
        keys = self.owners[windows] + 1j * (times - self._slack)
        order = np.argsort(keys, kind="stable")
        return order, keys[order]


@dataclass(frozen=True)
class Trend(Baseline):
    """Linear between the knots, and constant for as long again on each side; then the mean."""

    knots: np.ndarray

    has_knots = True

    @classmethod
    def of(cls, sample: KnotSample, n_knots: int, period: float, calendar: Calendar) -> "Trend":
        ends = sample.bounds.min(), sample.bounds.max()
        inner = _quantiles(np.append(sample.times, ends), np.linspace(0, 1, n_knots))[1:-1]
        observed = min(np.diff(sample.bounds).sum(), ends[1] - ends[0])
        gap = MIN_KNOT_SPACING * observed / n_knots
        knots = [ends[0]]
        for knot in inner[inner <= ends[1] - gap]:
            if knot >= knots[-1] + gap:
                knots.append(knot)
        return cls(np.append(knots, ends[1]))

    @property
    def size(self) -> int:
        return self.knots.size

    def basis(self, places: Places) -> tuple[BasisValues, np.ndarray]:
        (left, right, share), growth = _interpolation(self.knots, places.times)
        is_far = (places.times < self._reach[0]) | (places.times > self._reach[1])
        left[is_far] = right[is_far] = self.size
        return BasisValues(left, right, share), growth

    def cuts(self, bounds: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times = np.insert(self._reach, 1, self.knots)
        first, stop = times.searchsorted(bounds.T)
        windows, number = _enumerate_cuts(stop - first)
        return windows, times[first[windows] + number]

    def peaks(self) -> Places:
        return _at(self.knots)

    @property
    def _reach(self) -> np.ndarray:
        return 2 * self.knots[[0, -1]] - self.knots[[-1, 0]]


@dataclass(frozen=True)
class Periodic(Baseline):
    """Linear between knots that repeat on the wall clock. They count from ``anchor``, from 0 on."""

    knots: np.ndarray
    anchor: float
    period: float
    origin: float
    zone: Any

    has_knots = has_period = True

    @classmethod
    def of(cls, sample: KnotSample, n_knots: int, period: float, calendar: Calendar) -> "Periodic":
        times = calendar.wall_times(np.append(sample.bounds, sample.times))
        phases = np.sort((times - times[0]) % period)
        gaps = np.diff(phases, append=period)
        if gaps.max() < period / 100:
            knots = _quantiles(phases, np.arange(n_knots) / n_knots)
            return cls(knots, float(times[0]), period, *calendar)
        # A part of the period, such as the night, was never observed, and needs no knots.
        first = np.roll(phases, -1)[gaps.argmax()]
        knots = _quantiles((phases - first) % period, np.linspace(0, 1, n_knots))
        return cls(knots, float(times[0] + first), period, *calendar)

    @property
    def size(self) -> int:
        return self.knots.size

    @property
    def cycle(self) -> float:
        return self.period

    def basis(self, places: Places) -> tuple[BasisValues, np.ndarray]:
        wall_times = Calendar(self.origin, self.zone).wall_times(places.times)
        return self._at_phases(wall_times - self.anchor)

    def cuts(self, bounds: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        changes, shifts = Calendar(self.origin, self.zone).changes(bounds)
        spans, windows, periods = cut_at_changes(bounds, changes)
        anchors = self.anchor - shifts[periods]
        cycles, phases = np.divmod(spans.T - anchors, self.period)
        first, stop = cycles * self.size + self.knots.searchsorted(phases)
        span, number = _enumerate_cuts(stop - first)
        cycle, knot = np.divmod(first[span] + number, self.size)
        times = anchors[span] + cycle * self.period + self.knots[knot.astype(np.intp)]
        return np.append(windows, windows[span]), np.append(spans[:, 0], times)

    def peaks(self) -> Places:
        """On the wall clock, from the start of a period."""
        return _at((self.origin % self.period + self.anchor) % self.period + self.knots)

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        times, index = super().outline()
        closed = np.append(self.knots, self.period)
        if closed[-1] - closed[-2] > 2 * np.diff(self.knots).max(initial=0):  # never observed
            return times, index
        return np.append(times, times[0] + self.period), np.append(index, 0)

    def shifted(self, levels: np.ndarray, lag: float) -> np.ndarray:
        return self._at_phases(self.knots + lag)[0].of(levels)

    def _at_phases(self, times: np.ndarray) -> tuple[BasisValues, np.ndarray]:
        values, growth = _interpolation(np.append(self.knots, self.period), times % self.period)
        return values._replace(right=values.right % self.size), growth


BASELINES: dict[str, type[Baseline]] = {
    "constant": Constant,
    "window": ByWindow,
    "periodic": Periodic,
    "trend": Trend,
}


@dataclass(frozen=True)
class BaselinePieces:
    """``basis`` holds at the pieces' ``starts``, and its share grows by ``slopes`` per step.

    Each window has a piece that starts at its step 0. There are ``size`` basis functions, which
    repeat after ``cycle`` steps.
    """

    timeline: Timeline
    starts: Instants
    basis: BasisValues
    slopes: np.ndarray
    size: int
    cycle: float = np.inf

    @classmethod
    def constant(cls, timeline: Timeline) -> "BaselinePieces":
        zeros = np.zeros(timeline.lengths.size, np.int64)
        starts = timeline.ends._replace(steps=zeros)
        return cls(timeline, starts, BasisValues(zeros, zeros, 0.0 * zeros), 0.0 * zeros, 1)

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each window begins among the pieces, and where the last ends."""
        return self.timeline.as_stream(self.starts).offsets

    @cached_property
    def lengths(self) -> np.ndarray:
        return lengths_between(self.timeline, self.starts)

    def at(self, points: Instants) -> BasisValues:
        return self._within(*self._locate(points))

    def values(self, levels: np.ndarray, points: Instants) -> np.ndarray:
        if self.size == 1:
            return np.broadcast_to(levels[0], (points.steps.size, *levels.shape[1:]))
        return self.at(points).of(levels)

    def end_values(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates at the start and at the end of each piece."""
        last = self._within(slice(None), self.lengths)
        return np.ascontiguousarray(self.basis.of(levels)), np.ascontiguousarray(last.of(levels))

    def integrals(self, levels: np.ndarray, points: Instants) -> np.ndarray:
        """The integral of the baseline up to each point, with the windows end to end."""
        whole = (self._within(slice(None), self.lengths / 2).of(levels).T * self.lengths).T
        pieces, steps = self._locate(points)
        last = (self._within(pieces, steps / 2).of(levels).T * steps).T
        return self.timeline.from_steps((np.cumsum(whole, axis=0) - whole)[pieces] + last)

    def areas_up_to(self, points: Instants, signs: np.ndarray) -> np.ndarray:
        """The integral of each basis function up to each point, added with these signs."""
        pieces, steps = self._locate(points)
        later = signs.sum() - np.cumsum(np.bincount(pieces, signs, self.slopes.size))
        whole = self._within(slice(None), self.lengths / 2).sums(later * self.lengths, self.size)
        last = self._within(pieces, steps / 2).sums(signs * steps, self.size)
        return self.timeline.from_steps(whole + last)

    @cached_property
    def areas(self) -> np.ndarray:
        """The integral of each basis function over the time that the likelihood counts."""
        left_out = self.timeline.scored_starts.steps[self.starts.windows] - self.starts.steps
        left_out = np.clip(left_out, 0, self.lengths)
        middles = self._within(slice(None), (left_out + self.lengths) / 2)
        areas = middles.sums(self.timeline.from_steps(self.lengths - left_out), self.size)
        if (ends := self.timeline.skipped_times).steps.size:
            skipped = self.areas_up_to(ends, np.resize([-1.0, 1.0], ends.steps.size))
            # A function that lies in skipped time keeps no rounding error.
            areas = np.where(areas - skipped > 1e-9 * areas, areas - skipped, 0)
        return areas

    def _locate(self, points: Instants) -> tuple[np.ndarray, np.ndarray]:
        """Each point's piece, and its steps from that piece's start."""
        as_stream = self.timeline.as_stream
        pieces = ranks(as_stream(points), as_stream(self.starts), 1) - 1
        pieces = np.maximum(pieces, self.offsets[points.windows])
        return pieces, points.steps - self.starts.steps[pieces]

    def _within(self, pieces: Any, steps: np.ndarray) -> BasisValues:
        left, right, share = (part[pieces] for part in self.basis)
        return BasisValues(left, right, np.clip(share + self.slopes[pieces] * steps, 0, 1))


class BaselinePath(NamedTuple):
    """For a simulation from time 0: each piece's end, and its first and last rates."""

    ends: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def constant(cls, rates: np.ndarray, duration: float) -> "BaselinePath":
        return cls(np.array([float(duration)]), *np.array([[rates], [rates]], float))

    @property
    def area(self) -> np.ndarray:
        """The integral of each stream's baseline."""
        return np.diff(self.ends, prepend=0) @ (self.first + self.last) / 2

    def after(self, burn_in: float) -> "BaselinePath":
        """With its first rates held for this long before."""
        rates = (np.vstack((self.first[:1], part)) for part in (self.first, self.last))
        return BaselinePath(np.append(0, self.ends) + burn_in, *rates)


def lengths_between(timeline: Timeline, cuts: Instants) -> np.ndarray:
    """The steps from each cut to the next, or to its window's end. Every window has a cut."""
    ends = np.append(cuts.steps[1:], 0)
    ends[timeline.as_stream(cuts).offsets[1:] - 1] = timeline.lengths
    return ends - cuts.steps


def _at(times: np.ndarray) -> Places:
    return Places(times, times, np.zeros(times.size, np.intp))


def _quantiles(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Distinct, and each one of the values, so that no knot falls in unobserved time."""
    return np.unique(np.quantile(values, shares, method="nearest"))


def _interpolation(knots: np.ndarray, times: np.ndarray) -> tuple[BasisValues, np.ndarray]:
    """The hat functions on these knots, and the rate at which the right one grows."""
    left = np.clip(knots.searchsorted(times, "right") - 1, 0, knots.size - 2)
    growth = 1 / np.diff(knots)[left]
    share = (times - knots[left]) * growth
    is_between = (share >= 0) & (share <= 1)
    return BasisValues(left, left + 1, np.clip(share, 0, 1)), growth * is_between


def _enumerate_cuts(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The span of each cut, and its number in that span."""
    if (total := counts.sum(dtype=float)) > MAX_PIECES:
        raise ValueError(
            f"The windows hold {total:.2g} knots of the baseline, above the limit of "
            f"{MAX_PIECES:.0g}. Check period, or lower n_knots."
        )
    return enumerate_pieces(counts, "")
