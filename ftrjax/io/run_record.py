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
        cause = "this is a file" if folder.exists() else "there is no such folder"
        cause = f"holds no results, since it has no {RUN_FILE}" if folder.is_dir() else cause
        raise InputError(f"{folder}: {cause}. Name a folder that a command wrote with --out.")
    try:
        run = json.loads(path.read_text(encoding="utf-8"))
        newer = run["format_version"] > FORMAT_VERSION
        sound = newer or (
            run["format"] in ("parquet", "csv")
            and {"command", "complete", "study", "hashes"} <= run.keys()
            and all(name.isidentifier() for name in run["tables"].keys())  # noqa: SIM118
        )
    except (ValueError, KeyError, TypeError, AttributeError):
        sound = False
    if not sound:
        raise InputError(
            f"{path}: is damaged, or was not written by ftrjax. "
            "Run the command again with another --out, or with --force."
        )
    if newer:
        raise InputError(
            f"{path}: has format version {run['format_version']}, and this ftrjax reads up to "
            f"{FORMAT_VERSION}. Upgrade ftrjax."
        )
    return run


def how_to_finish(run: Run) -> str:
    option = "--resume" if run["command"] in RESUMABLE else "--force"
    return f"Repeat its command with {option} to finish it."


def finished_run(folder: Path) -> Run:
    """As `read_run`, refusing an unfinished run, whose tables would pass for whole ones."""
    run = read_run(folder)
    if not run["complete"]:
        raise InputError(f"{folder}: the run that wrote it did not finish. {how_to_finish(run)}")
    return run
