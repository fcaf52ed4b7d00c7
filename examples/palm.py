"""How do the epicentres of the Ridgecrest aftershocks cluster?

Ranks four models, and saves palm_ridgecrest.png in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np

from skpointproc import PalmLikelihood, datasets
from skpointproc.plotting import PalmDisplay

quakes = datasets.load_ridgecrest(as_frame=True)
# Degrees are not lengths: project to kilometres east and north of the main shock.
east = 111.2 * (quakes["longitude"] + 117.599) * np.cos(np.radians(35.770))
north = 111.2 * (quakes["latitude"] - 35.770)
window = [(-40, 40), (-40, 60)]
points = np.column_stack((east, north))[east.between(*window[0]) & north.between(*window[1])]
print(f"{len(points)} of {len(quakes)} epicentres lie in the window")

names = ["thomas", "cauchy", "lgcp", "anisotropic_thomas"]
fits = [PalmLikelihood(model=name, window=window, radius=15).fit(points) for name in names]
fits.sort(key=lambda fit: fit.information_criterion_)
for fit in fits:
    print(f"{fit.model:20}criterion {fit.information_criterion_:9,.0f}")
best = fits[0].params_
print(
    f"Clusters spread {best['scale']:.1f} km along a line {90 + np.degrees(best['angle']):.0f}° "
    f"west of north, and {best['minor_scale']:.1f} km across it"
)

figure, (chart, *curves) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
chart.scatter(*points.T, s=3, color="0.25")
chart.set(xlim=window[0], ylim=window[1], xlabel="East (km)", ylabel="North (km)", aspect=1)
PalmDisplay.from_estimator(fits[0], curves, random_state=0)
PalmDisplay.from_estimator(fits[1], curves, n_simulations=0)
curves[0].set(xlabel="Distance r (km)")
curves[1].set(xlabel="Distance r (km)", ylabel="L(r) - r (km)")
figure.savefig("palm_ridgecrest.png", dpi=90)
