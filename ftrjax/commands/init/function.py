"""A commented study file to start from."""

import json
import os
from pathlib import Path

import numpy as np

from ftrjax.errors import InputError
from ftrjax.io.cases.sources import DATA_FOLDER, is_named_case
from ftrjax.io.files import FilePath
from ftrjax.io.studies import StudyInput, read_study


def init(case: FilePath) -> str:
    """Draft a commented study file for a case.

    Args:
        case: A MATPOWER file, "eight-bus" or "pglib:NAME".

    Returns:
        The file's text, which runs as it is from any folder.

    Example:
        >>> import ftrjax
        >>> 'case = "eight-bus"' in ftrjax.init("eight-bus")
        True
    """
    if not isinstance(case, str | os.PathLike) or Path(case).suffix.lower() == ".toml":
        raise InputError("init takes a MATPOWER file, 'eight-bus' or 'pglib:NAME', not a study.")
    inputs = read_study(case)
    grid = inputs.grid
    location = str(case) if is_named_case(case) else Path(case).absolute().as_posix()
    main = np.flatnonzero(grid.islands[grid.islands.sum(axis=1).argmax()])
    by_load = inputs.bus_numbers[main[np.argsort(-grid.load[main], kind="stable")]]
    return (
        (DATA_FOLDER / "study_template.txt")
        .read_text("utf-8")
        .format(
            buses=len(grid.load),
            lines=len(grid.line_from),
            units=len(grid.unit_bus),
            load=grid.load.sum(),
            case=json.dumps(location, ensure_ascii=False),
            paths=_paths(inputs),
            source=by_load[-1],
            sink=by_load[0],
            hub=", ".join(f"{bus} = {1 / len(by_load[:2]):g}" for bus in by_load[:2]),
            generators=(inputs.ownership[:2].argmax(axis=1) + 1).tolist(),
        )
    )


def _paths(inputs: StudyInput) -> str:
    """The bundled study's own lines, or else one line as a comment."""
    listed = [f"[[paths]]\nline = {p.line + 1}\n" for p in inputs.paths if p.line is not None]
    example = np.flatnonzero(inputs.grid.line_in_service)[:1] + 1
    return "".join(listed or [f"# [[paths]]\n# line = {line}\n" for line in example])
