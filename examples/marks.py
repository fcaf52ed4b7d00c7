"""Are Ridgecrest aftershocks larger, and heavier-tailed, when another is near in time?

Saves marks_ridgecrest.png in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np

from skpointproc import MarkMoments, MarkTailIndex, datasets
from skpointproc.plotting import HillDisplay, MarkCurveDisplay

quakes = datasets.load_ridgecrest(as_frame=True)
edges = 60 * np.array([-60, -30, -10, 0, 10, 30, 60])
options = {"lags": np.column_stack((edges[:-1], edges[1:])), "n_permutations": 199}
options |= {"n_blocks": 14, "weights": "variance", "variance": "model", "random_state": 0}

# Magnitudes are logarithms. Amplitudes have the Pareto tail, whose alpha is the b-value.
tail = MarkTailIndex(threshold=10**3.495, **options).fit(quakes["time"], 10 ** quakes["magnitude"])
b_value, _, lower, upper = tail.summary().loc["alpha"]
print(f"b-value from magnitude 3.5 up: {b_value:.2f} ({lower:.2f} to {upper:.2f})")
print(f"Its dependence on nearby shocks: p = {tail.pvalue_:.3f}")
moments = MarkMoments(**options).fit(quakes["time"], quakes["magnitude"])
print(f"That of the mean magnitude: p = {moments.pvalue_['mean']:.3f}")

figure, panels = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
HillDisplay.from_estimator(tail, panels[0])
MarkCurveDisplay.from_estimator(tail, panels[1])
MarkCurveDisplay.from_estimator(moments, panels[2], curve="mean")
figure.savefig("marks_ridgecrest.png", dpi=90)
