"""`init`: a commented study file to start from, whose examples fit the user's own case."""

import json
import os
import re
from pathlib import Path

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.errors import InputError
from ftrjax.io.cases.sources import BUNDLED_STUDIES, DATA_FOLDER, is_named_case
from ftrjax.io.files import FilePath
from ftrjax.io.studies import StudyInput, read_study


def init(case: FilePath) -> str:
    """Draft a commented study file for a case.

    Args:
        case: A MATPOWER file, "eight-bus" or "pglib:NAME"; or "wind-farm" for that bundled study.

    Returns:
        The file's text, which runs as it is from any folder.

    Example:
        >>> import ftrjax
        >>> 'case = "eight-bus"' in ftrjax.init("eight-bus")
        True
    """
    if not isinstance(case, str | os.PathLike) or Path(case).suffix.lower() == ".toml":
        raise InputError("init takes a MATPOWER file, 'eight-bus' or 'pglib:NAME', not a study.")
    if isinstance(case, str) and case in BUNDLED_STUDIES and not is_named_case(case):
        return _with_full_paths(BUNDLED_STUDIES[case].read_text("utf-8"))
    inputs = read_study(case, dense=False)
    grid = inputs.grid
    location = str(case) if is_named_case(case) else Path(case).absolute().as_posix()
    buses = _buses_by_falling_load(inputs)
    hub_buses = buses[:2]
    hub_weights = [f"{bus} = {1 / len(hub_buses):g}" for bus in hub_buses]
    # By default each generator in service is a player, so the first players name two of them.
    first_generators = inputs.ownership[:2].argmax(axis=1) + 1

    template = (DATA_FOLDER / "study_template.txt").read_text("utf-8")
    return template.format(
        buses=len(grid.load),
        lines=len(grid.line_from),
        units=len(grid.unit_bus),
        load=grid.load.sum(),
        case=json.dumps(location, ensure_ascii=False),  # TOML reads a JSON string as it is.
        paths=_path_tables(inputs),
        source=buses[-1],
        sink=buses[0],
        hub=", ".join(hub_weights),
        generators=first_generators.tolist(),
    )


def _with_full_paths(study: str) -> str:
    """A bundled study's text, which then finds its files from any folder."""

    def in_full(file: re.Match[str]) -> str:
        return json.dumps((DATA_FOLDER / file["name"]).as_posix(), ensure_ascii=False)

    return re.sub(r'"(?P<name>\w+\.(?:m|csv))"', in_full, study)


def _buses_by_falling_load(inputs: StudyInput) -> HostArray:
    """The numbers of the buses of the largest island, since a path must stay within one."""
    grid = inputs.grid
    largest_island = grid.islands.sum(axis=1).argmax()
    buses = np.flatnonzero(grid.islands[largest_island])
    order = np.argsort(-grid.load[buses], kind="stable")
    return inputs.bus_numbers[buses[order]]


def _path_tables(inputs: StudyInput) -> str:
    """The lines that a bundled study sells, or else the first line in service as a comment."""
    lines = [path.line for path in inputs.paths if path.line is not None]
    if lines:
        return "".join(f"[[paths]]\nline = {line + 1}\n" for line in lines)
    in_service = np.flatnonzero(inputs.grid.line_in_service)
    if len(in_service) == 0:
        return ""
    return f"# [[paths]]\n# line = {in_service[0] + 1}\n"
