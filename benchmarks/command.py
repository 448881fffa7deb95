"""The command as a user meets it: the wait for an answer, and long runs with tables written.

python -m benchmarks waiting scenarios
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.common import peak_megabytes
from ftrjax.io.run_record import read_run

COMMAND = str(Path(sys.executable).with_name("ftrjax"))
WAITS = (
    ("first run, empty cache", "solve eight-bus"),
    ("repeat", "solve eight-bus"),
    ("first run with scenarios", "solve eight-bus --scenarios 1000"),
    ("a new count", "solve eight-bus --scenarios 10000"),
    ("a congested grid, new to the cache", "solve pglib:case500_goc__api --scenarios 1000"),
    ("help", "--help"),
    ("bad input", "solve no-such-file.toml"),
)
COUNTS = (1000, 10_000, 100_000, 1_000_000)


def _run(words, folder):
    """Wall seconds, peak MB and exit status, with `folder` for results and for the cache."""
    began, quiet = time.perf_counter(), subprocess.DEVNULL
    environment = os.environ | {"FTRJAX_CACHE": str(Path(folder, "cache"))}
    process = subprocess.Popen(
        [COMMAND, *words.split()], cwd=folder, env=environment, stdout=quiet, stderr=quiet
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return time.perf_counter() - began, peak_megabytes(usage), process.returncode


def measure_waiting():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for what, words in WAITS:
            seconds, _, status = _run(words, folder)
            rows.append((what, f"`ftrjax {words}`", seconds, status))
    return pd.DataFrame(rows, columns=["what", "command", "seconds", "exit status"])


def measure_scenarios():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        _run("solve eight-bus --scenarios 1000 --out out", folder)  # fills the cache
        for count in COUNTS:
            seconds, peak, _ = _run(
                f"solve eight-bus --scenarios {count} --out out --force", folder
            )
            out = Path(folder, "out")
            summary = read_run(out)["summary"]
            size = sum(path.stat().st_size for path in out.rglob("*.parquet")) / 1e6
            certified = min(state["certified"] for state in summary["market"]["states"])
            rows.append((count, seconds, peak, size, summary["scenarios"]["ok"], certified))
    columns = ["scenarios", "seconds", "peak MB", "Parquet MB", "solved", "certified, worst state"]
    return pd.DataFrame(rows, columns=columns)
