"""
Which venue moves first?
========================

Three venues trade two stocks for a week. Whose trades come first, and by how much? Does its price
lead too?
"""

# %%
# The files
# ---------
# There is one for each symbol and day, with stamps in milliseconds from midnight. Give this script
# a folder of your own, or it makes some up: K copies trades of Q after 3 ms, and Z after 1 ms. All
# trade at one price, but K sees that of AAA 20 ms late.

import sys
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from skpointproc import KernelLeadLag, LeadLagNetwork, PriceLeadLag, read_events
from skpointproc.metrics import pool_lags
from skpointproc.model_selection import fit_by, placebo
from skpointproc.plotting import EstimateDisplay
from skpointproc.preprocessing import MergeTies, SelectStreams, TimeOfDay


def make_up(folder: str) -> str:
    rng = np.random.default_rng(0)
    for (symbol, late), day in product({"AAA": 20, "BBB": 0}.items(), range(4, 9)):
        q, k, z = rng.uniform(0, 1e6, (3, 10_000))
        k[:1000] = q[:1000] + rng.normal(rng.normal(3, 0.2), 0.5, 1000)
        z[:1000] = q[500:1500] + rng.normal(1, 0.5, 1000)
        value = 1e6 + rng.normal(0, 3, 1_001_000).cumsum()
        prices = value[np.r_[q, k - late, z].astype(int) + 100] + rng.choice([-10, 10], 30_000)
        columns = {"time_ms": np.r_[q, k, z] + 36e6, "price_e4": prices}
        trades = pd.DataFrame(columns).astype(int).assign(exchange=np.repeat([*"QKZ"], 10_000))
        trades.sort_values("time_ms").to_csv(f"{folder}/{symbol}_2024030{day}.csv", index=False)
    return folder


scratch = TemporaryDirectory()
files = pd.Series(sorted(Path(sys.argv[1] if sys.argv[1:] else make_up(scratch.name)).iterdir()))
names = files.map(str).str.extract(r"(?P<symbol>[A-Za-z]+)_(?P<day>\d{8})\.csv")
files.index = pd.MultiIndex.from_frame(names)

# %%
# A lag for each symbol, day and pair
# -----------------------------------
# Lags are in seconds, and positive if the first stream of the pair leads.

read = partial(read_events, stream="exchange", mark="price_e4", unit="ms")
steps = SelectStreams(["Q", "K", "Z"]), TimeOfDay("09:45", "15:45"), MergeTies(marks="last")
trades = make_pipeline(*steps, LeadLagNetwork(KernelLeadLag(max_lag="50ms")))
table = fit_by(trades, files, reader=read)
shown = ["lag", "lag_lower", "lag_upper", "leader"]
print(table[shown].head(6).round(4))

# %%
# Pooled over the days
# --------------------
# The interval allows for lags that truly differ from day to day.

print(pool_lags(table)[shown].round(4))

# %%
# Does the price lead too?
# ------------------------

prices = fit_by(make_pipeline(*steps, LeadLagNetwork(PriceLeadLag())), files, reader=read)
print(pool_lags(prices)[shown].round(4))

# %%
# The placebo
# -----------
# Each venue comes from another day. Daily patterns and timers stay, and no lead should.

prepare = make_pipeline(*steps)
weeks = files.groupby("symbol").agg(list)
fake = fit_by(
    trades, weeks, by="realization", reader=lambda paths: placebo(prepare.transform(read(paths)))
)
print(f"The placebo has a leader in {fake['leader'].notna().sum()} of {len(fake)} rows")

# %%
# The figure
# ----------

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
EstimateDisplay.from_table(table, "lag", left)
EstimateDisplay.from_table(prices, "lag", right, kind="violin")
left.set_title("Trades")
right.set_title("Prices")
plt.show()
scratch.cleanup()
