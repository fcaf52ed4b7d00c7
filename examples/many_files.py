"""From a folder of tick files to a table of lags, and on to a classifier of days."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skpointproc import EventFeatures, KernelLeadLag, read_events
from skpointproc.model_selection import EventSplit, fit_by
from skpointproc.plotting import EstimateDisplay
from skpointproc.preprocessing import MergeTies, SelectStreams, TimeOfDay

DAYS = pd.bdate_range("2024-03-04", periods=10)  # the clocks change after the first week
IS_CONGESTED = DAYS.day_of_week.isin([1, 4])


def write_files(folder: Path) -> dict[tuple, Path]:
    """Venue K echoes Q after a delay of its symbol, and 100 us later on congested days."""
    rng, files = np.random.default_rng(0), {}
    for symbol, usual in {"AAA": 200e3, "BBB": 450e3}.items():
        for day, is_congested in zip(DAYS, IS_CONGESTED, strict=True):
            opening = (day + pd.Timedelta("8h")).tz_localize("America/New_York").value
            news, noise = opening + rng.integers(9 * 3600 * 10**9, size=(2, 4000))
            delays = rng.laplace(usual + 100e3 * is_congested, 60e3, 1000).astype(int)
            trades = {"Q": np.repeat(news, 2), "K": np.append(news[:1000] + delays, noise)}
            frame = pd.concat(pd.DataFrame({"ts": t, "venue": v}) for v, t in trades.items())
            files[symbol, day] = folder / f"{symbol}_{day:%Y%m%d}.csv.gz"
            frame.sort_values("ts").to_csv(files[symbol, day], index=False)
    return files


with tempfile.TemporaryDirectory() as folder:
    files = write_files(Path(folder))
    reader = partial(read_events, time="ts", stream="venue", unit="ns")
    hours = TimeOfDay("09:30", "16:00", timezone="America/New_York")
    tidy = SelectStreams(["Q", "K"]), hours, MergeTies()
    grid = {"bandwidth": ["20us", "80us", "320us"]}
    search = GridSearchCV(KernelLeadLag(max_lag="2ms"), grid, cv=EventSplit(3, gap="1s"))
    table = fit_by(make_pipeline(*tidy, search), files, reader=reader)

    in_us = (table[["lag", "lag_lower", "lag_upper"]] * 1e6).round()
    print("Lags of AAA in microseconds")
    print(in_us.join(table["param_bandwidth"]).loc["AAA"].head().to_string())

    lag = make_pipeline(*tidy, KernelLeadLag(bandwidth="80us", max_lag="2ms"))
    features = EventFeatures(lag, reader=reader)
    classifier = make_pipeline(features, StandardScaler(), LogisticRegression())
    days = [files["BBB", day] for day in DAYS]
    accuracy = cross_val_score(classifier, days, IS_CONGESTED, cv=2).mean()
    print(f"Congested days are told from their lag with an accuracy of {accuracy:.0%}")

ax = None
for symbol in ("AAA", "BBB"):
    ax = EstimateDisplay.from_table(table.loc[symbol], ax=ax, label=symbol).ax_
ax.figure.savefig("many_files.png", dpi=150)
print("Saved the plot as many_files.png")
