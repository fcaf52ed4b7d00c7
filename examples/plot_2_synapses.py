"""
Which cell drives which?
========================

Six cells follow one theta rhythm, so all their correlograms have a peak. Only two pairs are joined
by a synapse.
"""

# %%
# The data
# --------
# Twenty minutes of spikes. One in twenty of A's makes B fire about 2.5 ms later, and each of C's
# silences D for a moment.

import matplotlib.pyplot as plt
import numpy as np

from skpointproc import Connectivity, Events
from skpointproc.plotting import ConnectivityDisplay, CorrelogramDisplay

rng, seconds = np.random.default_rng(0), 1200
spikes = {}
for cell in "ABCDEF":
    times = np.sort(rng.uniform(0, seconds, 20 * seconds))
    spikes[cell] = times[rng.random(times.size) < 0.5 + 0.4 * np.cos(2 * np.pi * 8 * times)]
causes = spikes["A"][rng.random(spikes["A"].size) < 0.05]
spikes["B"] = np.append(spikes["B"], causes + 0.0015 + rng.exponential(0.001, causes.size))
since = spikes["D"] - spikes["C"][spikes["C"].searchsorted(spikes["D"]) - 1]
spikes["D"] = spikes["D"][(since < 0.0015) | (since > 0.005) | (rng.random(since.size) < 0.3)]
events = Events.from_streams(spikes, unit="s")

# %%
# The network
# -----------
# A strength is the number of extra spikes of the target for each spike of the source.

network = Connectivity().fit(events)
edges = network.to_frame().query("significant")
print(edges[["source", "target", "strength", "latency"]].round(4))

_, (matrix, *panels) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
ConnectivityDisplay.from_estimator(network, matrix)
CorrelogramDisplay.from_estimator(network, panels, pairs=[("A", "B"), ("C", "D")])
plt.show()

# %%
# The check
# ---------
# Move each cell by a different whole number of theta cycles. That keeps the rhythm and breaks the
# synapses, so no edge should be left.

moved = events.shift({cell: float(k) for k, cell in enumerate(spikes)})
print(Connectivity().fit(moved).significant_.sum(), "edges")
