"""Tail probabilities, and their corrections for many tests."""

import numpy as np
from scipy.special import stdtr
from scipy.stats import false_discovery_control

from .scan import poisson_log_ratio


def quasi_poisson_pvalues(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The p-value of each column's excess, given counts and expectations per block.

    The signed root of the Poisson deviance, over the dispersion that the blocks show if that is
    above 1, is referred to Student's t (Wedderburn 1974).
    """
    n_blocks, total, wanted = len(counts), counts.sum(axis=0), expected.sum(axis=0)
    variance = (counts - expected).var(axis=0) * n_blocks**2 / (n_blocks - 1)
    dispersion = np.maximum(variance / np.maximum(total, wanted), 1)
    ratios = 2 * poisson_log_ratio(total, wanted) / dispersion
    return stdtr(n_blocks - 1, -np.sign(ratios) * np.sqrt(np.abs(ratios)))


def qvalues(pvalues: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjusted p-values; NaN stays NaN, and is not counted as a test."""
    adjusted, tested = pvalues.copy(), ~np.isnan(pvalues)
    adjusted[tested] = false_discovery_control(pvalues[tested])
    return adjusted


def global_envelope(curves: np.ndarray) -> tuple[float, np.ndarray]:
    """Test the first curve against the others, by the largest studentised deviation.

    This is the studentised envelope test of Myllymäki and others (2017), "Global envelope tests for
    spatial processes". The first curve leaves the envelope somewhere exactly if the p-value is at
    most 0.05. All curves enter the centre and scale, so that they stay exchangeable.
    """
    known = np.isfinite(curves)
    counts = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    centre = np.where(known, curves, 0).sum(axis=0) / counts
    deviations = np.where(known, curves - centre, 0)
    scale = np.sqrt((deviations**2).sum(axis=0) / counts)
    # Where permuting changes nothing, as at lag 0, only rounding errors are left.
    varies = scale > 1e-11 * np.abs(centre)
    if not varies.any():
        return np.nan, np.full((2, centre.size), np.nan)
    largest = (np.abs(deviations[:, varies]) / scale[varies]).max(axis=1)
    critical = np.sort(largest)[-(len(curves) // 20) - 1]
    margin = np.where(varies, critical * scale, np.nan)
    return float(np.mean(largest >= largest[0])), np.array([centre - margin, centre + margin])
