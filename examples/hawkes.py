"""How does a sound drive a grasshopper's spikes, and how do aftershocks set each other off?

Fits both Hawkes estimators to the first three quarters of each data set, scores them on the rest,
and saves their kernels as hawkes_<name>.png in the current folder.
"""

import warnings

from skpointproc import CumulantHawkes, Events, ParametricHawkes, datasets
from skpointproc.plotting import KernelMatrixDisplay, ResidualDisplay

# Neither a sound nor a cell can peak twice in a row, which is a strong inhibition.
warnings.filterwarnings("ignore", message=".*strong inhibition")


def compare(name: str, events: Events, models: dict) -> None:
    print(events)
    cut = 3 * len(events) // 4
    panels = None
    for label, model in models.items():
        held_out = model.fit(events[:cut]).score(events[cut:])
        pvalue = model.goodness_of_fit(events[:cut]).loc["pooled", "pvalue"]
        print(
            f"  {label:12} held-out log-likelihood {held_out:6.3f} per event, fit p = {pvalue:.1g}"
        )
        panels = KernelMatrixDisplay.from_estimator(model, panels, label=label).axes_
    panels[0, 0].figure.savefig(f"hawkes_{name}.png", dpi=110)


compare(
    "grasshopper",
    datasets.load_grasshopper(),
    {"cumulant": CumulantHawkes(), "Laguerre": ParametricHawkes(kernel="laguerre", order=6)},
)

quakes = datasets.load_ridgecrest()
exponential = ParametricHawkes()
compare("ridgecrest", quakes, {"cumulant": CumulantHawkes(), "exponential": exponential})

exponential.fit(quakes)
ResidualDisplay.from_estimator(exponential, quakes).figure_.savefig("hawkes_residuals.png", dpi=110)
expected, lower, upper = exponential.forecast(quakes, "6h", random_state=0).iloc[0]
print(
    f"Aftershocks in the next six hours: {expected:.0f}, with 95% from {lower:.0f} to {upper:.0f}"
)
print("Saved the plots as hawkes_*.png")
