"""The examples, studies and benchmarks still run. CI selects these with ``-m scripts``."""

import re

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


def test_the_benchmarks_of_scale_in_quick_mode(tmp_path):
    output = run("benchmarks/reading.py", tmp_path, "--quick")
    assert output.count("True") == 10
    assert run("benchmarks/scaling.py", tmp_path, "--quick").count("CumulantHawkes") == 3


def test_the_hawkes_study_and_benchmark_in_quick_mode(tmp_path):
    output = run("papers/hawkes.py", tmp_path, "--quick")
    assert output.count("errors fall as") == 2
    assert "fitted to a bump" in output
    output = run("benchmarks/hawkes_peers.py", tmp_path, "--quick")
    values = re.findall(r"log-likelihood (\S+)", output)
    assert "hawkes-rs is missing" in output or float(values[1]) >= float(values[0]) - 1e-5
    assert output.count("simulate.hawkes") == 2


def test_the_neyman_scott_study_and_benchmark_in_quick_mode(tmp_path):
    output = run("papers/neyman_scott.py", tmp_path, "--quick")
    assert [f"Table {k}" in output for k in (1, 2, 3, 4)] == [True] * 4
    output = run("benchmarks/neyman_scott.py", tmp_path, "--quick")
    theirs, ours, *_ = map(float, re.findall(r"quasi-likelihood (\S+)", output))
    assert ours >= theirs - 1e-4


def test_the_palm_study_and_benchmark_in_quick_mode(tmp_path):
    assert "Share of Poisson patterns" in run("papers/palm.py", tmp_path, "--quick")
    output = run("benchmarks/palm.py", tmp_path, "--quick")
    assert "spatstat is missing" in output or "times as fast" in output


def test_the_marks_study_and_benchmark_in_quick_mode(tmp_path):
    assert "Table 3.3" in run("papers/marks.py", tmp_path, "--quick")
    assert run("benchmarks/marks.py", tmp_path, "--quick").count("equal: True") == 2


def test_the_paper_study_in_quick_mode(tmp_path):
    assert run("papers/lead_lag.py", tmp_path, "--quick", "--n-jobs", "1").count("ns_gamma") == 6
    assert sorted(path.stem[-1] for path in tmp_path.glob("*.png")) == ["2", "3", "6"]


def test_the_inference_study_and_network_benchmark_in_quick_mode(tmp_path):
    output = run("papers/lead_lag_inference.py", tmp_path, "--quick")
    assert output.count("geometric mean") == 3
    assert "one broad peak" in output
    assert "equal those of single fits: True" in run("benchmarks/network.py", tmp_path, "--quick")


def test_the_benchmarks_in_quick_mode(tmp_path):
    assert run("benchmarks/memory.py", tmp_path, "--quick").count("continuous") == 3
    output = run("benchmarks/correlogram.py", tmp_path, "--quick")
    assert "LepskiCV" in output
    assert "spikeinterface is missing" in output or "equal spikeinterface's: True" in output
