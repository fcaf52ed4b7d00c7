"""The examples, studies and benchmarks still run. CI selects these with ``-m scripts``."""

import re
from pathlib import Path

import numpy as np
import pytest

from .test_manual import ROOT, run

pytestmark = pytest.mark.scripts


def test_the_hawkes_example(tmp_path):
    output = run("hawkes.py", tmp_path)
    assert output in (ROOT / "doc" / "hawkes.md").read_text("utf-8")
    assert len(list(tmp_path.glob("hawkes_*.png"))) == 3


def test_the_palm_example(tmp_path):
    assert run("palm.py", tmp_path) in (ROOT / "doc" / "palm.md").read_text("utf-8")
    assert (tmp_path / "palm_ridgecrest.png").stat().st_size > 10_000


def test_the_marks_example(tmp_path):
    assert run("marks.py", tmp_path) in (ROOT / "doc" / "marks.md").read_text("utf-8")
    assert (tmp_path / "marks_ridgecrest.png").stat().st_size > 10_000


def test_the_example_from_files_to_a_classifier(tmp_path):
    assert run("many_files.py", tmp_path) in (ROOT / "doc" / "pipelines.md").read_text("utf-8")
    assert (tmp_path / "many_files.png").stat().st_size > 10_000


def test_the_example_of_features(tmp_path):
    assert run("features.py", tmp_path) in (ROOT / "doc" / "features.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        (
            "plot_1_venues.py",
            r"AAA +Q +K +0\.003.*AAA +Q +K +0\.02.*BBB +Q +K[^A-Z]+None.* 0 of 30",
        ),
        ("plot_2_synapses.py", r"A +B +0\.0[45].*C +D +-0\.0\d+ +\S+\n0 edges"),
        ("plot_3_aftershocks.py", r"from [3-7]\d to 1\d\d\nCame: 98"),
        ("plot_4_trees.py", r"degree 1.*\n(9|10)\.\d parents.*elevation\] +0\.05"),
        ("plot_5_features.py", r"\[0\.1\]} held-out AUC 0\.7"),
    ],
)
def test_the_gallery_reaches_its_conclusions(tmp_path, script, expected):
    assert re.search(expected, run(script, tmp_path), re.DOTALL)


def test_every_peer_in_quick_mode(tmp_path):
    output = run("benchmarks/peers.py", tmp_path, "--quick")
    for peer in ("spikeinterface", "pynapple", "tick", "hawkes-rs", "spatstat", "noisy-bnsp"):
        assert re.search(rf"^{peer}( is missing|.* \d+\.\d+ )", output, re.MULTILINE)
    assert len(re.findall(r"cross_correlogram.* 0.00% of the pairs", output)) == 2
    for name, slack in (("log-likelihood", 1e-5), ("quasi-likelihood", 1e-4)):
        theirs, *ours = map(float, re.findall(rf"{name} (\S+)", output))
        assert all(value >= theirs - slack for value in ours)


