"""Rewrite the record of what is released, from the ftrjax that Python imports.

Run it at a release, from the repository's root, once the tests pass on the old record:

    python -m tests.released.record              # everything
    python -m tests.released.record clear paper  # only these cases; `interface` is one too
"""

import json
import shutil
import sys

from tests.released import interface
from tests.released.cases import CASES, FOLDER, RESULTS, run_case

LINE_LENGTH = 100


def record_interface():
    records = {
        "python": {name: interface.describe_name(name) for name in interface.public_names()},
        "commands": interface.describe_commands(),
        "study_keys": interface.describe_study_keys(),
    }
    for name, record in records.items():
        (FOLDER / f"{name}.json").write_text(_compact_json(record) + "\n", "utf-8")


def record_results(name):
    folder = RESULTS / name
    shutil.rmtree(folder, ignore_errors=True)
    run_case(name, folder)
    for picture in folder.glob("*.png"):
        picture.unlink()


def _compact_json(value, indent=0, taken=0):
    """JSON with each value on one line where it fits, after the `taken` characters of its key."""
    flat = json.dumps(value)
    if not isinstance(value, dict | list) or indent + taken + len(flat) < LINE_LENGTH:
        return flat
    inner = indent + 2
    if isinstance(value, list):
        brackets = "[]"
        items = [_compact_json(item, inner) for item in value]
    else:
        brackets = "{}"
        items = [
            f'"{key}": {_compact_json(item, inner, len(key) + 4)}' for key, item in value.items()
        ]
    body = ",\n".join(" " * inner + item for item in items)
    return f"{brackets[0]}\n{body}\n{' ' * indent}{brackets[1]}"


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ["interface", *CASES]:
        if chosen == "interface":
            record_interface()
        else:
            record_results(chosen)
        print("recorded", chosen, flush=True)
