"""Time PalmLikelihood beside spatstat, in one run on one thread, and measure its memory.

Workload: a Thomas process with 100 parents per unit of area, 10 offspring and a scale of 0.02,
fitted within a radius of 0.1. Our times include standard errors, which spatstat's do not. The peer
needs Rscript with the package spatstat. Memory is that of a whole new process, on Linux.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from correlogram import best_times
from threadpoolctl import threadpool_limits

from skpointproc import PalmLikelihood, simulate

# Its default weight would halve the radius.
PEER = """
suppressMessages(library(spatstat))
arguments <- commandArgs(trailingOnly = TRUE)
xy <- matrix(scan(arguments[1], quiet = TRUE), ncol = 2, byrow = TRUE)
X <- ppp(xy[, 1], xy[, 2], window = square(as.numeric(arguments[2])))
flat <- function(d) rep(1, length(d))
seconds <- replicate(3, system.time(
    fit <<- kppm(X, ~1, "Thomas", method = "palm", rmax = 0.1, weightfun = flat)
)[["elapsed"]])
cat(min(seconds), fit$clustpar)
"""


def draw(n_points: float) -> tuple[np.ndarray, PalmLikelihood]:
    window = [(0, (n_points / 1000) ** 0.5)] * 2
    truth = {"parent_intensity": 100, "mean_offspring": 10, "scale": 0.02}
    points = simulate.point_pattern("thomas", window, **truth, random_state=0)
    return points, PalmLikelihood(window=window, radius=0.1)


def has_peer() -> bool:
    command = ["Rscript", "-e", "library(spatstat.model)"]
    return bool(shutil.which("Rscript")) and not subprocess.call(command, stderr=subprocess.DEVNULL)


def peer(points: np.ndarray, side: float) -> list[float]:
    """Seconds, the parent intensity and the scale."""
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "fit.R"), Path(folder, "points.txt")
        script.write_text(PEER)
        np.savetxt(table, points)
        return list(
            map(float, subprocess.check_output(["Rscript", script, table, str(side)]).split())
        )


def show(name: str, n: int, seconds: float, parents: float, scale: float, note: str) -> None:
    print(f"{name:10}{n:12,}{seconds:9.3f}{parents:9.2f}{scale:9.5f}  {note}", flush=True)


def ours(points: np.ndarray, model: PalmLikelihood, repeats: int) -> list[float]:
    with threadpool_limits(1):
        (seconds,) = best_times({"": lambda: model.fit(points)}, repeats).values()
    return [seconds, model.params_["parent_intensity"], model.params_["scale"]]


def peak_memory() -> str:
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return f"peak {int(found[1]) * 1024 / 1e9:.2f} GB, with simulating them" if found else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only a thousand points")
    parser.add_argument("--alone", type=float, help="fit this many points, without the peer")
    arguments = parser.parse_args()
    if arguments.alone:
        points, model = draw(arguments.alone)
        show("ours", len(points), *ours(points, model, 0), peak_memory())
        return
    if not (is_installed := has_peer()):
        print("spatstat is missing, so no ratios are shown. Install R and that package.")
    print(f"{'':10}{'points':>12}{'s':>9}{'parents':>9}{'scale':>9}")
    for n_points in (1e3,) if arguments.quick else (1e3, 1e4, 1e5):
        points, model = draw(n_points)
        found, note = ours(points, model, 10), ""
        if is_installed:
            theirs = peer(points, model.window[0][1])
            show("spatstat", len(points), *theirs, "")
            note = f"{theirs[0] / found[0]:.0f} times as fast"
        show("ours", len(points), *found, note)
    for n_points in () if arguments.quick else (1e6, 1e7):
        subprocess.run([sys.executable, __file__, "--alone", str(n_points)], check=True)


if __name__ == "__main__":
    main()
