"""A commented study file to start from."""

import json
import os
from pathlib import Path

import numpy as np

from ftrjax.errors import InputError
from ftrjax.io.cases.sources import is_named_case
from ftrjax.io.files import FilePath
from ftrjax.io.studies import StudyInput, read_study

_TEMPLATE = """\
# A study for ftrjax. Save it as study.toml, then run: ftrjax solve study.toml
# The case has {buses:,} buses, {lines:,} lines, {units:,} generators and {load:,.1f} MW of load.
# Lines and generators go by their row in the case, from 1, and buses by their own numbers.
# The case's path is in full. If you will move or share this file, make it relative to the file.
case = {case}

# The rights on sale. With none listed: up to five lines, those with the most congestion rent.
{paths}
# [[paths]]
# name = "across"
# source = {source}
# sink = "city"           # a bus or a hub
# reserve_price = 0.5     # $/MWh, in place of the auction's

# [hubs]
# city = {{ {hub} }}

# The bidders. With none listed: one for each generator in service, named G1, G2, ... by row.
# [[players]]
# name = "North"
# generators = {generators}
# risk_aversion = 0.0     # -1 or more; 0 is neutral

[dispatch]
min_output = "enforce"    # "ignore" lets generators run below Pmin

[risk]
deviation = 0.1           # the share that each load is probed by; or by bus: {{ {sink} = 0.2 }}
up_probability = 0.5      # the weight of the upward probe; also by bus
netting = "gross"         # "net" lets a load's rise and fall cancel

[auction]
design = "path"           # "network" sells all paths against the limits of the grid
capacity = 1.0            # the share that is on sale
reserve_price = 0.0       # $/MWh
contingencies = "none"    # for "network": "n-1", or a list of lines

[scenarios]
count = 100               # or, in place of these four keys: file = "loads.csv"
seed = 0
sigma = 0.05              # of the log-normal factor on each load
correlation = 0.5         # between any two loads
"""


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
    return _TEMPLATE.format(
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


def _paths(inputs: StudyInput) -> str:
    """The bundled study's own lines, or else one line as a comment."""
    listed = [f"[[paths]]\nline = {p.line + 1}\n" for p in inputs.paths if p.line is not None]
    example = np.flatnonzero(inputs.grid.line_in_service)[:1] + 1
    return "".join(listed or [f"# [[paths]]\n# line = {line}\n" for line in example])
