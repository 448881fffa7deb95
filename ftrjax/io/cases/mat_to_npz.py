"""A script: a MAT-file on standard input, and its case's numbers and names on standard output.

It runs in a process of its own, because some damaged files crash SciPy's reader.
"""

import io
import sys
from typing import Any

import numpy as np
from scipy.io import loadmat


def main() -> None:
    variables = loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True)
    cases = {key: v for key, v in variables.items() if isinstance(v, dict) and "bus" in v}
    fields = cases.get("mpc") or (next(iter(cases.values())) if len(cases) == 1 else variables)
    arrays: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, float | int | np.ndarray) and np.asarray(value).dtype.kind in "biufc":
            arrays[f"mpc.{name}"] = value
        elif name == "version" and isinstance(value, str):
            arrays["mpc.version"] = value
        elif isinstance(value, str | np.ndarray) and name.endswith(("_name", "genfuel")):
            texts = [cell.strip() if isinstance(cell, str) else "" for cell in np.ravel(value)]
            arrays[f"mpc.{name}"] = np.array(texts, str).reshape(np.shape(value))
        elif not isinstance(value, np.ndarray) or value.size:
            arrays[f"mpc.{name}"] = np.nan  # present, but no table: a structure, text or the like
    packed = io.BytesIO()
    np.savez(packed, **arrays)
    sys.stdout.buffer.write(packed.getvalue())


if __name__ == "__main__":
    main()
