"""Time SpaceTimeETAS beside one pass of a plain loop over all pairs, and at ten times the size."""

import argparse
import time

import numba
import numpy as np
from race import resident_megabytes
from threadpoolctl import threadpool_limits

from skpointproc import SpaceTimeETAS, simulate

TRUTH = 1, 0.02, 0.01, 1.2, 1.2, 1, 1, 1.8
REGION = [(0, 300), (0, 300)]


@numba.njit
def log_intensities(t, x, y, m):  # noqa: ANN001, ANN201
    mu, K, c, alpha, p, d, gamma, q = TRUTH
    sizes, squares, total = K * np.exp(alpha * m), d * np.exp(gamma * m), 0.0
    for i in range(t.size):
        rate = mu / 300**2
        for j in range(i):
            near = (1 + ((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2) / squares[j]) ** -q
            rate += sizes[j] * (t[i] - t[j] + c) ** -p * (q - 1) / (np.pi * squares[j]) * near
        total += np.log(rate)
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few events")
    sizes = (500, 1000, 2000) if parser.parse_args().quick else (500, 20_000, 200_000)
    quakes = simulate.space_time_etas(*TRUTH, sizes[-1] * 0.7, REGION, random_state=0)
    with threadpool_limits(1):
        for size in sizes:  # the first compiles
            events = quakes.restrict((0, quakes.times[size]))
            start = time.perf_counter()
            SpaceTimeETAS().fit(events)
            seconds = time.perf_counter() - start
            if size < sizes[-1]:
                columns = events.times, events.fields["x"], events.fields["y"], events.marks
                start = time.perf_counter()
                log_intensities(*map(np.array, columns))
                one_pass = time.perf_counter() - start
            if size > sizes[0]:
                print(
                    f"{size:,} events: {seconds:.1f} s, or {seconds / one_pass:.2f} passes over "
                    f"the pairs of {sizes[1]:,}, in a process of {resident_megabytes():.0f} MB"
                )


if __name__ == "__main__":
    main()
