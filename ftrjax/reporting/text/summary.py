"""Any command's summary, where its tables are, and whether it succeeded."""

import shlex
from pathlib import Path

from ftrjax.io.run_record import Run, read_run
from ftrjax.reporting.text.calibration import print_calibration
from ftrjax.reporting.text.clearing import print_clearing
from ftrjax.reporting.text.dispatch import print_dispatch
from ftrjax.reporting.text.equilibrium import print_equilibrium
from ftrjax.reporting.text.paper import print_paper
from ftrjax.reporting.text.sensitivity import print_sensitivity
from ftrjax.reporting.text.settlement import print_settlement
from ftrjax.reporting.text.solve import pool_failed, print_solve
from ftrjax.reporting.text.terminal import say
from ftrjax.results.results import Results

HAVE_A_REPORT = ("solve", "dispatch", "equilibrium", "clear", "sensitivity")
_PRINTERS = {
    "solve": print_solve,
    "dispatch": print_dispatch,
    "equilibrium": print_equilibrium,
    "sensitivity": print_sensitivity,
    "calibrate": print_calibration,
    "clear": print_clearing,
    "settle": print_settlement,
    "paper": print_paper,
}


def print_summary(results: Results, out: Path | None = None) -> None:
    command = results.run["command"]
    _PRINTERS[command](results)
    if command == "paper" or (command == "clear" and not succeeded(results.run)):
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
    counts = summary.get("scenarios", summary.get("status", "ok"))
    if isinstance(counts, str):
        return counts == "ok"
    return counts["ok"] > 0 and not counts["not_converged"] and not pool_failed(run)
