"""
Do trees cluster, or just like the slope?
=========================================

Seeds fall near their parent, and survive better uphill. Both make trees crowd together, and we
want to tell the two apart.
"""

# %%
# The data
# --------
# A plot of 1,000 by 500 m, with a raster of its elevation. There are 10 parents a hectare, whose
# seeds scatter by 6 m. The log of the intensity rises by 0.05 with each metre of height.

import matplotlib.pyplot as plt
import numpy as np

from skpointproc import PalmLikelihood, simulate
from skpointproc.plotting import PalmDisplay


def height(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 100 + 0.04 * x + 8 * np.sin(x / 80) * np.cos(y / 90)


window, rng = [(0, 1000), (0, 500)], np.random.default_rng(0)
seeds = simulate.point_pattern(
    "thomas", window, parent_intensity=1e-3, mean_offspring=30, scale=6, random_state=rng
)
trees = seeds[rng.random(len(seeds)) < np.exp(0.05 * (height(*seeds.T) - 148))]
x, y = np.arange(0, 1001, 5), np.arange(0, 501, 5)
elevation = height(*np.meshgrid(x, y)), x, y

# %%
# The trees alone
# ---------------
# The fit finds a trend, and follows it with a polynomial.

smooth = PalmLikelihood(window=window).fit(trees)
print(f"A trend of degree {smooth.selected_params_['covariates']}")
print(f"Seeds scatter by {smooth.params_['scale']:.1f} m")

# %%
# With the elevation
# ------------------

model = PalmLikelihood(window=window, covariates={"elevation": elevation}).fit(trees)
print(f"{model.params_['parent_intensity'] * 1e4:.1f} parents a hectare")
print(model.summary().loc[["scale", "trend[elevation]"]].round(3))

# %%
# The test of fit
# ---------------
# The curves of the trees leave the envelope only if the p-value is at most 0.05.

print(model.goodness_of_fit(trees, random_state=0))
PalmDisplay.from_estimator(model, X=trees, random_state=0)
plt.show()
