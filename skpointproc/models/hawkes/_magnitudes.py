"""Gutenberg and Richter's law of magnitudes, and where a catalogue is complete.

Magnitudes are independent, with P(M > m) in proportion to 10 ** (-b m). Networks miss small events
below some magnitude, for years, or for hours after a large shock.

- `incomplete_runs` finds the runs of events that lack small ones.
- `completeness` is the threshold that leaves the most events outside such runs, among those at
  which the b-value is stable.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr
from scipy.stats import rankdata

from ..._core.aftershocks import best_runs

LOG_10 = math.log(10)
# Magnitudes this close count as equal, which covers single precision.
TOLERANCE = 1e-5
# The steps to which catalogues round, and the cells that stand for magnitudes without one.
STEPS, N_CELLS = (1.0, 0.5, 0.25, 0.1, 0.01, 0.001), 1000
# The least rise from one magnitude to the next that b-positive counts, and the fewest such rises.
MIN_RISE, MIN_N_RISES = 0.2, 10
# The test of completeness raises the threshold by this much, and needs this ratio of b-values.
THRESHOLD_SHIFT, MIN_B_RATIO = 0.5, 1.1
MAX_Z = 2.33
# Events this near the threshold are small. An incomplete run has their odds times this.
SMALL, MISSING_ODDS = 0.3, 0.25
# The log-likelihood ratio that a run needs if it begins with the largest event.
RUN_PENALTY = 4.0
# A threshold must leave so many events, if the catalogue has twice as many.
MIN_EVENTS = 10
# If so many events would remain, the search begins 0.2 above the mode.
PLENTY = 400


class BValue(NamedTuple):
    value: float
    error: float


class MagnitudeLaw(NamedTuple):
    """Magnitudes from ``lowest`` to ``highest``; whole multiples of ``step`` apart, unless 0."""

    b_value: float
    lowest: float
    highest: float
    step: float = 0.0

    @classmethod
    def of(cls, magnitudes: np.ndarray, threshold: float, highest: float) -> "MagnitudeLaw":
        """With the step to which these are rounded, and their b-value."""
        step = magnitude_step(magnitudes)
        least = float(magnitudes.min())
        lowest = (
            least - math.floor((least - threshold + TOLERANCE) / step) * step if step else threshold
        )
        if step and magnitudes.size > 100:  # the coarser of mixed precisions sets the grid
            values, counts = np.unique(
                magnitudes[magnitudes < lowest + step * 0.99], return_counts=True
            )
            lowest = float(values[counts.argmax()]) if values.size else lowest
        law = cls(math.nan, lowest, highest, step)
        return law._replace(b_value=law.b_value_of(magnitudes).value)

    @property
    def rate(self) -> float:
        return self.b_value * LOG_10

    @property
    def extent(self) -> float:
        """The range of the exponential law that is rounded down to give the magnitudes."""
        extent = self.highest - self.lowest
        if not self.step:
            return extent
        return (math.floor((extent + TOLERANCE) / self.step) + 1) * self.step

    def b_value_of(self, magnitudes: np.ndarray) -> BValue:
        """Aki's, of those from ``lowest`` on, with Tinti and Mulargia's correction for steps."""
        excess = magnitudes[magnitudes >= self.lowest - TOLERANCE] - self.lowest
        if not excess.size or (mean := float(excess.mean())) < TOLERANCE:
            return BValue(math.nan, math.nan)
        rate = math.log1p(self.step / mean) / self.step if self.step else 1 / mean
        error = 1 / math.sqrt(excess.size * mean * (mean + self.step))
        return BValue(rate / LOG_10, error / LOG_10)

    def b_positive_of(self, magnitudes: np.ndarray) -> BValue:
        """Van der Elst's, from the rises between successive magnitudes.

        An event that is larger than the one before is seldom missed, even when small ones are.
        """
        law = self._replace(lowest=_rounded_up(MIN_RISE, self.step))
        rises = np.diff(magnitudes)
        if self.step:  # mixed or converted magnitudes are a little off their grid
            rises = np.rint(rises / self.step) * self.step
        is_enough = np.count_nonzero(rises >= law.lowest - TOLERANCE) >= MIN_N_RISES
        return law.b_value_of(rises if is_enough else rises[:0])

    def incompleteness(self, magnitudes: np.ndarray) -> float:
        """The z-score by which Aki's b-value lies below two that missing small events bias less.

        They are b-positive, and Aki's at a higher threshold. All use the same events, and Aki's is
        efficient, so the variances subtract (Hausman 1978, "Specification tests in econometrics").
        """
        aki = self.b_value_of(magnitudes)
        shift = _rounded_up(THRESHOLD_SHIFT, self.step)
        higher = self._replace(lowest=self.lowest + shift)
        on_grid = self.lowest + np.rint((magnitudes - self.lowest) / (self.step or 1e-9)) * (
            self.step or 1e-9
        )
        z = 0.0
        for other in (higher.b_value_of(on_grid), self.b_positive_of(magnitudes)):
            if other.value > MIN_B_RATIO * aki.value:
                variance = (other.error / other.value) ** 2 - (aki.error / aki.value) ** 2
                z = max(z, (1 - aki.value / other.value) / math.sqrt(max(variance, 1e-12)))
        return z

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """Magnitudes and their probabilities; without a step, the middles of fine cells."""
        width = self.step or self.extent / N_CELLS
        excess = (np.arange(round(self.extent / width)) + (0 if self.step else 0.5)) * width
        shares = np.exp(-self.rate * excess)
        return self.lowest + excess, shares / shares.sum()


def refuse_placeholders(magnitudes: np.ndarray) -> None:
    """Catalogues write nines for a magnitude that is unknown."""
    values = np.unique(magnitudes)
    is_code = np.isin(np.abs(values).round(3), (9, 9.9, 9.99, 9.999)) | (np.abs(values) >= 99)
    is_code &= values != 9
    for code in values[is_code]:
        if (np.abs(values[~is_code] - code) > 0.75).all():
            raise ValueError(
                f"{(magnitudes == code).sum():,} events have the magnitude {code:g}, which stands "
                "for none. Drop them, or fill them in."
            )


def incomplete_runs(
    magnitudes: np.ndarray, offsets: np.ndarray, law: MagnitudeLaw, opens: np.ndarray
) -> np.ndarray:
    """Which events lie in a run without its small ones. ``offsets`` bound the windows.

    A penalised likelihood ratio of Bernoulli trials, as in a CUSUM chart (Page 1954, "Continuous
    inspection schemes"). The penalty for beginning at an event grows as twice the log of its rank,
    since incompleteness follows large shocks, up to the log of the number of events. It is halved
    where a window ``opens`` on a main shock.
    """
    width = _rounded_up(SMALL, law.step)
    is_small = magnitudes < law.lowest + width - max(TOLERANCE, law.step / 4)
    # b-positive is hardly biased by the runs. Where it is vague, the usual b of 1 +- 0.2 counts.
    b_value, error = law.b_positive_of(magnitudes)
    weight = 1 / (1 + (error / 0.2) ** 2) if error > 0 else 0.0
    chance = 1 - 10 ** (-(1 + weight * np.nan_to_num(b_value - 1)) * width)
    log_ratios = is_small * math.log(MISSING_ODDS) - math.log1p(chance * (MISSING_ODDS - 1))
    ranks = np.minimum(rankdata(-magnitudes, "max") ** 2.0, magnitudes.size)
    firsts = offsets[:-1][np.diff(offsets) > 0]
    ranks[firsts] = 1
    penalties = RUN_PENALTY + np.log(ranks)
    penalties[opens] = RUN_PENALTY / 2
    is_first = np.zeros(magnitudes.size, bool)
    is_first[firsts] = True
    return best_runs(log_ratios, penalties, is_first)


def completeness(magnitudes: np.ndarray, offsets: np.ndarray, opens: np.ndarray | None) -> float:
    """The magnitude of completeness; with ``opens``, as for `incomplete_runs`, outside those.

    The search begins at the least magnitude, or at the mode if the counts fall off below it (Wiemer
    and Wyss 2000, "Minimum magnitude of completeness in earthquake catalogs"). The mode is known
    to be about 0.2 too low.
    """
    step = magnitude_step(magnitudes)
    ordered = np.sort(magnitudes)
    values, counts = np.unique(ordered, return_counts=True)
    highest = ordered[-min(MIN_EVENTS, ordered.size // 2 + 1)]
    lowest = min(_above_mode(ordered, step), highest)
    best, most = lowest, 0
    while lowest <= highest + TOLERANCE:
        # Where precisions are mixed, a threshold must be a value of the coarser one.
        near = slice(*values.searchsorted(np.array([lowest, lowest + max(step, 0.02)]) - TOLERANCE))
        lowest = values[near.start + (counts[near].argmax() if counts[near].size and step else 0)]
        rows = np.flatnonzero(magnitudes >= lowest - TOLERANCE)
        if rows.size <= most:
            break
        law, kept = MagnitudeLaw(math.nan, lowest, math.inf, step), magnitudes[rows]
        if opens is not None:
            kept = kept[~incomplete_runs(kept, rows.searchsorted(offsets), law, opens[rows])]
        if kept.size > most and law.incompleteness(kept) <= MAX_Z:
            best, most = lowest, kept.size
        lowest += max(step, 0.1) - step / 4
    return float(best)


def _above_mode(ordered: np.ndarray, step: float) -> float:
    """The mode lies in the fullest interval; a binomial test compares that with the first."""
    width = _rounded_up(SMALL, step) - max(TOLERANCE, step / 4)
    counts = ordered.searchsorted(ordered + width) - np.arange(ordered.size)
    mode = counts.argmax()
    # Under the law, the first interval has at least as many events as any that lies above it.
    first = min(counts[0], mode)
    share = min((ordered[mode] - ordered[0]) / (width + step / 4), 1)
    is_clear = mode > 0 and bdtr(first, first + counts[mode], share / (1 + share)) < 0.01
    if not is_clear:
        return ordered[0]
    is_plenty = np.count_nonzero(ordered > ordered[mode] + 0.3) >= PLENTY
    return ordered[mode] + (0.3 if is_plenty else 0.1) - TOLERANCE


def magnitude_step(magnitudes: np.ndarray) -> float:
    """The mean step to which the magnitudes are rounded; 0 for none.

    Some may be in tenths and others finer. A conversion of scale leaves a step that is not round.
    """
    values, counts = np.unique(magnitudes, return_counts=True)

    def share_on(step: float) -> float:
        return counts @ (np.abs(values - np.rint(values / step) * step) < TOLERANCE) / counts.sum()

    step = next((step for step in STEPS if share_on(step) > 0.95), 0.0)
    if step < 0.1:
        chance = step / 0.1
        beyond = (share_on(0.1) - chance) / (1 - chance)
        step += (0.1 - step) * beyond * (beyond > max(3 / math.sqrt(counts.sum()), 0.1))
    gaps = np.diff(values)[counts[:-1] >= 5]
    if gaps.size >= 4 and np.median(gaps) > 1.5 * step:
        return float(gaps[gaps < 1.5 * np.median(gaps)].mean())
    return step


def _rounded_up(value: float, step: float) -> float:
    return math.ceil(value / step - 0.05) * step if step else value
