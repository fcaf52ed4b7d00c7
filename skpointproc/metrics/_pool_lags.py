"""One lag from those of many days or symbols, by a random-effects meta-analysis."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import stdtr, stdtrit

from .._checks import check_level, listing
from .._correlogram.independence import DEPENDENCE_LEVEL
from .._stats.results import Z_95

PAIR_LEVELS = ("first", "second")
_COLUMNS = ["lag", "lag_std_error", "lag_lower", "lag_upper", "between_std", "lead_pvalue"]


def pool_lags(table: pd.DataFrame, *, over: Any = None, level: float = 0.95) -> pd.DataFrame:
    r"""The mean lag over days or symbols, allowing for real variation between them.

    Row :math:`k` has the weight :math:`1 / (s_k^2 + \tau^2)`, where :math:`s_k` is its error and
    :math:`\tau` is Paule and Mandel's estimate of the spread of the true lags. The interval is
    Student's, with the error of Hartung and Knapp, so few rows give a wide one.

    Rows without a finite interval, or whose streams are not dependent, have no lag to pool.

    Parameters
    ----------
    table : DataFrame
        From `model_selection.fit_by`, or from this function: pool over days, and then over symbols.
        It needs ``lag``, with ``lag_std_error`` or with the 95% ``lag_lower`` and ``lag_upper``.
    over : name or position of a level of the index, or list of them, optional
        By default the last level but ``first`` and ``second``. The others are kept apart.
    level : float, default=0.95

    Returns
    -------
    DataFrame
        A row for each label of the other levels, or a single one. ``lag``, ``lag_std_error``,
        ``lag_lower`` and ``lag_upper`` have the unit and sign of the table's. ``between_std`` is
        :math:`\tau`, and ``lead_pvalue`` tests that the mean lag is 0. ``leader`` is named if the
        interval leaves out 0. ``n_pooled`` of the ``n_rows`` had a lag; with fewer than two, all
        figures are NaN.

    See Also
    --------
    compare_lags : Whether two lags differ.

    References
    ----------
    Paule and Mandel (1982), "Consensus values and weighting factors". Knapp and Hartung (2003),
    "Improved tests for a random effects meta-regression with a single covariate".

    Examples
    --------
    >>> from skpointproc import KernelLeadLag, simulate
    >>> from skpointproc.metrics import pool_lags
    >>> from skpointproc.model_selection import fit_by
    >>> events = simulate.scenario("ns_gamma_1", 16_000, shift=0.05, random_state=0)
    >>> pooled = pool_lags(fit_by(KernelLeadLag(max_lag=1), events, by=4000))
    >>> pooled[["lag", "leader", "n_pooled"]].round(3)
        lag leader  n_pooled
    0  0.05      0         4
    """
    level = check_level(level)
    lags, errors = _lags_and_errors(table)
    index = table.index
    kept = [k for k in range(index.nlevels) if k not in _positions(index, over)]
    # A group that failed has a row, but no pair.
    has_pair = index.get_level_values("first").notna() if "first" in index.names else slice(None)
    rows = np.arange(len(table))[has_pair]
    labels = index[rows].to_frame(index=False).iloc[:, kept]
    codes = labels.groupby(list(labels), sort=False, dropna=False).ngroup() if kept else 0 * rows
    groups = [rows[codes == code] for code in np.unique(codes)]
    pooled = pd.DataFrame([_pooled(lags[g], errors[g], level) for g in groups], columns=_COLUMNS)
    if kept:
        dropped = [k for k in range(index.nlevels) if k not in kept]
        pooled.index = index[[group[0] for group in groups]].droplevel(dropped)

    pairs = [table.attrs.get("streams") or PAIR_LEVELS] * len(pooled)
    if set(PAIR_LEVELS) <= set(pooled.index.names):
        pairs = list(zip(*map(pooled.index.get_level_values, PAIR_LEVELS), strict=True))
    ends = zip(pairs, pooled["lag_lower"], pooled["lag_upper"], strict=True)
    leaders = [pair[0] if low > 0 else pair[1] if high < 0 else None for pair, low, high in ends]
    pooled["leader"] = pd.Series(leaders, pooled.index, dtype=object)
    pooled["n_pooled"] = [np.isfinite(errors[group]).sum() for group in groups]
    pooled["n_rows"] = [group.size for group in groups]
    pooled.attrs = dict(table.attrs)
    return pooled


def _lags_and_errors(table: Any) -> tuple[np.ndarray, np.ndarray]:
    """The error is NaN for a row that has no lag."""
    columns = set(getattr(table, "columns", ()))
    if not ({"lag", "lag_std_error"} <= columns or {"lag", "lag_lower", "lag_upper"} <= columns):
        raise ValueError(
            "table needs the column 'lag', with 'lag_std_error' or with 'lag_lower' and "
            "'lag_upper'. Make it with fit_by and intervals=True, and look at any column 'error'."
        )
    names = ["lag", "lag_std_error", "lag_lower", "lag_upper", "pvalue"]
    lags, errors, lower, upper, pvalues = table.reindex(columns=names).astype(float).to_numpy().T
    # A maximiser has only an interval, which may reach further on one side.
    errors = np.where(np.isnan(errors), np.maximum(upper - lags, lags - lower) / Z_95, errors)
    if (errors <= 0).any():
        raise ValueError("Some rows of table have no positive error. Drop or mend them.")
    return lags, np.where(np.isfinite(lags) & ~(pvalues > DEPENDENCE_LEVEL), errors, np.nan)


def _positions(index: pd.Index, over: Any) -> list[int]:
    names = list(index.names)
    allowed = [k for k, name in enumerate(names) if name not in PAIR_LEVELS]
    asked = allowed[-1:] if over is None else over if isinstance(over, list) else [over]
    positions = [names.index(level) if level in names else level for level in asked]
    if not positions or not set(positions) <= set(allowed):
        raise ValueError(
            f"over must name levels of the index, other than a pair's; it has {listing(names)}."
        )
    return positions


def _pooled(lags: np.ndarray, errors: np.ndarray, level: float) -> list[float]:
    lags, errors = lags[np.isfinite(errors)], errors[np.isfinite(errors)]
    if lags.size < 2:
        return [np.nan] * len(_COLUMNS)
    degrees = lags.size - 1

    def excess(spread: float) -> float:
        """Cochran's Q less its mean."""
        weights = 1 / (errors**2 + spread**2)
        return weights @ (lags - np.average(lags, weights=weights)) ** 2 - degrees

    most = 2 * lags.std(ddof=1)
    spread = brentq(excess, 0, most, xtol=1e-9 * most) if excess(0) > 0 else 0.0
    weights = 1 / (errors**2 + spread**2)
    # At that root, Hartung and Knapp's factor is 1; without a root it is raised to 1.
    mean, error = np.average(lags, weights=weights), weights.sum() ** -0.5
    margin = stdtrit(degrees, (1 + level) / 2) * error
    return [
        mean,
        error,
        mean - margin,
        mean + margin,
        spread,
        2 * stdtr(degrees, -abs(mean) / error),
    ]
