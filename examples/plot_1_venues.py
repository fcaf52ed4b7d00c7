"""
Which venue moves first?
========================

Two venues trade one stock. Which leads, and by how much?
"""

# %%
# The data
# --------
# Stamps are whole milliseconds. Venue K copies a few of Q's trades after 3 ms. But many algorithms
# also wake every 250 ms, and those reach K 10 ms sooner than Q, which is no lead at all.

import matplotlib.pyplot as plt
import numpy as np

from skpointproc import Events, KernelLeadLag
from skpointproc.plotting import LeadLagDisplay

rng = np.random.default_rng(0)


def trades(size: int, delay: float) -> np.ndarray:
    times = rng.uniform(0, 4e6, size)
    on_timer = times // 250 * 250 + delay + rng.exponential(3, size)
    return np.where(rng.random(size) < 0.5, on_timer, times)


q, k = trades(20_000, 45), trades(20_000, 35)
copies = rng.choice(q, 400) + rng.normal(3, 0.3, 400)
events = Events.from_streams({"Q": q.astype(int), "K": np.r_[k, copies].astype(int)}, unit="ms")
print(events)

# %%
# The answer
# ----------
# Lags are in seconds, and positive if the first stream, Q, leads. The fit finds the timer, and
# compares the pairs with what that alone would give.

model = KernelLeadLag(max_lag="30ms").fit(events)
low, high = np.multiply(model.confidence_interval(), 1e3)
print(f"{model.leader_} leads: lag {model.lag_ * 1e3:.0f} ms, 95% from {low:.0f} to {high:.0f}")
print(f"p = {model.pvalue_:.1g}, beyond a {model.selected_params_['intensity']}")

# %%
# What the timer hid
# ------------------
# At constant rates, the timer's peak would be the highest.

plain = KernelLeadLag(max_lag="30ms", intensity="constant").fit(events)
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
LeadLagDisplay.from_estimator(plain, left)
LeadLagDisplay.from_estimator(model, right)
left.set_title("As recorded")
right.set_title("Beyond the timer")
plt.show()

# %%
# The check
# ---------
# Move K by a minute. The timer stays, the copies are out of reach, and no lead should remain.

moved = KernelLeadLag(max_lag="30ms").fit(events.shift({"K": "60s"}))
print(f"Leader: {moved.leader_}, p = {moved.pvalue_:.1g}")
