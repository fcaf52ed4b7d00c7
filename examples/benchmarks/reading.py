"""Time read_events beside pandas.read_csv of the same columns, in one run.

Workload: a million rows of eight columns, of which time, stream and mark are read. pandas only
splits and converts them, and leaves dates as text; read_events also parses those, checks every
line, finds the clock and the windows, and sorts.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from race import best_times

from skpointproc import read_events

USED = ["time", "stream", "mark"]


def layouts(n_rows: int) -> dict[str, tuple[pd.DataFrame, dict]]:
    """Each table, and how it is saved."""
    rng = np.random.default_rng(0)
    nanos = np.sort(rng.integers(34_200 * 10**9, 57_600 * 10**9, n_rows))
    stamps = pd.Series(nanos + 19_725 * 86_400 * 10**9).astype("M8[ns]")
    frame = pd.DataFrame(
        {
            "time": nanos // 10**6,
            "stream": rng.choice([*"QKZPND"], n_rows),
            "symbol": "SPY",
            "mark": rng.integers(15_000, 17_000, n_rows) / 100,
            "size": rng.integers(1, 2000, n_rows),
            "side": rng.choice(["buy", "sell"], n_rows),
            "sequence": np.arange(n_rows),
            "flags": 0,
        }
    )
    floats = {"time": np.sort(rng.uniform(0, 1e7, n_rows)), "mark": rng.normal(size=n_rows)}
    return {
        "milliseconds": (frame, {}),
        "milliseconds, gzip": (frame, {"compression": {"method": "gzip", "compresslevel": 1}}),
        "only the three columns": (frame[USED], {}),
        "quoted, CRLF": (frame, {"quoting": 1, "lineterminator": "\r\n"}),
        "epoch nanoseconds": (frame.assign(time=stamps.astype(int)), {}),
        "seconds, nine decimals": (frame.assign(time=nanos / 1e9), {}),
        "floats of 17 digits": (frame.assign(**floats), {}),
        "ISO 8601": (frame.assign(time=stamps), {}),
        "newest first": (frame[::-1], {}),
        "rows in random order": (frame.sample(frac=1, random_state=0), {}),
    }


def races(quick: bool) -> None:
    print(f"\n{'Reading':26}{'pandas, s':>10}{'ours, s':>9}{'ratio':>7}{'same marks':>12}")
    with tempfile.TemporaryDirectory() as folder:
        for name, (frame, options) in layouts(1000 if quick else 10**6).items():
            path = Path(folder, "events.csv" + ".gz" * ("compression" in options))
            frame.to_csv(path, index=False, **options)
            jobs = {
                "pandas": partial(pd.read_csv, path, usecols=USED),
                "ours": partial(read_events, path),
            }
            theirs, ours = best_times(jobs, 1 if quick else 5).values()
            same = np.array_equal(np.sort(jobs["ours"]().marks), np.sort(frame["mark"]))
            print(f"{name:26}{theirs:10.3f}{ours:9.3f}{ours / theirs:7.2f}{same!s:>12}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a thousand rows")
    races(parser.parse_args().quick)
