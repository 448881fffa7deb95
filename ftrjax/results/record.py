"""The record of a run, which becomes run.json, and how two records are compared."""

import math
import os
import platform
from collections.abc import Iterable, Mapping
from importlib import metadata
from typing import Any

import numpy as np

from ftrjax import __version__
from ftrjax.io.names import printable
from ftrjax.io.run_record import FORMAT_VERSION, Run

PACKAGES = ("highspy", "jax", "jaxlib", "jaxopt", "numpy", "optax", "pandas", "pyarrow", "scipy")
SAME_STUDY = ("study", "hashes", "method", "pooled")
SAME_RUN = ("command", *SAME_STUDY, "certify", "time_limit", "format", "versions")


def describe_run(
    command: str, study: Mapping[str, Any], hashes: Mapping[str, str], **details: Any
) -> Run:
    """The record that becomes run.json. `details` are whatever else the command wants kept."""
    versions = {"ftrjax": __version__, "python": platform.python_version()}
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "study": dict(study),
        "hashes": dict(hashes),
        "versions": versions | {name: metadata.version(name) for name in PACKAGES},
        **details,
    }


def differences(earlier: Run, run: Run, keys: Iterable[str] = SAME_STUDY) -> list[str]:
    """What two records disagree on, among the `keys` that both have."""

    def compare(name: str, old: Any, new: Any) -> list[str]:
        if isinstance(old, dict) and isinstance(new, dict):
            inner = (compare(f"{name}.{key}", old.get(key), new.get(key)) for key in old | new)
            return [found for each in inner for found in each]
        if old == new:
            return []
        is_short = all(isinstance(value, str | int | float) for value in (old, new))
        values = f" ({printable(old)} there, {printable(new)} here)" if is_short else ""
        return [name + values]

    changed = []
    for key in (key for key in keys if key in earlier and key in run):
        if key != "hashes":
            changed += compare(key, earlier[key], jsonable(run[key]))
        elif sorted(earlier[key].values()) != sorted(run[key].values()):
            changed.append("input file")
    return changed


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
    return os.fspath(value) if isinstance(value, os.PathLike) else value
