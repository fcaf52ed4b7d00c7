"""Time PalmLikelihood beside spatstat, in one run on one thread, and measure its memory.

Workload: a Thomas process with 100 parents per unit of area, 10 offspring and a scale of 0.02,
fitted within a radius of 0.1. Our times include standard errors, which spatstat's do not. The peer
needs Rscript with the package spatstat.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from race import best_times, measured, resident_megabytes, show, show_title
from threadpoolctl import threadpool_limits

from skpointproc import PalmLikelihood, simulate

# Its default weight would halve the radius.
PEER = """
suppressMessages(library(spatstat))
arguments <- commandArgs(trailingOnly = TRUE)
xy <- matrix(scan(arguments[1], quiet = TRUE), ncol = 2, byrow = TRUE)
X <- ppp(xy[, 1], xy[, 2], window = square(as.numeric(arguments[2])))
flat <- function(d) rep(1, length(d))
resident <- function(field) {
    status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else ""
    c(as.numeric(gsub("[^0-9]", "", grep(field, status, value = TRUE))), NaN)[1] * 1024 / 1e6
}
before <- resident("VmRSS")
seconds <- replicate(3, system.time(
    fit <<- kppm(X, ~1, "Thomas", method = "palm", rmax = 0.1, weightfun = flat)
)[["elapsed"]])
cat(min(seconds), resident("VmHWM") - before, fit$clustpar)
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
    """Seconds, megabytes, the parent intensity and the scale."""
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "fit.R"), Path(folder, "points.txt")
        script.write_text(PEER)
        np.savetxt(table, points)
        return list(
            map(float, subprocess.check_output(["Rscript", script, table, str(side)]).split())
        )


def races(quick: bool) -> None:
    if not (is_installed := has_peer()):
        print("spatstat is missing, so it is left out. Install R and that package.")
    show_title("Palm likelihood")
    for n_points in (1e3,) if quick else (1e3, 1e4, 1e5):
        points, model = draw(n_points)
        with threadpool_limits(1):
            (seconds,) = best_times({"": partial(model.fit, points)}, 10).values()
            found = seconds, measured(partial(model.fit, points))[2], *estimates(model)
        rows = {"spatstat": peer(points, model.window[0][1])} if is_installed else {}
        rows |= {"PalmLikelihood": found}
        for name, (seconds, megabytes, *values) in rows.items():
            reference = next(iter(rows.values()))[0]
            show(f"{name}, {n_points:.0e} points", seconds, reference, megabytes, errors(*values))


def estimates(model: PalmLikelihood) -> tuple[float, float]:
    return model.params_["parent_intensity"], model.params_["scale"]


def errors(parents: float, scale: float) -> str:
    return f"parents {parents / 100 - 1:+.1%}, scale {scale / 0.02 - 1:+.1%} beside the truth"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only a thousand points")
    parser.add_argument("--alone", type=float, help="fit this many points, without the peer")
    arguments = parser.parse_args()
    if arguments.alone:
        points, model = draw(arguments.alone)
        with threadpool_limits(1):
            (seconds,) = best_times({"": partial(model.fit, points)}, 0).values()
        name = f"{arguments.alone:.0e} points; memory of the whole process"
        show(name, seconds, np.nan, resident_megabytes(), errors(*estimates(model)))
        return
    races(arguments.quick)
    for n_points in () if arguments.quick else (1e6, 1e7):
        subprocess.run([sys.executable, __file__, "--alone", str(n_points)], check=True)


if __name__ == "__main__":
    main()
