"""Every workload beside each peer that is installed: speed, accuracy and peak memory, in one run.

Each family's own script describes its workload, and measures more. Memory is how far a warm job
raises the resident size of its process, and is measured on Linux only. Accuracy on the
labelled networks of cells, which cannot be bundled, is in ``papers/connectivity.py --data``.
"""

import connectivity
import correlogram
import default_lag
import hawkes_networks
import hawkes_peers
import neyman_scott
import palm
import palm_trend
import reading
import releases

arguments = releases.parse_arguments(__doc__)
lags = correlogram, default_lag, connectivity, neyman_scott
for family in (*lags, hawkes_peers, hawkes_networks, palm, palm_trend, reading):
    family.races(arguments["quick"])
releases.races(**arguments)
