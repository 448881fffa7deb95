"""`ftrjax solve` and `ftrjax dispatch` as a user runs them."""

import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import ftrjax
from ftrjax.cli.main import app


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def start(words, setup):
    script = f"import resource, signal; {setup}; from ftrjax.cli.main import main; main()"
    return subprocess.Popen([sys.executable, "-c", script, *words], stderr=subprocess.PIPE)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["missing.m"], "missing.m"),
        (["eight-bus", "--resume"], "--out"),
        (["eight-bus", "--certify", "some"], "--certify"),
        (["eight-bus", "--time-limit", "0"], "--time-limit"),
        (["eight-bus", "--workers", "0"], "--workers"),
        (["eight-bus", "--workers", "1", "--scheduler", "unused"], "one of them"),
        (["eight-bus", "--out", __file__], "not a folder"),
    ],
)
def test_bad_input_ends_with_status_2(words, message):
    result = run("solve", *words)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_help_and_input_errors_do_not_import_jax():
    script = (
        "import sys\n"
        "from ftrjax.cli.main import app\n"
        "for words in ['--help', 'solve --help', 'solve no.m', 'solve eight-bus --resume']:\n"
        "    app(words.split(), standalone_mode=False)\n"
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


@pytest.mark.slow
def test_solve_prints_its_summary_and_keeps_earlier_results(tmp_path):
    words = ["solve", "eight-bus", "--scenarios", 100, "--out", tmp_path, "--format", "csv"]
    first = run(*words)
    assert first.exit_code == 0
    solved = (pd.read_csv(tmp_path / "scenarios.csv").status == "ok").sum()
    assert f"{solved} solved, {100 - solved} infeasible" in first.stdout
    assert max(map(len, first.stdout.splitlines())) <= 100
    assert run(*words).exit_code == 2
    assert run(*words, "--resume", "--seed", 1).exit_code == 2
    assert run(*words, "--resume").stdout == run(*words, "--force").stdout == first.stdout


@pytest.mark.slow
def test_the_summary_alone_is_the_same(tmp_path):
    words = ["solve", "eight-bus", "--scenarios", 100]
    alone, written = run(*words).stdout, run(*words, "--out", tmp_path).stdout
    assert alone.split("Add --out")[0] == written.split("Wrote")[0]


@pytest.mark.slow
def test_no_solved_scenario_ends_with_status_1():
    result = run("dispatch", "eight-bus", "--scenarios", 1, "--seed", 588)  # a heavy load at bus 8
    assert result.exit_code == 1
    assert "0 solved, 1 infeasible" in result.stdout and "lines cannot carry" in result.stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
@pytest.mark.parametrize("format", ["parquet", "csv"])
def test_resume_after_a_full_disk_ctrl_c_and_a_kill(tmp_path, format):
    count = 100_000
    words = ["dispatch", "eight-bus", "--scenarios", str(count), "--format", format]
    words += ["--out", str(tmp_path), "--resume"]
    checkpoint = tmp_path / ".unfinished" / "checkpoint.json"
    expected = ftrjax.dispatch("eight-bus", scenarios=count)

    def stopped_by(number):
        before = checkpoint.exists() and checkpoint.read_bytes()
        # A test run started in the background inherits an ignored Ctrl-C.
        with start(words, "signal.signal(signal.SIGINT, signal.default_int_handler)") as process:
            while process.poll() is None and before == (
                checkpoint.exists() and checkpoint.read_bytes()
            ):
                time.sleep(0.002)
            process.send_signal(number)
            return process.wait(), process.stderr.read()

    status, message = stopped_by(signal.SIGINT)
    assert status == 130 and b"--resume" in message and b"Traceback" not in message
    full = start(words, "resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))")
    message = full.communicate()[1]
    assert full.returncode == 1 and b"--resume" in message and b"Traceback" not in message
    assert stopped_by(signal.SIGKILL)[0] == -signal.SIGKILL

    assert run(*words).exit_code == 0
    resumed = ftrjax.open_results(tmp_path)
    assert resumed.run["summary"] == expected.run["summary"]
    for name in expected:
        assert_frame_equal(resumed[name], expected[name], check_exact=True)
