"""TRANSITIONAL."""

import numpy as np

from .nulls import MIN_TRIALS, TrialAlignment, Trials  # noqa: F401


def clocks_overlap(starts: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether each trial has its own clock, as opposed to following the last on one clock."""
    return bool(np.subtract(*np.percentile(starts, [75, 25])) < 2 * np.median(lengths))


def find_trials(pair):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return TrialAlignment.checked(pair)
