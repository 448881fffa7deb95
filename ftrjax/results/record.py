"""The record of a run, which becomes run.json, and how two records are compared."""

import math
import os
import platform
from collections.abc import Iterable, Iterator, Mapping
from importlib import metadata
from typing import Any

import numpy as np

from ftrjax import __version__
from ftrjax.io.names import printable
from ftrjax.io.run_record import FORMAT_VERSION, Run

# The packages whose versions are recorded.
PACKAGES = ("highspy", "jax", "jaxlib", "jaxopt", "numpy", "optax", "pandas", "pyarrow", "scipy")

# The keys on which two runs must agree to be of one study, and for one to resume the other.
SAME_STUDY = ("study", "hashes", "method", "pooled")
SAME_RUN = ("command", *SAME_STUDY, "certify", "time_limit", "format", "versions")


def describe_run(
    command: str, study: Mapping[str, Any], hashes: Mapping[str, str], **details: Any
) -> Run:
    """The record that becomes run.json. `details` are whatever else the command wants kept."""
    versions = {"ftrjax": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in PACKAGES}
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "study": dict(study),
        "hashes": dict(hashes),
        "versions": versions,
        **details,
    }


def differences(earlier: Run, run: Run, keys: Iterable[str] = SAME_STUDY) -> list[str]:
    """What two records disagree on, among the `keys` that both have."""
    found = []
    for key in keys:
        if key not in earlier or key not in run:
            continue
        if key == "hashes":
            # Only the files' contents count, and not the names under which they are listed.
            if sorted(earlier[key].values()) != sorted(run[key].values()):
                found.append("input file")
        else:
            found.extend(_differences_in(key, earlier[key], jsonable(run[key])))
    return found


def _differences_in(name: str, old: Any, new: Any) -> Iterator[str]:
    """The dotted name of each entry that differs, with both values where they are short."""
    if old == new:
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences_in(f"{name}.{key}", old.get(key), new.get(key))
    elif isinstance(old, str | int | float) and isinstance(new, str | int | float):
        yield f"{name} ({printable(old)} there, {printable(new)} here)"
    else:
        yield name


def jsonable(value: Any) -> Any:
    """`value` in strict JSON's types. Numbers that are not finite become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value
