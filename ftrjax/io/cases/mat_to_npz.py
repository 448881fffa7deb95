"""A script that takes a MAT-file on standard input, and writes its case as a `.npz` archive.

It runs in a process of its own, because some damaged files crash SciPy's reader. The archive holds
only plain arrays, so that it can be read back without unpickling anything.
"""

import io
import sys
from typing import Any

import numpy as np
from scipy.io import loadmat


def main() -> None:
    variables = loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True)
    arrays: dict[str, Any] = {}
    for field, value in _case_fields(variables).items():
        array = _as_plain_array(field, value)
        if array is not None:
            # The prefix keeps a field such as `file` apart from the arguments of `savez`.
            arrays[f"mpc.{field}"] = array
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    sys.stdout.buffer.write(archive.getvalue())


def _case_fields(variables: dict[str, Any]) -> dict[str, Any]:
    """The structure `mpc`, or else the only one that has buses, or else the bare variables."""
    cases = {
        name: value
        for name, value in variables.items()
        if isinstance(value, dict) and "bus" in value
    }
    if "mpc" in cases:
        return cases["mpc"]
    if len(cases) == 1:
        return next(iter(cases.values()))
    return variables


def _as_plain_array(field: str, value: Any) -> np.ndarray | None:
    """A field's numbers or names. None stands for a field with nothing in it."""
    if isinstance(value, float | int | np.ndarray) and np.asarray(value).dtype.kind in "biufc":
        return np.asanyarray(value)
    if field == "version" and isinstance(value, str):
        return np.array(value)
    if field.endswith(("_name", "genfuel")) and isinstance(value, str | np.ndarray):
        names = [cell.strip() if isinstance(cell, str) else "" for cell in np.ravel(value)]
        return np.array(names, str).reshape(np.shape(value))
    if isinstance(value, np.ndarray) and value.size == 0:
        return None
    # A structure, a text or the like becomes NaN, which shows no more than that it is there.
    return np.array(np.nan)


if __name__ == "__main__":
    main()
