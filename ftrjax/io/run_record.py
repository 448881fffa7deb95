"""Reading run.json, the record that makes a folder one of results."""

import json
from pathlib import Path
from typing import Any

from ftrjax.errors import InputError

FORMAT_VERSION = 1
FORMATS = ("parquet", "csv")
RUN_FILE = "run.json"
RESUMABLE = ("solve", "dispatch", "equilibrium")

Run = dict[str, Any]


def read_run(folder: Path) -> Run:
    """The record in a folder of results, finished or not."""
    path = folder / RUN_FILE
    if not path.is_file():
        if folder.is_dir():
            cause = f"holds no results, since it has no {RUN_FILE}"
        elif folder.exists():
            cause = "this is a file"
        else:
            cause = "there is no such folder"
        raise InputError(f"{folder}: {cause}. Name a folder that a command wrote with --out.")
    try:
        run = json.loads(path.read_text(encoding="utf-8"))
        is_newer = run["format_version"] > FORMAT_VERSION
        is_sound = is_newer or _is_sound(run)
    except (ValueError, KeyError, TypeError, AttributeError):
        is_sound = False
    if not is_sound:
        raise InputError(
            f"{path}: is damaged, or was not written by ftrjax. "
            "Run the command again with another --out, or with --force."
        )
    if is_newer:
        raise InputError(
            f"{path}: has format version {run['format_version']}, and this ftrjax reads up to "
            f"{FORMAT_VERSION}. Upgrade ftrjax."
        )
    return run


def _is_sound(run: Run) -> bool:
    """A table's name becomes that of a file, so it must not be able to lead out of the folder."""
    table_names = run["tables"].keys()
    return (
        run["format"] in FORMATS
        and {"command", "complete", "study", "hashes"} <= run.keys()
        and all(name.isidentifier() for name in table_names)
    )


def how_to_finish(run: Run) -> str:
    option = "--resume" if run["command"] in RESUMABLE else "--force"
    return f"Repeat its command with {option} to finish it."


def finished_run(folder: Path) -> Run:
    """As `read_run`, refusing an unfinished run, whose tables would pass for whole ones."""
    run = read_run(folder)
    if not run["complete"]:
        raise InputError(f"{folder}: the run that wrote it did not finish. {how_to_finish(run)}")
    return run
