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
