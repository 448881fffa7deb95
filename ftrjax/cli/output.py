"""All that a run prints: its command's summary, how its input was read, where its tables are."""

import shlex
from pathlib import Path

from ftrjax.commands import command_named, names_with_a_report
from ftrjax.io.run_record import read_run
from ftrjax.reporting.text.readings import print_readings
from ftrjax.reporting.text.terminal import say
from ftrjax.results.results import Results


def print_results(results: Results, out: Path | None = None) -> None:
    """Print the results of any command. `out` is the folder that it wrote them to, if any."""
    command = command_named(results.run["command"])
    command.print_summary(results)
    print_readings(results.run)
    if command.finish:
        command.finish(results, out)
    elif command.keeps_tables(results.run):
        _print_where_the_tables_are(results, out)


def _print_where_the_tables_are(results: Results, out: Path | None) -> None:
    if out is None:
        say("\nAdd --out DIR to keep the tables.")
        return
    # If the tables joined those of an earlier run, the folder keeps that run's format and report.
    stored = read_run(out)
    say(f"\nWrote {', '.join(results.tables)} to {out} as {stored['format']}.")
    if stored["command"] in names_with_a_report():
        say(f"For a page of charts: ftrjax report {shlex.quote(str(out))}")
