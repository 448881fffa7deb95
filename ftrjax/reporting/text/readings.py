"""How each input table was read, in sentences, from what a run's record holds under `read`."""

from typing import Any

from ftrjax.io.names import counted, listing, quoted
from ftrjax.io.run_record import Run
from ftrjax.io.tabular.columns import key
from ftrjax.reporting.text.terminal import say

READINGS_TITLE = "How the tables were read"
MOST_TABLES = 12


def print_readings(run: Run) -> None:
    """Print the paragraphs under their title, or nothing if the run has none."""
    paragraphs = reading_paragraphs(run)
    if paragraphs:
        say(f"\n{READINGS_TITLE}")
    for paragraph in paragraphs:
        say(paragraph, indent=2)


def reading_paragraphs(run: Run) -> list[str]:
    """A paragraph for each of the first few layouts of table that the run read."""
    readings = run.get("read") or []
    paragraphs = [describe_reading(reading) for reading in readings[:MOST_TABLES]]
    left_out = len(readings) - len(paragraphs)
    if left_out:
        paragraphs.append(f"... and {counted(left_out, 'more layout')}, which run.json lists.")
    return paragraphs


def describe_reading(reading: dict[str, Any]) -> str:
    """Such as "Awards, held.csv: source, sink, 'Cleared MW' as award_mw. Price: $/MWh."."""
    opening = f"{reading['table']}, {reading['name']}"
    if reading["files"] > 1:
        opening += f" and {reading['files'] - 1:,} more like it"
    columns = [_describe_column(name, heading) for name, heading in reading["columns"].items()]
    if columns:
        opening += f": {', '.join(columns)}"

    remarks = reading["notes"] | {
        "not used": listing(reading["unused"]),
        "ignored": listing(reading["ignored"]),
    }
    clauses = [f"{subject}: {remark}" for subject, remark in remarks.items() if remark]
    return " ".join(_as_sentence(clause) for clause in [opening, *clauses])


def _describe_column(name: str, heading: str) -> str:
    """The user's heading, with our name for it where the two differ."""
    if key(heading) == key(name):
        return heading
    return f"{quoted(heading)} as {name}"


def _as_sentence(clause: str) -> str:
    # `str.capitalize` would also lower the capitals within the user's names.
    return f"{clause[0].upper()}{clause[1:]}."
