"""Any command's summary, where its tables are, and whether it succeeded."""

import shlex
from pathlib import Path

from ftrjax.io.run_record import Run, read_run
from ftrjax.reporting.text.backtest import print_backtest
from ftrjax.reporting.text.calibration import print_calibration
from ftrjax.reporting.text.clearing import print_clearing
from ftrjax.reporting.text.dispatch import print_dispatch
from ftrjax.reporting.text.equilibrium import print_equilibrium
from ftrjax.reporting.text.forward import print_forward
from ftrjax.reporting.text.paper import print_paper
from ftrjax.reporting.text.readings import print_readings
from ftrjax.reporting.text.sensitivity import print_sensitivity
from ftrjax.reporting.text.settlement import print_settlement
from ftrjax.reporting.text.solve import pool_failed, print_solve
from ftrjax.reporting.text.terminal import say
from ftrjax.results.results import Results

HAVE_A_REPORT = ("solve", "forward", "dispatch", "equilibrium", "clear", "sensitivity", "backtest")
_PRINTERS = {
    "solve": print_solve,
    "forward": print_forward,
    "dispatch": print_dispatch,
    "equilibrium": print_equilibrium,
    "sensitivity": print_sensitivity,
    "calibrate": print_calibration,
    "clear": print_clearing,
    "settle": print_settlement,
    "backtest": print_backtest,
    "paper": print_paper,
}


def print_summary(results: Results, out: Path | None = None) -> None:
    command = results.run["command"]
    _PRINTERS[command](results)
    print_readings(results.run)
    summary = results.run.get("summary", {})
    is_empty = command == "forward" and not summary["scenarios"]["ok"]
    if command == "paper" or is_empty or summary.get("status") == "not_converged":
        return
    if out is None:
        say("\nAdd --out DIR to keep the tables.")
        return
    stored = read_run(out)  # that of a `solve`, if these tables joined it
    say(f"\nWrote {', '.join(results.tables)} to {out} as {stored['format']}.")
    if stored["command"] in HAVE_A_REPORT:
        say(f"For a page of charts: ftrjax report {shlex.quote(str(out))}")


def succeeded(run: Run) -> bool:
    """Whether something was solved, and no solver failed."""
    summary = run.get("summary", {})
    if run["command"] == "calibrate":
        return summary["used"] > 0
    if run["command"] == "backtest":
        return summary["unpriced"] < summary["rights"]
    status = summary.get("status", "ok")
    counts = summary.get("scenarios", status)
    if isinstance(counts, str) or status == "not_converged":
        return status == "ok"
    return counts["ok"] > 0 and not counts["not_converged"] and not pool_failed(run)
