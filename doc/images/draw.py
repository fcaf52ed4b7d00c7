"""Redraw the manual's pictures in this folder, from the examples and the pages' own code."""

import doctest
import os
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt

from skpointproc.plotting import KernelMatrixDisplay, LeadLagDisplay, NeymanScottDisplay

HERE = Path(__file__).resolve().parent
GALLERY = ("venues", "connectivity", "etas", "palm_trend", "features")
PAGES = {
    "hawkes": ("hawkes", KernelMatrixDisplay, {}),
    "neyman_scott": ("neyman-scott", NeymanScottDisplay, {}),
    "peaks": ("lead-lag-inference", LeadLagDisplay, {"max_lag": "200us"}),
}

plt.switch_backend("Agg")
os.chdir(HERE)
for name, script in zip(GALLERY, sorted(HERE.parents[1].glob("examples/plot_*.py")), strict=True):
    runpy.run_path(str(script))
    plt.savefig(f"{name}.png", dpi=85)
for name, (page, display, options) in PAGES.items():
    text, names = (HERE.parent / f"{page}.md").read_text("utf-8"), {}
    exec(doctest.script_from_examples(re.findall(r"```pycon\n(.*?)```", text, re.S)[0]), names)
    display.from_estimator(names["model"], **options).figure_.savefig(f"{name}.png", dpi=85)
