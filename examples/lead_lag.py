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
print(f"{model.leader_} leads {follower} by {abs(model.lag_) * 1e3:.2f} ms")
low, high = model.confidence_interval()
print(f"95% interval {low * 1e3:.2f} to {high * 1e3:.2f} ms")
print(f"p-value for independence {model.pvalue_:.0e}")

LeadLagDisplay.from_estimator(model, level=0.95).figure_.savefig("lead_lag.png", dpi=120)
print("Saved the plot as lead_lag.png")
