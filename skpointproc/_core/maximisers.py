"""TRANSITIONAL."""

from .smoothing import bounded_peak, find_peaks, possible_ranges  # noqa: F401
