"""How each input table was read, as a run's record has it."""

from typing import Any

from ftrjax.io.names import counted, listing, quoted
from ftrjax.io.run_record import Run
from ftrjax.io.tabular.columns import key
from ftrjax.reporting.text.terminal import say

MOST_TABLES = 12


def print_readings(run: Run) -> None:
    if not (readings := run.get("read")):
        return
    say("\nHow the tables were read")
    for reading in readings[:MOST_TABLES]:
        say(describe_reading(reading), indent=2)
    if len(readings) > MOST_TABLES:
        say(f"... and {counted(len(readings) - MOST_TABLES, 'more layout')}, which run.json lists.")


def describe_reading(reading: dict[str, Any]) -> str:
    """Such as "Awards, held.csv: source, sink, 'Cleared MW' as award_mw. Price: $/MWh."."""
    name = reading["name"]
    if reading["files"] > 1:
        name += f" and {reading['files'] - 1:,} more like it"
    columns = [
        heading if key(heading) == key(ours) else f"{quoted(heading)} as {ours}"
        for ours, heading in reading["columns"].items()
    ]
    parts = {f"{reading['table']}, {name}": ", ".join(columns), **reading["notes"]}
    parts["not used"] = listing(reading["unused"])
    parts["ignored"] = listing(reading["ignored"])
    first, *others = parts
    sentences = [f"{first}: {parts[first]}" if parts[first] else first]
    sentences += [f"{subject}: {parts[subject]}" for subject in others if parts[subject]]
    return " ".join(f"{sentence[0].upper()}{sentence[1:]}." for sentence in sentences)
