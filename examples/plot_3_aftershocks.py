"""
How many aftershocks will follow, and where?
============================================

Two days after the Ridgecrest earthquake of 2019, we forecast the rest of the week, and then compare
with what came.
"""

# %%
# The data
# --------
# ETAS counts in days, and takes magnitudes as marks. The bundled catalogue starts just after the
# main shock, so we put that in at time 0.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skpointproc import ETAS, Events, SpaceTimeETAS, datasets
from skpointproc.plotting import SeismicityDisplay, TransformedTimeDisplay

quakes = datasets.load_ridgecrest(as_frame=True)
main_shock = pd.Timestamp("2019-07-06 03:19:53", tz=quakes["time"].dt.tz)
days = np.append(0, (quakes["time"] - main_shock) / pd.Timedelta("1D"))
places = {
    "longitude": np.append(-117.599, quakes["longitude"]),
    "latitude": np.append(35.770, quakes["latitude"]),
}
week = Events(days, marks=np.append(7.1, quakes["magnitude"]), window=(0, 7), fields=places)
so_far = week.restrict((0, 2))

# %%
# The forecast
# ------------
# Networks miss small shocks, above all just after a large one. The fit finds the magnitude and the
# time from which the catalogue is complete, and the forecast counts those magnitudes.

model = ETAS().fit(so_far)
print(f"Complete from magnitude {model.threshold_:g} after {model.incomplete_.max() * 24:.1f} h")
print(f"b-value {model.b_value_:.2f}, Omori's p {model.params_['p']:.2f}")
forecast = model.forecast(so_far, 5, random_state=0).iloc[0]
print("Expected {expected:.0f}, with 95% from {lower:.0f} to {upper:.0f}".format(**forecast))

# %%
# The check
# ---------
# Transformed time is the number of events that the model expects, given all earlier ones. Under a
# right model the count follows the diagonal, also in the five days that the fit has not seen.

print(f"Came: {((week.times > 2) & (week.marks >= model.threshold_)).sum()}")
TransformedTimeDisplay.from_estimator(model, week)
plt.show()

# %%
# The map
# -------
# With the places too, a fit to the whole week says where the next one's events are expected.

in_space = SpaceTimeETAS(region=[(-118.1, -117.1), (35.3, 36.3)]).fit(week)
SeismicityDisplay.from_estimator(in_space, week, horizon=7, random_state=0)
plt.show()
