"""Does a sound lead the spikes of a grasshopper's auditory receptor, and by how much?

Prints the answer and saves the curve as lead_lag.png in the current folder.
"""

from skpointproc import KernelLeadLag
from skpointproc.datasets import load_grasshopper
from skpointproc.plotting import LeadLagDisplay

events = load_grasshopper()
print(events)

model = KernelLeadLag().fit(events)
(follower,) = set(model.streams_) - {model.leader_}
print(f"{model.leader_} leads {follower} by {abs(model.lag_) * 1e3:.1f} ms")

# The default bandwidth is chosen to place the peak; a wider one shows the curve's shape better.
display = LeadLagDisplay.from_estimator(model, color="0.7", label="default bandwidth")
smooth = KernelLeadLag(bandwidth="0.5ms").fit(events)
milliseconds = display.lags * 1e3
display.ax_.plot(milliseconds, smooth.pair_correlation(display.lags), label="bandwidth 0.5 ms")
display.ax_.legend()
display.figure_.savefig("lead_lag.png", dpi=120)
print("Saved the plot as lead_lag.png")