NUMBER = r"([-+]?\d[\d.]*(?:e[-+]\d+)?)"
# For each script, the figures that a few replicates already settle: the text before each, where #
# skips a number, and its bounds.
FIGURES = {
    "papers/hawkes.py": [("250000 # ", 0.04, 0.2), ("fitted to a bump ", 1, 1)],
    "papers/hawkes_defaults.py": [("with levels ParametricHawkes ", -0.05, 0.05)],
    "papers/hawkes_real_rates.py": [("\n100 ", 0, 10)],
    "papers/price_lead_lag.py": [("plain ", 0, 0.1), ("plain # # # ", 1, 1)],
    "papers/three_models.py": [("NBNSP-G ", 0.9, 1.1), ("NBNSP-E ", 0.5, 0.8)],
    "papers/connectivity.py": [("fast drive ", 0, 0), ("0.3, bursty units ", 1, 1)],
    "papers/etas.py": [("mu = 0.3, 0 days before ", 0.3, 3)],
    "papers/neyman_scott.py": [("10000 mean ", 8.5, 11.5), ("10000 mean # ", 0.25, 0.35)],
    "papers/palm.py": [("defaults ", -0.4, 0.4), ("1,000 points d=1: ", 0, 0)],
    "papers/palm_trend.py": [("a trend ", 0, 0)],
    "papers/palm_defaults.py": [("1500, disc, flat # # ", 1, 1), ("for a lattice ", 1, 1)],
    "papers/mark_models.py": [("Largest difference: ", 0, 4)],
    "papers/mark_inference.py": [
        ("shot noise # # ", 1, 1),
        ("heavier tail # # ", 0.007, 0.013),
    ],
    "papers/mark_defaults.py": [("Student 3 20,000 ", 100, 100), ("normal 20,000 ", 0, 0)],
    "papers/marks.py": [("subsampling ", -0.02, 0.02), ("ACD beta # ", 0.83, 0.91)],
    "papers/lead_lag_inference.py": [("ns_gamma_3 8000 ", 0, 2e-3), ("-100 us #% ", 100, 100)],
    "papers/lead_lag_subtick.py": [(" 0.3 ", 0, 0.03)],
    "papers/lead_lag_verdict.py": [("three timers ", 0, 0), ("three timers #% #% ", 100, 100)],
    "benchmarks/connectivity.py": [("Connectivity # # # ", 0, 0)],
    "benchmarks/cores_and_start.py": [("and compiles ", 0, 0)],
    "benchmarks/correlogram.py": [("cross_correlogram # # # ", 0, 0)],
    "benchmarks/default_lag.py": [(r"KernelLeadLag\(\) # # # off by ", 0, 100)],
    "benchmarks/hawkes_peers.py": [("alpha=100 # # # relative L2 error ", 0, 25)],
    "benchmarks/hawkes_networks.py": [(r"decay=2\) # # # error #, F1 ", 0.85, 1)],
    "benchmarks/memory.py": [(r"continuous 2e\+04 ", 0, 20)],
    "benchmarks/palm.py": [("PalmLikelihood.*? scale ", -10, 10)],
    "benchmarks/palm_trend.py": [("process of ", 100, 1000)],
    "benchmarks/space_time_etas.py": [("process of ", 100, 1000)],
    "benchmarks/releases.py": [("All first fits ", 0.01, np.inf)],
    "benchmarks/growth.py": [("ACD # # # ", 1, 11)],
    "benchmarks/scaling.py": [("continuous clock.*?KernelLeadLag # s # GB # s ", 0, 1)],
}


@pytest.mark.parametrize("script", FIGURES)
def test_the_figures_of_studies_and_benchmarks_in_quick_mode(tmp_path, script):
    output = re.sub(" +", " ", run(script, tmp_path, "--quick"))
    for before, low, high in FIGURES[script]:
        found = re.search(before.replace("#", r"[-+\d.e]+") + NUMBER, output, re.DOTALL)
        assert low <= float(found[1]) <= high, before


@pytest.mark.parametrize(
    ("script", "n_checks"),
    [
        ("benchmarks/features.py", 1),
        ("benchmarks/marks.py", 2),
        ("benchmarks/network.py", 1),
        ("benchmarks/reading.py", 10),
    ],
)
def test_benchmarks_equal_their_baselines_in_quick_mode(tmp_path, script, n_checks):
    output = run(script, tmp_path, "--quick")
    assert (output.count("True"), output.count("False")) == (n_checks, 0)


def test_the_neyman_scott_benchmark_reaches_the_likelihood_of_its_baseline(tmp_path):
    output = run("benchmarks/neyman_scott.py", tmp_path, "--quick")
    theirs, *ours = map(float, re.findall(r"quasi-likelihood (\S+)", output))
    assert len(ours) == 2
    assert min(ours) >= theirs - 1e-4


def test_the_paper_study_in_quick_mode(tmp_path):
    assert run("papers/lead_lag.py", tmp_path, "--quick", "--n-jobs", "1").count("ns_gamma") == 6
    assert sorted(path.stem[-1] for path in tmp_path.glob("*.png")) == ["2", "3", "6"]


def test_no_script_is_left_out():
    tests = (ROOT / "tests" / "test_manual.py").read_text("utf-8") + Path(__file__).read_text()
    scripts = {p.relative_to(ROOT / "examples").as_posix() for p in ROOT.glob("examples/**/*.py")}
    helpers = {"papers/replicates.py", "benchmarks/race.py"}
    assert {name for name in scripts if f'"{name}"' not in tests} <= helpers
