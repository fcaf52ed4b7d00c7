"""What the models of consecutive durations and returns share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator
from .._checks import check_count, warn
from .._stats.results import summary_frame
from ..events._marked import MarkedStream
from ..events._views import SortedEvents
from ..simulate._run import make_generator

FEWEST_TERMS, FEWEST_TO_RESAMPLE, MAX_DRAWS = 30, 500, 10**8


class Residuals(NamedTuple):
    """Of the events of one stream in time order; NaN where there is none.

    ``series`` are the data that they come from, and ``of_the_fit`` says if the fit was to those.
    """

    events: SortedEvents
    marked: MarkedStream
    values: np.ndarray
    series: np.ndarray
    of_the_fit: bool

    def autocorrelations(self, values: np.ndarray, n_lags: int) -> tuple[np.ndarray, np.ndarray]:
        """At lags 1 to ``n_lags`` within each window, and the number of pairs behind each."""
        windows, is_known = self.marked.stream.window_index(), ~np.isnan(values)
        centred = np.where(is_known, values - values[is_known].sum() / max(is_known.sum(), 1), 0)
        variance = centred @ centred / max(is_known.sum(), 1) or np.nan
        sums, counts = np.zeros((2, n_lags))
        for lag in range(1, min(n_lags + 1, values.size)):
            is_pair = (windows[lag:] == windows[:-lag]) & is_known[lag:] & is_known[:-lag]
            sums[lag - 1], counts[lag - 1] = (
                centred[lag:] @ (centred[:-lag] * is_pair),
                is_pair.sum(),
            )
        return sums / np.maximum(counts, 1) / variance, counts

    def ljung_box(self, values: np.ndarray, n_lags: int) -> tuple[float, int]:
        """The statistic, and the number of lags that have any pair."""
        correlations, counts = self.autocorrelations(values, n_lags)
        n = max(int(np.count_nonzero(~np.isnan(values))), 1)
        return float((n + 2) / n * counts @ correlations**2), int(np.count_nonzero(counts))


class SeriesEstimator(EventEstimator):
    """A recursion over one stream's events, fitted by quasi-likelihood."""

    params_: dict[str, float]
    covariance_: np.ndarray
    _names: tuple

    def summary(self) -> pd.DataFrame:
        """``params_``, with sandwich standard errors and 95% intervals."""
        check_is_fitted(self)
        return summary_frame(self.params_, np.sqrt(np.maximum(np.diag(self.covariance_), 0)))

    def residuals(self, X: Any) -> np.ndarray:
        """The shock of each event, given the earlier ones. Under the model they are independent.

        For `ACD` it is the duration over its expectation, with mean 1. For `UHFGARCH` it is the
        standardised return, with mean 0 and variance 1.

        Parameters
        ----------
        X : any form that `fit` takes; for `UHFGARCH`, with marks

        Returns
        -------
        ndarray of shape (n,)
            In the row order of X; NaN for the first event of a window, without a mark that is
            needed, and outside the chosen stream.
        """
        found = self._residuals(X)
        return found.marked.to_rows(found.values, len(found.events))

    def goodness_of_fit(self, X: Any, *, n_lags: int = 15) -> pd.DataFrame:
        """Ljung-Box tests that the `residuals`, and their squares, are not autocorrelated.

        No lag crosses between windows. On the data of the fit, the degrees of freedom are lowered
        by the number of coefficients that act on that autocorrelation. On other data the parameters
        count as known, so those should be no longer than the fit's.

        Parameters
        ----------
        X : any form that `residuals` takes
        n_lags : int, default=15

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue``; a small p-value rejects the model. For comparison,
            ``statistic_before`` is that of the durations or returns themselves.
        """
        found, rows = self._residuals(X), []
        n_lags = check_count(n_lags, "n_lags", 1, 10**4)
        for power, n_fitted in zip((1, 2), self._n_fitted(), strict=True):
            statistic, n_used = found.ljung_box(found.values**power, n_lags)
            df = n_used - n_fitted * found.of_the_fit
            before = found.ljung_box(found.series**power, n_lags)[0]
            rows.append((statistic, df, chdtrc(df, statistic) if df > 0 else np.nan, before))
        index = pd.Index(["residuals", "squared residuals"], name="series")
        return pd.DataFrame(rows, index, ["statistic", "df", "pvalue", "statistic_before"])

    def _residuals(self, X: Any) -> Residuals:
        raise NotImplementedError

    def _n_fitted(self) -> tuple[int, int]:
        """How many coefficients act on the autocorrelation of the residuals, and of the squares."""
        raise NotImplementedError

    def _future_shocks(
        self, found: Residuals, n_samples: int, n_steps: int, law: Callable, random_state: Any
    ) -> np.ndarray:
        """[sample, step], from the residuals if they are enough, else by ``law(size, rng)``."""
        size = check_count(n_samples, "n_samples", 1, 10**6), n_steps
        if n_samples * n_steps > MAX_DRAWS:
            raise ValueError(
                f"That needs over {MAX_DRAWS:.0e} draws. Lower n_samples or the steps."
            )
        if not found.values.size or found.marked.stream.offsets[-2] == found.values.size:
            raise ValueError("The last window of X has no event to go on from. Pass one that has.")
        known, rng = found.values[~np.isnan(found.values)], make_generator(random_state)
        return rng.choice(known, size) if known.size >= FEWEST_TO_RESAMPLE else law(size, rng)

    def _read_later(self, X: Any) -> SortedEvents:
        check_is_fitted(self)
        return self._read_new(X, self._names, any_streams=bool(self._names))


def forecast_frame(columns: dict[str, np.ndarray], paths: np.ndarray, level: float) -> pd.DataFrame:
    """With the interval of simulated ``paths``, [sample, step]."""
    lower, upper = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=0)
    index = pd.RangeIndex(1, lower.size + 1, name="step")
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index)


def require_terms(count: int, what: str) -> None:
    if count < FEWEST_TERMS:
        raise ValueError(
            f"X has {count} {what} within its windows, and a fit needs {FEWEST_TERMS}. Pass more "
            "events, or check streams=."
        )


def drift_remedy(events: SortedEvents) -> str:
    if events.is_diurnally_adjusted:
        return "fit a shorter span, since the daily pattern is gone already"
    return "remove the daily pattern with preprocessing.DiurnalAdjuster, or fit a shorter span"


def warn_of_persistence(persistence: float, what: str, remedy: str) -> None:
    if persistence >= 1:
        warn(
            f"alpha + beta is {persistence:.4f}, so the fitted {what} has no finite mean. "
            f"Activity that drifts has this effect: {remedy}."
        )
